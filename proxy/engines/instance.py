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
from proxy.core.tasks import cancel, wait_for_all, wait_for_any
from proxy.engines.control import Control, ControlError
from proxy.engines.launchers.base import (
    Exited,
    ExitStatus,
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
_RETRY_DELAY = 0.1
_GRACE_BEFORE_A_KILL = 0.05
_FOREGROUND_HINT = (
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
    """One run of one engine, which it starts, puts to sleep, wakes and stops."""

    upstream: Upstream
    """This exists only once the process runs, which `macros` shows."""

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
        """While it sleeps, this is the plan that put it to sleep and that must wake it."""
        self.responses: set[RecordingSink] = set()
        """These are the responses to its requests under way."""
        self.answers = 0
        """This counts the whole answers that it has given, apart from its own errors."""
        self.last_lent = 0.0
        self.died = asyncio.Event()
        self.just_restored = False
        self.conversations: Conversations | None = None
        self.room = Room()
        """Its room for requests has no limit unless the engine is llama.cpp."""
        self.gpus: tuple[str, ...] = ()
        """These are the GPUs that were chosen for it."""
        self.llama = LlamaServer(spec)
        self.process: Process | None = None
        self.macros: Mapping[str, str] = {}
        """This holds what `${PORT}` and its like stood for. It is empty until the process runs."""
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
        """Launch the engine and wait until it is ready.

        Raises `StartError`. Whatever happens, `stop` must follow.
        """
        spec = self.spec
        try:
            await self._become_ready(await self._launch(site))
            await self._learn_room()
            if self._cache_dir and spec.settings.prompt_cache:
                slot_folder = self.llama.own_slot_folder or self._cache_dir
                slots = Slots(self.control, slot_folder, self._slots)
                cache = self._services.prompt_cache
                self.conversations = Conversations(spec, cache, slots, self._cache_dir)
                self.just_restored = await self.conversations.open()
            self._raise_if_exited()
        except StartError as error:
            output = self._last_output.decode(errors="replace").strip()
            message = f"{error}. Its last output:\n{output}" if output else str(error)
            raise type(error)(spec.redact(message)) from None
        self.ready = True

    async def stop(self, *, kill: bool = False) -> None:
        """Stop the engine. Once begun this goes on, and any number of callers may wait for it."""
        if self._stopping is None:
            self._stopping = asyncio.create_task(self._stop(kill=kill))
        await wait_for_all(self._stopping)
        self._stopping.result()

    async def _stop(self, *, kill: bool) -> None:
        """Save the engine's conversations, hang up on it, and end its process."""
        spec = self.spec
        worth_saving = self.ready and spec.settings.prompt_cache
        self.ready = False
        self.asleep = None
        if self.conversations:
            await self.conversations.close(spec.unload_timeout if worth_saving else 0)
        if self.macros:
            # llama.cpp and vLLM put off SIGTERM for as long as a request is open.
            self.upstream.close(Closed("it was unloaded"))
        if self.process:
            grace = _GRACE_BEFORE_A_KILL if kill else spec.unload_timeout
            spares = spec.conventions.spares_children and not spec.settings.ray
            await self.process.stop(
                StopOrder(spec.stop_argv, grace, spec.stop_command_timeout, spares)
            )
            self.process = None  # It refers back to this instance, and the two would stay.

    async def sleep(self, plan: SleepPlan) -> bool:
        """Put the engine to sleep, and say whether that worked. If not, `stop` must follow."""
        self.ready = False
        if await self._is_unhealthy():  # It may never be awake long enough for `HealthWatch`.
            log.warning(
                "%s fails its requests and its health check, so it is stopped", self.spec.id
            )
        elif await self._attempt(
            "sleep", self.control.make_calls(plan.sleep), self.spec.stop_command_timeout
        ):
            self.asleep = plan
        return self.asleep is not None

    async def _is_unhealthy(self) -> bool:
        """Whether its last inference failed, and its health check fails too."""
        if not self._fails_to_infer or self.check_endpoint in NO_ENDPOINT:
            return False
        return await probe(self.upstream, self.check_endpoint) is not None

    async def wake(self) -> bool:
        """Wake the engine, and say whether it is ready. If not, `stop` must follow."""
        plan = self.asleep
        self.asleep = None
        if plan:
            timeout = self.spec.start_timeout or _LONGEST_WAKE
            self.ready = await self._attempt("wake", self._wake(plan), timeout)
        return self.ready

    def reconfigure(self, spec: ModelSpec) -> None:
        """Take on new settings that leave the process as it is."""
        self.spec = spec
        self._limit_room()
        if self.macros:
            self.upstream.timeouts = spec.settings.timeouts

    def note_failure(self, error: RelayError) -> None:
        """Take the engine for dead if a request failed because its port refused the connection."""
        # A wrapper script can outlive its server, and then nothing else would tell.
        if isinstance(error.__cause__, ConnectionRefusedError):
            self.give_up(str(error))

    def note_answer(self, response: RecordingSink, *, infers: bool) -> bool:
        """Record a whole answer, and say whether it shows that the engine works.

        Once inference fails, a page that still works shows nothing.
        """
        if response.is_an_error:
            if infers:
                self._fails_to_infer = True
            return False
        if infers:
            self._fails_to_infer = False
            self.upstream.has_served = True
        elif self._fails_to_infer:
            return False
        self.answers += 1
        return True

    async def wait_out_loading(self) -> None:
        """Pause for an engine that says it is loading. Raises `StartError` past its deadline."""
        if self.process is None:
            raise StartError("it was unloaded")
        if self.answers != self._answers_at_deadline:
            self._renew_deadline()
        if await self._deadline.has_passed(self.process):
            cause = f"it still says that it is loading after {self._deadline.timeout:g}s"
            self.give_up(cause)
            raise StartError(f"{cause} (healthCheckTimeout)")
        await asyncio.sleep(_RETRY_DELAY)

    @property
    def check_endpoint(self) -> str:
        """The path of its health check, which may also be `HEALTH_IF_ANY` or in `NO_ENDPOINT`."""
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
        """Replace `${PORT}` and its like in a text with what they stand for in this run."""
        return fill(text, self.macros)

    def give_up(self, cause: str) -> None:
        """Take a running engine for dead."""
        if self.ready or self.asleep:
            self.ready = False
            self.asleep = None
            self.upstream.close(Broken(cause))
            self.died.set()
            self._on_death(self, cause)

    @property
    def control(self) -> Control:
        return Control(self.upstream, self.spec)

    async def ask_abilities(self) -> Abilities | None:
        return await self.control.ask_abilities()

    async def _launch(self, site: LaunchSite) -> Process:
        """Start the engine's process, and make the pool of connections to it."""
        spec = self.spec
        self.gpus = site.gpus
        macros = {"INSTANCE": str(self.index), "HOST": "127.0.0.1"}
        if spec.settings.placement:
            macros["GPUS"] = site.numbers
        if spec.has_cache_dir or (spec.settings.prompt_cache and self.llama.own_slot_folder):
            cache = self._services.prompt_cache
            self._cache_dir = await cache.folder_for(spec, self.index)
            macros["CACHE_DIR"] = str(self._cache_dir or cache.stand_in_folder)
        port = spec.port
        if port:
            port += self.index
        launch = Launch(
            argv=site.argv,
            env=spec.env | dict(site.env),
            url=spec.settings.proxy,
            port=port,
            macros=macros,
            stop_argv=spec.stop_argv,
            serves_itself=spec.backend.is_called_directly and spec.command.words == spec.argv,
            node=site.node,
            shares_its_port=spec.shares_its_port,
        )
        process = self._services.launcher.prepare(spec, launch, self._output)
        self.process = process
        process.exited.add_done_callback(self._on_exit)
        self.macros = await process.start()
        self.upstream = Upstream(self.filled(spec.settings.proxy), spec.settings.timeouts)
        return process

    def _on_exit(self, exited: asyncio.Future[ExitStatus]) -> None:
        self.give_up(f"it {exited.result().description}")

    async def _become_ready(self, process: Process) -> None:
        """Wait until the engine passes its health check. Raises `StartError` if it never does."""
        self._renew_deadline()
        probing = asyncio.create_task(
            wait_until_ready(self.upstream, self.check_endpoint, process, self._deadline)
        )
        try:
            await wait_for_any(probing, process.exited)
        finally:
            await cancel(probing)
        self._raise_if_exited()
        probing.result()

    async def _learn_room(self) -> None:
        """Ask a llama.cpp engine for its slots and its context.

        They must be known before it counts as ready, or all who wait would go in at once.
        """
        if not self.llama.is_llama_cpp(self.upstream.server):
            return
        self.room = await self.llama.ask_room(self.control, self.wait_out_loading)
        self._slots = self.room.slots
        self._limit_room()
        if self._slots:
            # Each connection holds one of its few threads, and in a burst it may start no more.
            self.upstream.max_idle = self._slots

    def _limit_room(self) -> None:
        """Use no more of the engine's slots than the model's `concurrencyLimit`."""
        limit = self.spec.settings.concurrency_limit or self._slots
        self.room.slots = min(self._slots, limit)

    def _new_deadline(self) -> Deadline:
        """Make a deadline for becoming ready, which is firm if the model sets its own time-out."""
        is_firm = self.spec.settings.health_check_timeout is not None
        return Deadline(self.spec.start_timeout, is_firm=is_firm, has_no_command=not self.spec.argv)

    def _renew_deadline(self) -> None:
        self._deadline = self._new_deadline()
        self._answers_at_deadline = self.answers

    def _raise_if_exited(self) -> None:
        if self.process and self.process.exited.done():
            status = self.process.exited.result()
            if status.code == 0:
                raise Exited(f"it {status.description}; {_FOREGROUND_HINT}")
            raise Exited(f"it {status.description}")

    async def _wake(self, plan: SleepPlan) -> None:
        """Make the calls that wake the engine, and wait until it passes its health check."""
        assert self.process is not None
        await self.control.make_calls(plan.wake)
        await self._become_ready(self.process)

    async def _attempt(self, step: str, work: Awaitable[None], timeout: float) -> bool:
        """Run a sleep or a wake, and say whether it worked. A failure is logged and counted."""
        try:
            async with asyncio.timeout(timeout):
                await work
            self._raise_if_exited()
        except (ControlError, StartError, TimeoutError) as error:
            self._services.metrics.sleep_failures[self.spec.id, step] += 1
            cause = self.spec.redact(str(error)) or f"no answer in {timeout:g}s"
            log.warning("%s could not %s, so it is stopped: %s", self.spec.id, step, cause)
            return False
        return True

    def _output(self, data: bytes) -> None:
        """Log what the engine printed, and read it for news of its start until it has served."""
        self._last_output = (self._last_output + data[-_LAST_OUTPUT_BYTES:])[-_LAST_OUTPUT_BYTES:]
        if not self.answers:
            self._deadline.see_output(data)
            self.llama.see_output(data)
        self._services.logs.engine_output(self.spec.id, data)
