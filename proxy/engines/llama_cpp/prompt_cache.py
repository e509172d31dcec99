"""The files of all models' conversations. Nothing here raises: a failure costs only the cache."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cached_property, partial
from pathlib import Path

from proxy.config import ModelSpec
from proxy.engines.control import ControlError
from proxy.engines.llama_cpp import prompt_files
from proxy.engines.llama_cpp.prompt_files import Saved
from proxy.engines.prefix import Prefix
from proxy.machine import disk
from proxy.telemetry.metrics import Metrics

log = logging.getLogger("swapyard")


class PromptCache:
    """Keeps the saved conversations of all models in one folder, within a limit on their size."""

    def __init__(self, root: Path, metrics: Metrics) -> None:
        self.size_limit = 0
        self.metrics = metrics
        self.saved: dict[str, list[Saved]] = {}
        """This lists the files of each model that has been started."""
        self._root = root

    @cached_property
    def stand_in_folder(self) -> str:
        """A folder to give llama.cpp when the real one fails. Nothing is ever saved into it."""
        return tempfile.mkdtemp(prefix="swapyard")

    async def folder_for(self, spec: ModelSpec, index: int) -> Path | None:
        """Make an instance's folder, and learn which files its model has. Gives None on failure."""
        if not await self.disk_answers(spec.id, disk.SPIN_UP_PATIENCE):
            return None
        async with self.forgiving(spec.id, "make the folder for", disk.SPIN_UP_PATIENCE):
            folder = await disk.run(prompt_files.prepare, self._root, spec, index)
            self.saved[spec.id] = await disk.run(prompt_files.saved_by_any_instance, folder)
            return folder
        return None

    async def disk_answers(self, model: str, patience: float = disk.PATIENCE) -> bool:
        """Whether the cache's disk responds. Once one caller has waited in vain, none need to."""
        async with self.forgiving(model, "reach the disk of", None):
            await disk.shared(self._root, partial(prompt_files.touch_disk, self._root), patience)
            return True
        return False

    def earlier_turns(self, model: str, prefix: Prefix) -> list[Saved]:
        """List the model's saved conversations that a prompt continues."""
        return [saved for saved in self.saved[model] if saved.prefix.is_continued_by(prefix)]

    async def keep(
        self, model: str, draft: Path, folder: Path, prefix: Prefix, tokens: int
    ) -> None:
        """Move a saved slot into the cache, in place of its conversation's earlier turns."""
        saved = await disk.run(prompt_files.keep, draft, folder, prefix, tokens)
        await self.remove(*(earlier.file for earlier in self.earlier_turns(model, prefix)))
        self.saved[model].append(saved)
        self._forget(await disk.run(prompt_files.trim, self._root, self.size_limit))
        self.metrics.prompt_cache[model, "saved"] += 1

    async def remove(self, *files: Path) -> None:
        if files:
            self._forget(set(files))
            await disk.run(prompt_files.remove, *files)

    @asynccontextmanager
    async def forgiving(self, model: str, verb: str, timeout: float | None) -> AsyncIterator[None]:
        """Run a block within `timeout`. If it fails, log that we could not `verb` the cache."""
        try:
            async with asyncio.timeout(timeout):
                yield
        except (ControlError, OSError, ValueError, TypeError) as error:
            self.note_failure(model, verb, str(error) or "timed out")

    def note_failure(self, model: str, verb: str, cause: str) -> None:
        self.metrics.prompt_cache[model, "failed"] += 1
        log.warning("%s: could not %s the prompt cache: %s", model, verb, cause)

    def note_restored(self, model: str, tokens: int) -> None:
        self.metrics.prompt_cache[model, "restored"] += 1
        self.metrics.prompt_cache_tokens[model, "restored"] += tokens

    def _forget(self, files: set[Path]) -> None:
        """Take these files off every model's list of saved conversations."""
        if not files:
            return
        for known in self.saved.values():
            known[:] = [saved for saved in known if saved.file not in files]
