"""Each model's abilities, kept up to date in the background and remembered in the store."""

import asyncio
import hashlib
from contextlib import suppress
from functools import partial
from typing import Protocol

import msgspec

from proxy.backends.abilities import Abilities
from proxy.config import Config, ModelSpec
from proxy.core.clock import monotonic
from proxy.core.tasks import Tasks
from proxy.machine import disk
from proxy.models.capabilities import from_files
from proxy.models.capabilities.from_files import as_written
from proxy.models.index import index
from proxy.store import capabilities as stored
from proxy.store.database import Database, StoreError

_ENGINE_TIMEOUT = 10.0
_LONGEST_WAIT, _ASK_AGAIN = 1.0, 5.0
_UNKNOWN = Abilities()


class RunningEngine(Protocol):
    """An engine that can be asked what its model can do."""

    spec: ModelSpec
    ready: bool

    async def ask_abilities(self) -> Abilities | None:
        """Give None if its answers are of no kind that we can read."""


class Capabilities:
    _config: Config

    def __init__(self, store: Database) -> None:
        self.changes = 0
        self._store = store
        self._tasks = Tasks()
        self._reads = Tasks()
        """One for each model whose files are being read. `settle` does not wait for these."""
        self._reading: asyncio.Task[None] | None = None
        self._merged: dict[str, Abilities] = {}
        self._external: dict[str, tuple[RunningEngine, float]] = {}
        # By a model's id: the mark of what it was then, and what was found.
        self._from_files: dict[str, tuple[str, Abilities]] = {}
        self._from_engines: dict[str, tuple[str, Abilities]] = {}

    def of(self, model: str) -> Abilities:
        if model not in self._merged:
            self._merged[model] = self._merge(model)
        return self._merged[model]

    async def settle(self) -> None:
        """Waits a moment for what is being found out. An external server may have been changed."""
        for instance, asked in list(self._external.values()):
            if instance.ready and monotonic() > asked + _ASK_AGAIN:
                self.see_ready(instance)
        await self._tasks.wait(_LONGEST_WAIT)

    async def open(self) -> None:
        with suppress(StoreError):
            for model, mark, data in await self._store.read(stored.load_all):
                with suppress(msgspec.DecodeError):  # It can be asked again.
                    self._from_engines[model] = mark, msgspec.json.decode(data, type=Abilities)
                    self._changed(model)
            await self._take_over_old_marks()

    async def close(self) -> None:
        await self._tasks.close()
        await self._reads.close()

    def configure(self, config: Config) -> None:
        self._config, self._merged = config, {}
        self._from_files = {m: told for m, told in self._from_files.items() if m in config.models}
        if self._reading:
            self._reading.cancel()
        self._reading = self._tasks.spawn(self._read_files(config))

    def see_ready(self, instance: RunningEngine) -> None:
        spec = instance.spec
        if self._config.models.get(spec.id) is spec and not spec.settings.capabilities.disable_auto:
            self._tasks.spawn(self._ask(instance, self._mark(spec)))
            self._external |= {spec.id: (instance, monotonic())} if spec.is_external else {}

    async def _take_over_old_marks(self) -> None:
        """Keep what engines told versions before 0.3.0, under their models' present marks."""
        for model, old_fingerprint in self._config.old_fingerprints.items():
            spec = self._config.models[model]
            mark, told = self._from_engines.get(model, ("", _UNKNOWN))
            if mark == self._mark(spec, old_fingerprint):
                await self._keep(model, self._mark(spec), told)

    async def _keep(self, model: str, mark: str, told: Abilities) -> None:
        """Remember what a model's engine has told, in the store too."""
        self._from_engines[model] = mark, told
        self._changed(model)
        await self._store.write(stored.save, model, mark, msgspec.json.encode(told))

    def _changed(self, model: str) -> None:
        self._merged.pop(model, None)
        self.changes += 1

    def _merge(self, model: str) -> Abilities:
        spec = self._config.models[model]
        if spec.settings.capabilities.disable_auto:
            return as_written(spec)
        mark, found = self._mark(spec), _UNKNOWN
        for source in (self._from_files, self._from_engines):
            its_mark, told = source.get(model, ("", _UNKNOWN))
            found |= told if its_mark == mark else _UNKNOWN
        if found.embeds or found.reranker:  # llama.cpp describes these as if they could chat.
            found |= Abilities(outputs=[], tools=False, thinks=False)
        return found | as_written(spec)

    async def _read_files(self, config: Config) -> None:
        """A model whose disk is slow is left to go on by itself, so that the rest need not wait."""
        await self._reads.close()
        for spec in config.models.values():
            mark, (known, _) = self._mark(spec), self._from_files.get(spec.id, ("", _UNKNOWN))
            if mark != known and not spec.settings.capabilities.disable_auto:
                reading = self._reads.spawn(self._read(spec, mark))
                await asyncio.wait([reading], timeout=disk.PATIENCE)
        await disk.shared("index", lambda: index().save())

    async def _read(self, spec: ModelSpec, mark: str) -> None:
        told = await disk.shared(("abilities", spec.key), partial(from_files.read, spec))
        self._from_files[spec.id] = mark, told
        self._changed(spec.id)

    async def _ask(self, instance: RunningEngine, mark: str) -> None:
        model = instance.spec.id
        with suppress(TimeoutError, StoreError):
            async with asyncio.timeout(_ENGINE_TIMEOUT):
                told = await instance.ask_abilities()
            if told and self._from_engines.get(model) != (mark, told):
                await self._keep(model, mark, told)

    def _mark(self, spec: ModelSpec, fingerprint: str | None = None) -> str:
        """Give the mark under which what is known of a model stays valid.

        One server may have many models, which only their address and name tell apart.
        """
        fingerprint = fingerprint or self._config.fingerprints.get(spec.id)
        facts = [fingerprint, spec.settings.proxy, spec.settings.use_model_name]
        if spec.settings.engine:
            facts.append(spec.settings.engine)
        return hashlib.sha256(repr(tuple(facts)).encode(errors="replace")).hexdigest()[:16]
