"""One engine: its process and our connections to it, from one start to its stop."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from proxy.backends import Abilities
from proxy.backends.commands.words import fill
from proxy.backends.sleep import SleepPlan
from proxy.config import ModelSpec
from proxy.core.tasks import cancel, finish, first_of
from proxy.engines.control import Control, ControlError
from proxy.engines.launchers.base import (
    Exited,
    Launch,
    Launcher,
    LaunchSite,
    Process,
    StartError,
    StopOrder,
)
from proxy.engines.llama_cpp.conversations import Conversations
from proxy.engines.llama_cpp.prompt_cache import PromptCache
from proxy.engines.llama_cpp.server import LlamaServer
from proxy.engines.llama_cpp.slots import Slots
from proxy.engines.readiness import HEALTH_IF_ANY, NO_ENDPOINT, Deadline, probe, wait_until_ready
from proxy.engines.relay.messages import Broken, Closed, RelayError
from proxy.engines.relay.recording import RecordingSink
from proxy.engines.relay.upstream import Upstream
from proxy.telemetry.logs import Logs
from proxy.telemetry.metrics import Metrics
from proxy.telemetry.timeline import Timeline
from schedulers.room import Room

log = logging.getLogger("swapyard")

_LAST_OUTPUT_BYTES = 2048
_LONGEST_WAKE = 600
_ASK_AGAIN = 0.1
_A_MOMENT = 0.05
_MUST_STAY = (
    "the command must stay in the foreground for as long as its server runs"
    ' (for a container: "docker run" without -d, or "docker start -a")'
)


@dataclass(frozen=True)
class EngineServices:
    """What every engine needs from outside."""

    launcher: Launcher
    logs: Logs
    metrics: Metrics
    timeline: Timeline
    prompt_cache: PromptCache


class Instance:
    upstream: Upstream
    """There once `macros` is."""

    def __init__(
        self,
        spec: ModelSpec,
        index: int,
        services: EngineServices,
        on_death: Callable[["Instance", str], None],
    ) -> None:
        self.spec = spec
        self.index = index
        self.ready = False
        self.asleep: SleepPlan | None = None
        """How it was put to sleep, which is how it must be woken."""
        self.responses: set[RecordingSink] = set()
        """Of the requests that it has."""
        self.answers = 0
        """Whole ones, its own errors aside."""
        self.last_lent = 0.0
        self.died = asyncio.Event()
        self.just_restored = False
        self.conversations: Conversations | None = None
        self.room = Room()
        """It has no limit unless the engine is llama.cpp."""
        self.gpus: tuple[str, ...] = ()
        """Those that were chosen for it."""
        self.llama = LlamaServer(spec)
        self.process: Process | None = None
        self.macros: Mapping[str, str] = {}
        """What `${PORT}` and its like stood for. Empty until the process runs."""
        self._services = services
        self._on_death = on_death
        self._cache_dir: Path | None = None
        self._last_output = b""
        self._slots = 0
        self._fails_to_infer = False
        self._deadline = self._new_deadline()
        self._answers_at_deadline = 0
        self._stopping: asyncio.Task[None] | None = None

    async def start(self, site: LaunchSite) -> None:
        """Raises `StartError`. Whatever happens, `stop` must follow."""
        spec = self.spec
        try:
            await self._become_ready(await self._launch(site))
            await self._learn_its_room()
            if self._cache_dir and spec.settings.prompt_cache:
                slot_folder = self.llama.own_slot_folder or self._cache_dir
                slots = Slots(self.control, slot_folder, self._slots)
                cache = self._services.prompt_cache
                self.conversations = Conversations(spec, cache, slots, self._cache_dir)
                self.just_restored = await self.conversations.open()
            self._check_alive()
        except StartError as error:
            output = self._last_output.decode(errors="replace").strip()
            message = f"{error}. Its last output:\n{output}" if output else str(error)
            raise type(error)(spec.redact(message)) from None
        self.ready = True

    async def stop(self, *, kill: bool = False) -> None:
        """Once begun it goes on, and any number of callers may wait for it."""
        self._stopping = self._stopping or asyncio.create_task(self._stop(kill=kill))
        await finish(self._stopping)
        self._stopping.result()

    async def _stop(self, *, kill: bool) -> None:
        spec, worth_saving = self.spec, self.ready and self.spec.settings.prompt_cache
        self.ready, self.asleep = False, None
        if self.conversations:
            await self.conversations.close(spec.unload_timeout if worth_saving else 0)
        if self.macros:
            # llama.cpp and vLLM put off SIGTERM for as long as a request is open.
            self.upstream.close(Closed("it was unloaded"))
        if self.process:
            grace = _A_MOMENT if kill else spec.unload_timeout
            spares = spec.conventions.spares_children and not spec.settings.ray
            await self.process.stop(StopOrder(spec.stop_argv, grace, spec.stop_patience, spares))
            self.process = None  # It refers back to this instance, and the two would stay.

    async def sleep(self, how: SleepPlan) -> bool:
        """After False, it is good only for `stop`."""
        self.ready = False
        if await self._is_sick():  # Its turns may be too short for `HealthWatch` to tell.
            log.warning(
                "%s fails its requests and its health check, so it is stopped", self.spec.id
            )
        elif await self._try("sleep", self.control.make_calls(how.sleep), self.spec.stop_patience):
            self.asleep = how
        return self.asleep is not None

    async def _is_sick(self) -> bool:
        may_be = self._fails_to_infer and self.check_endpoint not in NO_ENDPOINT
        return may_be and bool(await probe(self.upstream, self.check_endpoint))

    async def wake(self) -> bool:
        """After False, it is good only for `stop`."""
        how, self.asleep = self.asleep, None
        if how:
            timeout = self.spec.start_timeout or _LONGEST_WAKE
            self.ready = await self._try("wake", self._wake(how), timeout)
        return self.ready

    def reconfigure(self, spec: ModelSpec) -> None:
        """For settings that leave the process as it is."""
        self.spec = spec
        self._limit_its_room()
        if self.macros:
            self.upstream.timeouts = spec.settings.timeouts

    def note_failure(self, error: RelayError) -> None:
        # A wrapper script can outlive its server, and then nothing else would tell.
        if isinstance(error.__cause__, ConnectionRefusedError):
            self.give_up(str(error))

    def note_answer(self, response: RecordingSink, *, infers: bool) -> bool:
        """Whether it counts. Once inference fails, a page that still works shows nothing."""
        if response.is_an_error:
            self._fails_to_infer |= infers
            return False
        if infers:
            self._fails_to_infer, self.upstream.has_served = False, True
        elif self._fails_to_infer:
            return False
        self.answers += 1
        return True

    async def wait_out_loading(self) -> None:
        """It says that it is still loading. Raises `StartError` if that goes on too long."""
        if self.process is None:
            raise StartError("it was unloaded")
        if self.answers != self._answers_at_deadline:
            self._deadline, self._answers_at_deadline = self._new_deadline(), self.answers
        if await self._deadline.has_passed(self.process):
            cause = f"it still says that it is loading after {self._deadline.timeout:g}s"
            self.give_up(cause)
            raise StartError(f"{cause} (healthCheckTimeout)")
        await asyncio.sleep(_ASK_AGAIN)

    @property
    def check_endpoint(self) -> str:
        settings = self.spec.settings
        if "check_endpoint" in settings.model_fields_set:
            return self.filled(settings.check_endpoint)
        if self.spec.is_external:
            return HEALTH_IF_ANY
        return self.spec.backend.health_path

    @property
    def in_flight(self) -> int:
        return len(self.responses)

    @property
    def node(self) -> str | None:
        return self.process.node if self.process else None

    def filled(self, text: str) -> str:
        return fill(text, self.macros)

    def give_up(self, cause: str) -> None:
        """Take a running engine for dead."""
        if self.ready or self.asleep:
            self.ready, self.asleep = False, None
            self.upstream.close(Broken(cause))
            self.died.set()
            self._on_death(self, cause)

    @property
    def control(self) -> Control:
        return Control(self.upstream, self.spec)

    async def ask_abilities(self) -> Abilities | None:
        return await self.control.ask_abilities()

    async def _launch(self, site: LaunchSite) -> Process:
        spec, macros = self.spec, {"INSTANCE": str(self.index), "HOST": "127.0.0.1"}
        macros |= {"GPUS": site.numbers} if spec.settings.placement else {}
        self.gpus = site.gpus
        if spec.has_cache_dir or (spec.settings.prompt_cache and self.llama.own_slot_folder):
            cache = self._services.prompt_cache
            self._cache_dir = await cache.folder_for(spec, self.index)
            macros["CACHE_DIR"] = str(self._cache_dir or cache.stand_in_folder)
        port = spec.port and spec.port + self.index
        itself = bool(spec.backend.program) and spec.command.words == spec.argv
        env, url = spec.env | dict(site.env), spec.settings.proxy
        launch = Launch(
            site.argv,
            env,
            url,
            port,
            macros,
            spec.stop_argv,
            itself,
            site.node,
            spec.shares_its_port,
        )
        process = self.process = self._services.launcher.prepare(spec, launch, self._output)
        process.exited.add_done_callback(lambda exited: self.give_up(f"it {exited.result()}"))
        self.macros = await process.start()
        self.upstream = Upstream(self.filled(spec.settings.proxy), spec.settings.timeouts)
        return process

    async def _become_ready(self, process: Process) -> None:
        self._deadline, self._answers_at_deadline = self._new_deadline(), self.answers
        probing = asyncio.create_task(
            wait_until_ready(self.upstream, self.check_endpoint, process, self._deadline)
        )
        try:
            await first_of(probing, process.exited)
        finally:
            await cancel(probing)
        self._check_alive()
        probing.result()

    async def _learn_its_room(self) -> None:
        """It is known before the engine counts as ready, or all who wait would go in at once."""
        if not self.llama.is_llama_cpp(self.upstream.server):
            return
        self.room = await self.llama.ask_room(self.control, self.wait_out_loading)
        self._slots = self.room.slots
        self._limit_its_room()
        if self._slots:
            # Each connection holds one of its few threads, and in a burst it may start no more.
            self.upstream.max_idle = self._slots

    def _limit_its_room(self) -> None:
        limit = self.spec.settings.concurrency_limit or self._slots
        self.room.slots = min(self._slots, limit)

    def _new_deadline(self) -> Deadline:
        is_its_own = self.spec.settings.health_check_timeout is not None
        return Deadline(
            self.spec.start_timeout, is_firm=is_its_own, has_no_command=not self.spec.argv
        )

    def _check_alive(self) -> None:
        if self.process and self.process.exited.done():
            ending = self.process.exited.result()
            raise Exited(f"it {ending}{f'; {_MUST_STAY}' * (ending == 'exited with code 0')}")

    async def _wake(self, how: SleepPlan) -> None:
        assert self.process is not None
        await self.control.make_calls(how.wake)
        await self._become_ready(self.process)

    async def _try(self, step: str, work: Awaitable[None], timeout: float) -> bool:
        try:
            async with asyncio.timeout(timeout):
                await work
            self._check_alive()
        except (ControlError, StartError, TimeoutError) as error:
            self._services.metrics.sleep_failures[self.spec.id, step] += 1
            cause = self.spec.redact(str(error)) or f"no answer in {timeout:g}s"
            log.warning("%s could not %s, so it is stopped: %s", self.spec.id, step, cause)
            return False
        return True

    def _output(self, data: bytes) -> None:
        self._last_output = (self._last_output + data[-_LAST_OUTPUT_BYTES:])[-_LAST_OUTPUT_BYTES:]
        if not self.answers:
            self._deadline.see_output(data)
            self.llama.see_output(data)
        self._services.logs.engine_output(self.spec.id, data)
