"""Each model's abilities, kept up to date in the background and remembered in the store."""

import asyncio
import hashlib
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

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
_SETTLE_TIMEOUT = 1.0
_EXTERNAL_REFRESH_INTERVAL = 5.0


class RunningEngine(Protocol):
    """An engine that can be asked what its model can do."""

    spec: ModelSpec
    ready: bool

    async def ask_abilities(self) -> Abilities | None:
        """Ask the engine what its model can do. Gives None if we cannot read its answers."""


class _Cached(NamedTuple):
    """Abilities that hold for as long as their model has the same cache key."""

    key: str
    abilities: Abilities


_NOT_CACHED = _Cached("", Abilities())


class Capabilities:
    """Learns what each model can do from its files and its engine, and merges in the config."""

    _config: Config

    def __init__(self, store: Database) -> None:
        self.changes = 0
        """This rises whenever something is learnt, so that a watcher can tell."""
        self._store = store
        self._tasks = Tasks()
        self._file_reads = Tasks()
        """Each model whose files are being read has a task here, which `settle` does not await."""
        self._scan: asyncio.Task[None] | None = None
        # The rest are by a model's id.
        self._merged: dict[str, Abilities] = {}
        self._from_files: dict[str, _Cached] = {}
        self._from_engines: dict[str, _Cached] = {}
        self._external: dict[str, tuple[RunningEngine, float]] = {}
        """These are the external servers, each with the time when it was last asked."""

    def of(self, model: str) -> Abilities:
        """Give what is known so far of a model's abilities."""
        if model not in self._merged:
            self._merged[model] = self._merge(model)
        return self._merged[model]

    async def settle(self) -> None:
        """Wait a moment for the abilities that are still being found out.

        External servers are asked again, since they may have been changed.
        """
        for instance, asked_at in list(self._external.values()):
            if instance.ready and monotonic() > asked_at + _EXTERNAL_REFRESH_INTERVAL:
                self.on_engine_ready(instance)
        await self._tasks.wait(_SETTLE_TIMEOUT)

    async def open(self) -> None:
        """Load from the store what engines reported in earlier runs."""
        with suppress(StoreError):
            for model, key, data in await self._store.read(stored.load_all):
                with suppress(msgspec.DecodeError):  # The engine can be asked again.
                    abilities = msgspec.json.decode(data, type=Abilities)
                    self._from_engines[model] = _Cached(key, abilities)
                    self._note_change(model)
            await self._migrate_old_keys()

    async def close(self) -> None:
        await self._tasks.close()
        await self._file_reads.close()

    def configure(self, config: Config) -> None:
        """Take up a new config, and begin to read its models' files in the background."""
        self._config = config
        self._merged = {}
        self._from_files = {
            model: cached for model, cached in self._from_files.items() if model in config.models
        }
        if self._scan:
            self._scan.cancel()
        self._scan = self._tasks.spawn(self._scan_files(config))

    def on_engine_ready(self, instance: RunningEngine) -> None:
        """Ask an engine that has become ready for its model's abilities, in the background."""
        spec = instance.spec
        is_current = self._config.models.get(spec.id) is spec
        if not is_current or spec.settings.capabilities.disable_auto:
            return
        self._tasks.spawn(self._ask_engine(instance, self._cache_key(spec)))
        if spec.is_external:
            self._external[spec.id] = (instance, monotonic())

    async def _migrate_old_keys(self) -> None:
        """Keep what engines reported to versions before 0.3.0, under the present cache keys."""
        for model, old_fingerprint in self._config.old_fingerprints.items():
            spec = self._config.models[model]
            cached = self._from_engines.get(model, _NOT_CACHED)
            if cached.key == self._cache_key(spec, old_fingerprint):
                await self._remember(model, self._cache_key(spec), cached.abilities)

    async def _remember(self, model: str, key: str, abilities: Abilities) -> None:
        """Keep what a model's engine has reported, in memory and in the store."""
        self._from_engines[model] = _Cached(key, abilities)
        self._note_change(model)
        await self._store.write(stored.save, model, key, msgspec.json.encode(abilities))

    def _note_change(self, model: str) -> None:
        self._merged.pop(model, None)
        self.changes += 1

    def _merge(self, model: str) -> Abilities:
        """Combine what a model's files, its engine and the user say. The later of these wins."""
        spec = self._config.models[model]
        if spec.settings.capabilities.disable_auto:
            return as_written(spec)
        key = self._cache_key(spec)
        found = Abilities()
        for cache in (self._from_files, self._from_engines):
            cached = cache.get(model, _NOT_CACHED)
            if cached.key == key:
                found |= cached.abilities
        if found.embeds or found.reranker:  # llama.cpp describes these as if they could chat.
            found |= Abilities(outputs=[], tools=False, thinks=False)
        return found | as_written(spec)

    async def _scan_files(self, config: Config) -> None:
        """Read the files of each model that is new or has changed, one model after another.

        A read from a slow disk is left to go on by itself, so that the rest need not wait.
        """
        await self._file_reads.close()
        for spec in config.models.values():
            key = self._cache_key(spec)
            cached = self._from_files.get(spec.id, _NOT_CACHED)
            if cached.key != key and not spec.settings.capabilities.disable_auto:
                reading = self._file_reads.spawn(self._read_files(spec, key))
                await asyncio.wait([reading], timeout=disk.PATIENCE)
        await disk.shared("index", lambda: index().save())

    async def _read_files(self, spec: ModelSpec, key: str) -> None:
        """Read one model's abilities from its files, and cache them under `key`."""
        abilities = await disk.shared(("abilities", spec.key), partial(from_files.read, spec))
        self._from_files[spec.id] = _Cached(key, abilities)
        self._note_change(spec.id)

    async def _ask_engine(self, instance: RunningEngine, key: str) -> None:
        """Ask an engine for its model's abilities, and remember them under `key` if they differ."""
        model = instance.spec.id
        with suppress(TimeoutError, StoreError):
            async with asyncio.timeout(_ENGINE_TIMEOUT):
                abilities = await instance.ask_abilities()
            if abilities and self._from_engines.get(model) != _Cached(key, abilities):
                await self._remember(model, key, abilities)

    def _cache_key(self, spec: ModelSpec, fingerprint: str | None = None) -> str:
        """Hash all that must stay the same for what is known of a model to stay valid.

        One server may have many models, which only their address and name tell apart.
        """
        fingerprint = fingerprint or self._config.fingerprints.get(spec.id)
        facts = [fingerprint, spec.settings.proxy, spec.settings.use_model_name]
        if spec.settings.engine:
            facts.append(spec.settings.engine)
        return hashlib.sha256(repr(tuple(facts)).encode(errors="replace")).hexdigest()[:16]
