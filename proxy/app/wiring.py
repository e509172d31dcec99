"""The composition root: the one place that knows all the parts."""

import asyncio
import ipaddress
import logging
from collections.abc import Mapping
from dataclasses import replace

from aiohttp import web

from proxy.app.found_engine import search_the_hub
from proxy.app.listen import Listen
from proxy.app.reload import Reloader, log_findings
from proxy.batches.manager import JobManager
from proxy.batches.runner import LineRunner
from proxy.batches.service import BatchService
from proxy.config import Config, ConfigSource
from proxy.config.fields import address
from proxy.config.problems import fatal
from proxy.config.tree import Place
from proxy.core.errors import describe_os_error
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
from proxy.memory.gpu_use import where_models_run
from proxy.memory.tracker import MemoryTracker
from proxy.models.capabilities import Capabilities
from proxy.router import Router, housekeeping
from proxy.router.prefetching import Prefetcher
from proxy.router.remembering import LearntStore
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
    """A port could not be opened. The message is meant for the user."""


class App:
    """One swapyard server with all its parts. It serves while it is entered with `async with`."""

    url: str
    ollama_url: str | None = None

    def __init__(
        self, source: ConfigSource, config: Config, listen: Listen, *, watch: bool = False
    ) -> None:
        self.skip_draining = asyncio.Event()
        """Setting this ends a shutdown's wait for running requests."""
        self._listen = listen
        self._watch = watch
        self._tasks = Tasks()
        self._cluster_tasks = Tasks()
        """A shutdown ends these only after the engines, which are stopped through them."""
        self._first_settings = config.settings
        self._reloader = Reloader(source, config, self._configure)

        self.store = Database(listen.store_for(config))
        self.logs = Logs(is_silent=listen.is_private)
        metrics = Metrics()
        timeline = Timeline()
        self._host = HostMonitor(metrics.registry)
        self._activity = Activity(self.store)

        self._launcher = LocalLauncher()
        prompt_cache = PromptCache(cache_folder() / "prompts" / listen.name, metrics)
        memory = MemoryTracker(self.store)
        self._cluster: RayLauncher | None = None
        if ray := config.settings.cluster.ray:
            self._cluster = RayLauncher(ray.address, self._launcher, self._on_cluster_change)
        engine_services = EngineServices(
            self._cluster or self._launcher, self.logs, metrics, timeline, prompt_cache
        )
        self.router = Router(engine_services, memory)
        self._capabilities = Capabilities(self.store)
        self.router.board.lifecycle.observers.append(self._learn_capabilities_when_ready)
        self._learnt_store = LearntStore(self.router, self.store)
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
            ollama_url=lambda: self.ollama_url,
            search_the_hub=search_the_hub,
            capabilities=self._capabilities,
            background=self._tasks,
            reload=self._reloader.reload,
            look_for_models=self._reloader.look_for_models,
        )
        self._runner = build_runner(ROUTES, self._services, error_response)
        ollama_services = replace(self._services, takes_ollamas_names=True)
        self._ollama_runner = build_runner(ollama.ROUTES, ollama_services, ollama.error_response)
        self._configure(config)

    def reload_soon(self) -> None:
        """Reload the config in the background."""
        self._tasks.spawn(self._reloader.reload_or_log())

    async def __aenter__(self) -> "App":
        """Open the store and the ports, and start the background work."""
        try:
            await self._open_store()
            await self._host.sample()
            await self._open_ports()
        except BaseException:
            await self.__aexit__()
            raise
        log_findings(self.router.config.findings)
        if self.ollama_url:
            log.info("Ollama's API is at %s", self.ollama_url)
        model_count = len(self.router.models)
        log.info("listening on %s (models: %d); the dashboard is at /ui", self.url, model_count)
        self._warn_if_exposed()
        self._start_background_tasks()
        return self

    async def _log_where_models_run(self) -> None:
        """Log where each model will run, once the dry runs that this depends on are over."""
        memory = self.router.memory
        if memory.idle_gpu_advice:
            log.warning("%s", memory.idle_gpu_advice)
        for model in memory.sizer.in_doubt():
            await memory.sizer.wait_for(model)
        for line in where_models_run(memory.outlook):
            log.info("%s", line)

    def _start_background_tasks(self) -> None:
        """Start the loops that run beside the requests. A private server runs no hook or job."""
        router = self.router
        spawn = self._tasks.spawn
        keep_running = self._tasks.keep_running
        spawn(self._log_where_models_run())
        keep_running(self._host.run)
        keep_running(self._reloader.watch_model_files)
        keep_running(end_silent_answers, self.gateway)
        keep_running(housekeeping.expire_idle_models, router)
        keep_running(housekeeping.keep_measuring, router)
        keep_running(housekeeping.keep_trimming_memory)
        spawn(router.memory.sizer.run(lambda: bool(router.board.loading)))
        keep_running(Prefetcher(router, guesses=not self._listen.is_private).run)
        if not self._listen.is_private:
            keep_running(housekeeping.preload_when_idle, router)
            spawn(housekeeping.preload(router, router.config.settings.hooks.on_startup.preload))
        if self.store.is_open and not self._listen.is_private:
            keep_running(self._activity.keep_saving)
            keep_running(self._learnt_store.keep_saving)
            spawn(JobManager(self._batches).run())
            spawn(LineRunner(self._batches).run())
        if self._cluster:
            self._cluster_tasks.spawn(self._cluster.link.run())
        if self._watch:
            keep_running(self._reloader.watch)

    async def __aexit__(self, *_: object) -> None:
        """Stop listening, let running requests end, stop the engines, and save what is unsaved."""
        for site in self._runner.sites | self._ollama_runner.sites:
            await site.stop()
        await self._tasks.close()
        await self.gateway.shut_down(self.skip_draining)
        await self.router.close()
        await self._capabilities.close()
        await asyncio.gather(self._runner.cleanup(), self._ollama_runner.cleanup())
        await self.gateway.close()
        await self._cluster_tasks.close()
        await self._launcher.close()
        await self.router.memory.save()
        await self._learnt_store.save()
        await self._activity.save()
        await self.store.close()
        await disk.run(self._batches.workers.leave)
        self.logs.close()

    def _configure(self, config: Config) -> None:
        """Hand a config to every part, at the start and at each reload. Raises `ConfigError`."""
        if config.settings.cluster != self._first_settings.cluster:
            raise fatal(Place("cluster"), "changes only with a restart")
        # The router goes first, since it is the only part that can refuse a config.
        self.router.configure(config)
        self.gateway.configure(config)
        self._capabilities.configure(config)
        end_revoked_streams([*ROUTES, *ollama.ROUTES], self._services)
        self.store.max_size = config.settings.store.max_size
        self._batches.wake_manager.set()  # This wakes the manager of batch jobs.
        self.logs.configure(config.settings)
        self._host.settings = config.settings.performance
        if config.settings.store.path != self._first_settings.store.path:
            log.warning("store.path changes only with a restart")
        if config.settings.ollama != self._first_settings.ollama:
            log.warning("ollama changes only with a restart")
        for warning in config.warnings:
            log.warning("%s", warning.text)
        self._warn_if_exposed()

    def _learn_capabilities_when_ready(self, transition: Transition) -> None:
        """If a model has just become ready, have one of its engines asked what it can do."""
        if transition.new_state is not ModelState.READY:
            return
        if instances := self.router.models[transition.model].pool.ready:
            self._capabilities.on_engine_ready(instances[0])

    def _on_cluster_change(self, nodes: Mapping[str, Node]) -> None:
        """Tell the memory planner and the router which nodes the Ray cluster has now."""
        self.router.memory.planner.see_nodes(nodes)
        self.router.cluster_changed()

    def _warn_if_exposed(self) -> None:
        addresses = [*self._runner.addresses, *self._ollama_runner.addresses]
        exposed = any(not ipaddress.ip_address(host).is_loopback for host, *_ in addresses)
        if exposed and not self.router.config.settings.api_keys:
            log.warning("listening beyond loopback with no apiKeys: anyone there may do everything")

    async def _open_store(self) -> None:
        """Open the database, and let each part read what it saved in an earlier run."""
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
        await self._learnt_store.open()
        await self._capabilities.open()
        await self._activity.open()

    async def _open_ports(self) -> None:
        """Listen on the main address, and on the one for Ollama's API if there is one."""
        listen = self._listen
        self.url = await _start_listening(self._runner, listen, "see --listen")
        self._batches.server = listen.label or self.url

        ollama_address = listen.ollama
        if ollama_address is None:
            ollama_address = self._first_settings.ollama
        if ollama_address:
            advice = "Ollama is probably running, so stop it or choose another port for --ollama"
            ollama_listen = Listen(*address(ollama_address))
            self.ollama_url = await _start_listening(self._ollama_runner, ollama_listen, advice)


async def _start_listening(runner: web.ServerRunner, listen: Listen, advice_if_in_use: str) -> str:
    """Serve a runner's routes at an address, and return its URL. Raises `CannotListen`."""
    await runner.setup()
    try:
        site = web.TCPSite(
            runner, listen.host, listen.port, ssl_context=listen.tls, backlog=_BACKLOG
        )
        await site.start()
    except OSError as error:
        message = f"cannot listen on {listen.host or ''}:{listen.port}: {describe_os_error(error)}"
        if system.is_in_use(error):
            message += f"; {advice_if_in_use}"
        raise CannotListen(message) from None
    scheme = "https" if listen.tls else "http"
    host = listen.host or "localhost"
    if ":" in host:
        host = f"[{host}]"
    bound_port = runner.addresses[0][1]
    return f"{scheme}://{host}:{bound_port}"
