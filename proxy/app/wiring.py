"""The composition root: the one place that knows all the parts."""

import asyncio
import ipaddress
import logging
from collections.abc import Mapping
from dataclasses import replace

from aiohttp import web

from proxy.app.listen import Listen
from proxy.app.reload import Reloader, tell_of
from proxy.batches.manager import JobManager
from proxy.batches.runner import LineRunner
from proxy.batches.service import BatchService
from proxy.config import Config, Source
from proxy.config.fields import address
from proxy.config.problems import fatal
from proxy.config.tree import Place
from proxy.core.errors import cause_of
from proxy.core.tasks import Tasks
from proxy.engines.instance import EngineServices
from proxy.engines.launchers.local import LocalLauncher
from proxy.engines.launchers.ray.launcher import RayLauncher
from proxy.engines.launchers.ray.messages import Node
from proxy.engines.llama_cpp.prompt_cache import PromptCache
from proxy.gateway.gateway import Gateway
from proxy.gateway.silence import end_silent_answers
from proxy.machine import disk
from proxy.machine.caches import cache_folder
from proxy.machine.system import system
from proxy.memory.tracker import MemoryTracker
from proxy.models.capabilities import Capabilities
from proxy.router import Router, housekeeping
from proxy.router.remembering import Notebook
from proxy.server.api.ollama import routes as ollama
from proxy.server.api.routes import ROUTES
from proxy.server.api.services import ApiServices
from proxy.server.http.errors import error_response
from proxy.server.http.server import build_runner, end_revoked_streams
from proxy.store.database import Database, StoreError
from proxy.store.migrations import NewerSchemaError
from proxy.telemetry.activity import Activity
from proxy.telemetry.host import HostMonitor
from proxy.telemetry.logs import Logs
from proxy.telemetry.metrics import Metrics
from proxy.telemetry.timeline import Timeline
from schedulers import ModelState
from schedulers.lifecycle import Transition

log = logging.getLogger("swapyard")

_BACKLOG = 4096


class CannotListen(Exception):
    pass


