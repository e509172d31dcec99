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
    def __init__(self, root: Path, metrics: Metrics) -> None:
        self.size_limit = 0
        self.metrics = metrics
        self.saved: dict[str, list[Saved]] = {}
        """By model, once it has been started."""
        self._root = root

    @cached_property
    def stand_in_folder(self) -> str:
        """llama.cpp wants some folder. Into this one, nothing is ever saved."""
        return tempfile.mkdtemp(prefix="swapyard")

    async def folder_for(self, spec: ModelSpec, index: int) -> Path | None:
        if not await self.disk_answers(spec.id, disk.TO_SPIN_UP):
            return None
        async with self.forgiving(spec.id, "make the folder for", disk.TO_SPIN_UP):
            folder = await disk.run(prompt_files.prepare, self._root, spec, index)
            self.saved[spec.id] = await disk.run(prompt_files.saved_beside, folder)
            return folder
        return None

    async def disk_answers(self, model: str, patience: float = disk.PATIENCE) -> bool:
        """Whether its disk is there. Once one caller has waited in vain, the next need not."""
        async with self.forgiving(model, "reach the disk of", None):
            await disk.shared(self._root, partial(prompt_files.touch_disk, self._root), patience)
            return True
        return False

    def earlier_turns(self, model: str, prefix: Prefix) -> list[Saved]:
        return [saved for saved in self.saved[model] if saved.prefix.goes_on_in(prefix)]

    async def keep(
        self, model: str, draft: Path, folder: Path, prefix: Prefix, tokens: int
    ) -> None:
        """It takes the place of its conversation's earlier turns."""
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
        try:
            async with asyncio.timeout(timeout):
                yield
        except (ControlError, OSError, ValueError, TypeError) as error:
            self.note_failure(model, verb, str(error) or "timed out")

    def note_failure(self, model: str, verb: str, cause: str) -> None:
        self.metrics.prompt_cache[model, "failed"] += 1
        log.warning("%s: could not %s the prompt cache: %s", model, verb, cause)

    def _forget(self, files: set[Path]) -> None:
        for known in self.saved.values() if files else ():
            known[:] = [saved for saved in known if saved.file not in files]
