"""llama.cpp's slots, saved before a stop and restored after the next start.

    <root>/<model's hash>/<fingerprint>/<instance>/<slot>.bin

Nothing here raises: a failure costs only the cache.
"""

import asyncio
import hashlib
import logging
import shutil
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from proxy.config import ModelSpec
from proxy.engines.control import Control, ControlError
from proxy.telemetry.metrics import Metrics
from proxy.weights.fingerprint import fingerprint

log = logging.getLogger("swapyard")

_MOST_SLOTS = 256
_RESTORE_TIMEOUT = 60.0


class PromptCache:
    def __init__(self, root: Path, metrics: Metrics) -> None:
        self.size_limit = 0
        self._root = root
        self._metrics = metrics

    async def folder_for(self, spec: ModelSpec, index: int) -> Path | None:
        """Also drops what was saved under another command or other weights."""
        async with self._forgiving(spec.id, "make the folder for", None):
            return await asyncio.to_thread(self._prepare, spec, index)
        return None

    async def restore(self, spec: ModelSpec, folder: Path, control: Control) -> int:
        """Returns how many tokens the engine says that it took back."""
        tokens = 0
        for file in await asyncio.to_thread(lambda: sorted(folder.glob("*.bin"))):
            restored = None
            async with self._forgiving(spec.id, "restore", _RESTORE_TIMEOUT):
                path = f"/slots/{int(file.stem)}?action=restore"
                answer = await control.call("POST", path, {"filename": file.name})
                restored = int(answer.get("n_restored", 0))
            if restored is None:
                await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)
                await self.folder_for(spec, int(folder.name))
                break
            tokens += restored
        if tokens:
            self._metrics.prompt_cache[spec.id, "restored"] += 1
            self._metrics.prompt_cache_tokens[spec.id, "restored"] += tokens
        return tokens

    async def save(self, spec: ModelSpec, folder: Path, control: Control) -> None:
        async with self._forgiving(spec.id, "save", spec.unload_timeout):
            props = await control.call("GET", "/props")
            if props.get("is_sleeping"):
                return  # Under --sleep-idle-seconds. Saving would load it, for nothing.
            slots = int(props.get("total_slots", 1))
            for slot in range(min(slots, _MOST_SLOTS)):
                # Under another name at first, so that a stop in between leaves no half file.
                file = folder / f"{slot}.part"
                path = f"/slots/{slot}?action=save"
                answer = await control.call("POST", path, {"filename": file.name})
                await asyncio.to_thread(_settle, file, keep=bool(answer.get("n_saved")))
            self._metrics.prompt_cache[spec.id, "saved"] += 1
        with suppress(OSError):
            await asyncio.to_thread(self._trim, folder)

    def _prepare(self, spec: ModelSpec, index: int) -> Path:
        home = self._root / hashlib.sha256(spec.id.encode()).hexdigest()[:16]
        current = home / fingerprint(spec)
        for folder in (self._root, home, current, current / str(index)):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for stale in set(home.iterdir()) - {current}:
            shutil.rmtree(stale, ignore_errors=True)
        return current / str(index)

    def _trim(self, just_saved: Path) -> None:
        """Keep the newest files that fit under the limit."""
        for unfinished in just_saved.glob("*.part"):
            unfinished.unlink()
        room = self.size_limit
        files = [(file.stat(), file) for file in self._root.glob("*/*/*/*.bin")]
        for status, file in sorted(files, key=lambda entry: -entry[0].st_mtime_ns):
            if status.st_size > room:
                file.unlink(missing_ok=True)
            else:
                room -= status.st_size

    @asynccontextmanager
    async def _forgiving(self, model: str, verb: str, timeout: float | None) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(timeout):
                yield
        except (ControlError, OSError, ValueError, TypeError) as error:
            self._metrics.prompt_cache[model, "failed"] += 1
            log.warning(
                "%s: could not %s the prompt cache: %s", model, verb, str(error) or "timed out"
            )


def _settle(file: Path, *, keep: bool) -> None:
    if keep:
        with suppress(PermissionError):  # A container may have written it as root.
            file.chmod(0o600)
        file.replace(file.with_suffix(".bin"))
    else:
        file.unlink(missing_ok=True)
        file.with_suffix(".bin").unlink(missing_ok=True)
