"""The composition root: the one place that knows all the parts."""

import asyncio
import logging
import ssl
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from platformdirs import user_cache_path, user_state_path

from proxy.batches.clerk import Clerk
from proxy.batches.desk import Desk
from proxy.batches.runner import Runner
from proxy.config import Config, Source
from proxy.engines.instance import Workshop
from proxy.engines.ledger import Ledger
from proxy.engines.local import LocalLauncher
from proxy.engines.prompt_cache import PromptCache
from proxy.gateway.gateway import Gateway
from proxy.reload import Reloader
from proxy.router import Router, upkeep
from proxy.store.database import Database, StoreError
from proxy.store.migrations import NewerSchemaError
from proxy.tasks import Tasks
from proxy.telemetry.host import HostMonitor
from proxy.telemetry.logs import Logs
from proxy.telemetry.metrics import Metrics
from proxy.web.context import Services
from proxy.web.server import build_runner

log = logging.getLogger("swapyard")


@dataclass(frozen=True)
class Listen:
    host: str | None
    """None: every interface."""
    port: int
    tls: ssl.SSLContext | None = None
    label: str | None = None

    @property
    def name(self) -> str:
        """For files that belong to this address."""
        return self.label or f"{quote(self.host or 'all', safe='')}-{self.port}"


class App:
    """A running swapyard, as an async context manager."""

    url: str

    def __init__(
        self, source: Source, config: Config, listen: Listen, *, watch: bool = False
    ) -> None:
        self.hurry = asyncio.Event()
        """Set to end a shutdown's wait for running requests."""
        self._listen = listen
        self._watch = watch
        self._tasks = Tasks()
        self._launcher = LocalLauncher()
        self._reloader = Reloader(source, config, self._configure)
        self.logs = Logs()
        self.metrics = Metrics()
        self.host = HostMonitor(self.metrics.registry)
        self._store_path = config.settings.store.path
        default_store = user_state_path("swapyard") / f"{listen.name}.db"
        self.store = Database(
            Path(self._store_path).expanduser() if self._store_path else default_store
        )
        prompt_cache = PromptCache(
            user_cache_path("swapyard") / "prompts" / listen.name, self.metrics
        )
        self.router = Router(
            Workshop(self._launcher, self.logs, self.metrics, prompt_cache), Ledger(self.store)
        )
        self.gateway = Gateway(self.router, self.metrics)
        self.desk = Desk(self.store, self.router, self.gateway)
        services = Services(
            self.router, self.gateway, self.metrics, self.logs, self.desk, self._reloader.reload
        )
        self._runner = build_runner(services)
        self._configure(config)

    def reload_soon(self) -> None:
        self._tasks.spawn(self._reloader.reload_or_log())

    def _configure(self, config: Config) -> None:
        self.router.configure(config)  # First, as only this can fail.
        self.gateway.configure(config)
        self.logs.configure(config.settings)
        self.host.settings = config.settings.performance
        if config.settings.store.path != self._store_path:
            log.warning("store.path changes only with a restart")
        for warning in config.warnings:
            log.warning("%s", warning.text)

    async def __aenter__(self) -> "App":
        config = self.router.config
        try:
            await self._open_store()
            await self.host.sample()
            await self._open_port()
        except BaseException:
            await self.__aexit__()
            raise
        log.info("listening on %s with %d models", self.url, len(config.models))
        self._tasks.spawn(self.host.run())
        self._tasks.spawn(upkeep.expire_idle_models(self.router))
        self._tasks.spawn(upkeep.keep_measuring(self.router))
        self._tasks.spawn(upkeep.prefetch_for_waiters(self.router))
        self._tasks.spawn(upkeep.return_to_favourites(self.router))
        self._tasks.spawn(upkeep.preload(self.router, config.settings.hooks.on_startup.preload))
        if self.store.is_open:
            self._tasks.spawn(Clerk(self.desk).run())
            self._tasks.spawn(Runner(self.desk).run())
        if self._watch:
            self._tasks.spawn(self._reloader.watch())
        return self

    async def __aexit__(self, *_: object) -> None:
        for site in self._runner.sites:
            await site.stop()
        await self._tasks.close()
        await self.router.shut_down(self.hurry)
        await self._runner.cleanup()
        await self.gateway.close()
        await self._launcher.close()
        await self.router.ledger.save()
        await self.store.close()
        await asyncio.to_thread(self.desk.workers.leave)
        self.logs.close()

    async def _open_store(self) -> None:
        try:
            await self.store.open()
        except NewerSchemaError as error:
            raise StoreError(f"{self.store.path}: {error}") from None
        except StoreError as error:
            if self._store_path:
                raise
            # Inference needs no store, so a read-only home folder must not stop it.
            log.warning("nothing will outlast a restart until store.path is set: %s", error)
        await self.router.ledger.open()

    async def _open_port(self) -> None:
        listen = self._listen
        await self._runner.setup()
        site = web.TCPSite(
            self._runner, listen.host, listen.port, ssl_context=listen.tls, backlog=4096
        )
        await site.start()
        host = listen.host or "localhost"
        host = f"[{host}]" if ":" in host else host
        self.url = f"{'https' if listen.tls else 'http'}://{host}:{self._runner.addresses[0][1]}"
