"""The composition root: the one place that knows all the parts."""

import asyncio
import logging
import ssl
from dataclasses import dataclass

from aiohttp import web

from proxy.config import Config, Source
from proxy.engines.local import LocalLauncher
from proxy.gateway.gateway import Gateway
from proxy.reload import Reloader
from proxy.router import Router, upkeep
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
        self.router = Router(self._launcher, self.metrics, self.logs)
        self.gateway = Gateway(self.router, self.metrics)
        services = Services(
            self.router, self.gateway, self.metrics, self.logs, self._reloader.reload
        )
        self._runner = build_runner(services)
        self._configure(config)

    def reload_soon(self) -> None:
        self._tasks.spawn(self._reloader.reload_or_log())

    def _configure(self, config: Config) -> None:
        self.router.configure(config)  # First, as only this can fail.
        self.gateway.peers.configure(config.settings.peers)
        self.logs.configure(config.settings)
        self.host.settings = config.settings.performance
        for warning in config.warnings:
            log.warning("%s", warning.text)

    async def __aenter__(self) -> "App":
        config = self.router.config
        try:
            await self.host.sample()
            await self._open_port()
        except BaseException:
            await self.__aexit__()
            raise
        log.info("listening on %s with %d models", self.url, len(config.models))
        self._tasks.spawn(self.host.run())
        self._tasks.spawn(upkeep.expire_idle_models(self.router))
        self._tasks.spawn(upkeep.return_to_favourites(self.router))
        self._tasks.spawn(upkeep.preload(self.router, config.settings.hooks.on_startup.preload))
        if self._watch:
            self._tasks.spawn(self._reloader.watch())
        return self

    async def __aexit__(self, *_: object) -> None:
        for site in self._runner.sites:
            await site.stop()
        await self._tasks.close()
        await self.router.shut_down(self.hurry)
        await self._runner.cleanup()
        await self.gateway.peers.close()
        await self._launcher.close()
        self.logs.close()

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