class App:
    """A running swapyard, as an async context manager."""

    url: str
    ollama_url: str | None = None

    def __init__(
        self, source: Source, config: Config, listen: Listen, *, watch: bool = False
    ) -> None:
        self.hurry = asyncio.Event()
        """Set to end a shutdown's wait for running requests."""
        self._listen = listen
        self._watch = watch
        self._tasks, self._needed_to_the_end = Tasks(), Tasks()
        self._first_settings = config.settings
        self._reloader = Reloader(source, config, self._configure)

        self.store = Database(listen.store_for(config))
        self.logs, metrics, timeline = Logs(is_silent=listen.is_private), Metrics(), Timeline()
        self._host, self._activity = HostMonitor(metrics.registry), Activity(self.store)

        self._launcher = LocalLauncher()
        prompt_cache = PromptCache(cache_folder() / "prompts" / listen.name, metrics)
        memory, self._cluster = MemoryTracker(self.store), None
        if ray := config.settings.cluster.ray:
            self._cluster = RayLauncher(ray.address, self._launcher, self._cluster_changed)
        for_engines = EngineServices(
            self._cluster or self._launcher, self.logs, metrics, timeline, prompt_cache
        )
        self.router = Router(for_engines, memory)
        self._capabilities = Capabilities(self.store)
        self.router.board.lifecycle.observers.append(self._ask_a_new_engine)
        self._notebook = Notebook(self.router, self.store)
        self.gateway = Gateway(self.router, metrics, self._activity)
        self._batches = BatchService(self.store, self.gateway)
        self._services = ApiServices(
            router=self.router,
            gateway=self.gateway,
            metrics=metrics,
            logs=self.logs,
            host=self._host,
            timeline=timeline,
            activity=self._activity,
            batches=self._batches,
            capabilities=self._capabilities,
            background=self._tasks,
            reload=self._reloader.reload,
            look_for_models=self._reloader.look_for_models,
        )
        self._runner = build_runner(ROUTES, self._services, error_response)
        as_ollama = replace(self._services, takes_ollamas_names=True)
        self._ollama_runner = build_runner(ollama.ROUTES, as_ollama, ollama.error_response)
        self._configure(config)

    def reload_soon(self) -> None:
        self._tasks.spawn(self._reloader.reload_or_log())

    async def __aenter__(self) -> "App":
        try:
            await self._open_store()
            await self._host.sample()
            await self._open_ports()
        except BaseException:
            await self.__aexit__()
            raise
        router, spawn = self.router, self._tasks.spawn
        tell_of(router.config.findings)
        if self.ollama_url:
            log.info("Ollama's API is at %s", self.ollama_url)
        log.info(
            "listening on %s (models: %d); the dashboard is at /ui", self.url, len(router.models)
        )
        self._warn_if_exposed()
        spawn(self._host.run())
        spawn(self._reloader.watch_model_files())
        spawn(end_silent_answers(self.gateway))
        spawn(housekeeping.expire_idle_models(router))
        spawn(housekeeping.keep_measuring(router))
        spawn(housekeeping.keep_small())
        spawn(router.memory.sizer.run(lambda: bool(router.board.loading)))
        spawn(housekeeping.prefetch_for_waiters(router))
        if not self._listen.is_private:
            spawn(housekeeping.return_to_favourites(router))
            spawn(housekeeping.preload(router, router.config.settings.hooks.on_startup.preload))
        if self.store.is_open and not self._listen.is_private:
            spawn(self._activity.keep_saving())
            spawn(self._notebook.keep_saving())
            spawn(JobManager(self._batches).run())
            spawn(LineRunner(self._batches).run())
        if self._cluster:
            self._needed_to_the_end.spawn(self._cluster.link.run())
        if self._watch:
            spawn(self._reloader.watch())
        return self

    async def __aexit__(self, *_: object) -> None:
        for site in self._runner.sites | self._ollama_runner.sites:
            await site.stop()
        await self._tasks.close()
        await self.gateway.shut_down(self.hurry)
        await self.router.close()
        await self._capabilities.close()
        await asyncio.gather(self._runner.cleanup(), self._ollama_runner.cleanup())
        await self.gateway.close()
        await self._needed_to_the_end.close()
        await self._launcher.close()
        await self.router.memory.save()
        await self._notebook.save()
        await self._activity.save()
        await self.store.close()
        await disk.run(self._batches.workers.leave)
        self.logs.close()

    def _configure(self, config: Config) -> None:
        if config.settings.cluster != self._first_settings.cluster:
            raise fatal(Place("cluster"), "changes only with a restart")
        self.router.configure(config)  # Next, as only this can still fail.
        self.gateway.configure(config)
        self._capabilities.configure(config)
        end_revoked_streams([*ROUTES, *ollama.ROUTES], self._services)
        self.store.max_size = config.settings.store.max_size
        self._batches.for_manager.set()
        self.logs.configure(config.settings)
        self._host.settings = config.settings.performance
        if config.settings.store.path != self._first_settings.store.path:
            log.warning("store.path changes only with a restart")
        if config.settings.ollama != self._first_settings.ollama:
            log.warning("ollama changes only with a restart")
        for warning in config.warnings:
            log.warning("%s", warning.text)
        self._warn_if_exposed()

    def _ask_a_new_engine(self, transition: Transition) -> None:
        if transition.new_state is ModelState.READY:
            for instance in self.router.models[transition.model].pool.ready[:1]:
                self._capabilities.see_ready(instance)

    def _cluster_changed(self, nodes: Mapping[str, Node]) -> None:
        self.router.memory.planner.see_nodes(nodes)
        self.router.cluster_changed()

    def _warn_if_exposed(self) -> None:
        addresses = [*self._runner.addresses, *self._ollama_runner.addresses]
        exposed = any(not ipaddress.ip_address(host).is_loopback for host, *_ in addresses)
        if exposed and not self.router.config.settings.api_keys:
            log.warning("listening beyond loopback with no apiKeys: anyone there may do everything")

    async def _open_store(self) -> None:
        try:
            await self.store.open()
        except NewerSchemaError as error:
            raise StoreError(f"{self.store.path}: {error}") from None
        except StoreError as error:
            if self._first_settings.store.path:
                raise
            # Inference needs no store, so a read-only home folder must not stop it.
            log.warning("nothing will outlast a restart until store.path is set: %s", error)
        await self.router.memory.open()
        await self._notebook.open()
        await self._capabilities.open()
        await self._activity.open()

    async def _open_ports(self) -> None:
        listen = self._listen
        self.url = await _open(self._runner, listen, "see --listen")
        self._batches.server = listen.label or self.url
        if wanted := self._first_settings.ollama if listen.ollama is None else listen.ollama:
            advice = "Ollama is probably running, so stop it or choose another port for --ollama"
            self.ollama_url = await _open(self._ollama_runner, Listen(*address(wanted)), advice)


async def _open(runner: web.ServerRunner, listen: Listen, if_in_use: str) -> str:
    """Returns its URL."""
    host, port, tls = listen.host, listen.port, listen.tls
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port, ssl_context=tls, backlog=_BACKLOG).start()
    except OSError as error:
        cause = cause_of(error)
        advice = f"; {if_in_use}" * system.is_in_use(error)
        raise CannotListen(f"cannot listen on {host or ''}:{port}: {cause}{advice}") from None
    host = f"[{host}]" if host and ":" in host else host or "localhost"
    return f"{'https' if tls else 'http'}://{host}:{runner.addresses[0][1]}"
