"""An engine as a process of this machine."""

import asyncio
import logging
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import psutil

from proxy.backends.commands.command import unwrap
from proxy.backends.commands.containers import container_command, with_label
from proxy.backends.commands.words import fill
from proxy.core.clock import monotonic
from proxy.core.tasks import wait_for_all
from proxy.engines.launchers import observe, ports
from proxy.engines.launchers.base import ExitStatus, Launch, OnOutput, StartError, StopOrder
from proxy.engines.launchers.containers import Container, ContainerState
from proxy.engines.launchers.process_group import ProcessGroup, spawn
from proxy.engines.launchers.survivors import Survivors
from proxy.engines.launchers.watchdog import Watchdog
from proxy.machine import disk
from proxy.machine.hardware import memory
from proxy.machine.system import ProcessTree, system

log = logging.getLogger("swapyard")


class LocalProcess:
    """A `Process` on this machine: a command with its workers, its port and any container."""

    def __init__(
        self,
        name: str,
        launch: Launch,
        on_output: OnOutput,
        watchdog: Watchdog,
        survivors: Survivors,
    ) -> None:
        self.exited: asyncio.Future[ExitStatus] = asyncio.get_running_loop().create_future()
        self.node: str | None = None
        self._name = name
        self._launch = launch
        self._on_output = on_output
        self._watchdog = watchdog
        self._survivors = survivors
        self._macros = dict(launch.macros)
        self._spawning: asyncio.Task[None] | None = None
        self._group: ProcessGroup | None = None
        self._port: ports.Port | None = None
        self._was_seen_listening = False
        self._token = secrets.token_hex(8)
        """This marks the processes and the container of this one launch."""
        self._container: Container | None = None
        self._container_states: list[ContainerState] = []
        self._weights: float | None = None
        """The size of its weights is known once one of its processes is seen to be the server."""

    async def start(self) -> Mapping[str, str]:
        await self._take_port()
        await self._run()
        return self._macros

    async def memory(self) -> Mapping[str, float]:
        return await disk.run(self._memory)

    async def cpu_seconds(self, port: int) -> float | None:
        return await disk.run(lambda: self._cpu_seconds(port))

    async def downloaded(self) -> int:
        return await disk.run(lambda: self._downloaded(self._processes()))

    async def stranger_on(self, address: str, port: int) -> str | None:
        stranger = await disk.run(lambda: self._stranger_on(address, port))
        self._was_seen_listening = not stranger
        return stranger

    async def stop(self, order: StopOrder) -> None:
        """End its processes, or spare those that the order lets live, and give up its port."""
        if self._spawning:
            with suppress(StartError):
                await self._spawning
        try:
            if group := self._group:
                if await self._end(group, order):
                    await asyncio.to_thread(self._watchdog.forget, group.pid)
                    await self._wait_for_port_to_close(order.timeout)
                else:
                    await self._survivors.add(self._name, group, order.timeout)
        finally:
            if self._port:
                self._port.release()

    # The methods of this section block.

    def _processes(self) -> list[psutil.Process]:
        """List its processes, which for a container are those inside it."""
        if not self._container:
            own = self._group.known_members() if self._group else []
            return observe.with_descendants([*own, *self._survivors.processes_of(self._name)])
        if not self._container_states:
            self._container_states = [state for state in self._container.find() if state.pid]
        processes = []
        for state in self._container_states:
            processes += observe.in_container(state.pid, state.id)
        return processes

    def _memory(self) -> Mapping[str, float]:
        """Measure what its processes hold, and mark that as `UNSEEN` if the weights are missing.

        A client that only waits for a server elsewhere tells nothing of that one's memory.
        """
        processes = self._processes()
        port = self._port.number if self._port else 0
        if self._weights is None:
            is_local = self._container or not unwrap(self._launch.argv, {}).is_elsewhere
            is_server = self._container or not port or observe.may_listen(processes, port)
            if not (processes and is_local and is_server):
                return {}
            weigh = partial(observe.weights_in_use, processes)
            self._weights = disk.shared_or_default(("weigh", self._token), weigh, None)
            if self._weights is None:
                return {}
        held = memory.held_by(processes)
        if memory.accounts_for(held, self._weights):
            return held
        return held | {memory.UNSEEN: 1}

    def _downloaded(self, processes: list[psutil.Process]) -> int:
        return disk.shared_or_default(
            ("downloaded", self._token), partial(observe.downloaded, processes), 0
        )

    def _has_begun_anything(self) -> bool:
        """Whether there can be anything of ours for cmdStop to stop.

        If its container was never created, one of that name is somebody else's.
        """
        if not (self._container and self._container.is_our_creation):
            return True
        return self._was_seen_listening or bool(self._container.find())

    def _cpu_seconds(self, port: int) -> float | None:
        """Give its processes' CPU time, or None if the server may not be among them."""
        processes = self._processes()
        if self._container and self._container_states and not processes:
            is_working = self._container.uses_cpu(self._container_states[0].id)
            if is_working is None:
                return None
            # Callers compare two readings, and the clock grows as one busy core's time would.
            return monotonic() if is_working else 0.0
        # Unless one of them is the server, the real work may be elsewhere.
        is_server = (self._container and processes) or observe.may_listen(processes, port)
        return observe.cpu_seconds(processes) if is_server else None

    def _stranger_on(self, address: str, port: int) -> str | None:
        """Name the program that listens on its port, if that is known to be another one."""
        if self._launch.shares_its_port or not self._port:
            return None
        addresses = ports.local_addresses(address)
        if not addresses:
            return None
        ours = self._processes()
        if self._container and not ours:
            return None
        serves_itself = self._launch.serves_itself or (
            self._container is not None and system.is_root()
        )
        return observe.stranger_on(
            addresses[0], port, ours, self._token, serves_itself=serves_itself
        )

    # Starting and stopping

    async def _take_port(self) -> None:
        """Claim the command's fixed port, or choose one for `${PORT}`. Raises `StartError`."""
        preferred = self._launch.port
        if preferred is None:
            url = fill(self._launch.url, self._macros)
            self._port = await ports.take_fixed(url, may_be_in_use=self._launch.shares_its_port)
        elif self._launch.shares_its_port or await self._survivor_listens_on(preferred):
            self._macros["PORT"] = str(preferred)
        else:
            self._port = ports.take_any(preferred)
            number = self._port.number
            self._macros["PORT"] = str(number)
            if number != preferred:
                log.info("%s: port %d is in use, so it gets %d", self._name, preferred, number)

    async def _survivor_listens_on(self, port: int) -> bool:
        """Whether a process that this model's last stop has spared still listens on `port`."""
        survivors = self._survivors
        if not survivors:
            return False
        return await disk.run(lambda: observe.listens(survivors.processes_of(self._name), port))

    async def _wait_for_port_to_close(self, timeout: float) -> None:
        """Wait until its port accepts no more, as another program may stop its server later."""
        if not (self._port and self._was_seen_listening):
            return
        if self._launch.shares_its_port:
            await self._port.falls_silent(min(timeout, ports.RELEASE_WAIT))
        elif not await self._port.falls_silent(timeout):
            log.warning("%s has stopped, but port %d still answers", self._name, self._port.number)

    async def _run(self) -> None:
        """Run its command. Raises `StartError` if that cannot be done."""
        # A thread cannot be cancelled, so this goes on regardless and `stop` waits for it.
        self._spawning = asyncio.create_task(self._spawn())
        await wait_for_all(self._spawning)
        self._spawning.result()

    def _on_exit(self, code: int) -> None:
        self.exited.set_result(ExitStatus(code, ProcessTree.describe_exit(code)))

    def _container_in(self, argv: Sequence[str], label: str) -> Container | None:
        """Describe the container that a command starts, if it starts one."""
        if not (command := container_command(argv)):
            return None
        selector = f"label={label}" if command.creates else command.image
        remove = command.creates and bool(command.values("--name") or command.values("--rm"))
        return Container(command.runtime, selector, remove, self._env())

    async def _spawn(self) -> None:
        """Spawn the command in a thread, and follow its output and its exit from the loop."""
        try:
            leader = await disk.run(self._spawn_watched)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise StartError(f'cannot run "{self._launch.argv[0]}": {cause}') from None
        self._group = ProcessGroup(leader, self._on_output)
        self._group.exit_code.add_done_callback(lambda code: self._on_exit(code.result()))

    def _spawn_watched(self) -> ProcessTree:
        """Spawn the command so that the watchdog knows of it at every moment. This blocks."""
        self._watchdog.start()
        argv = self._fill_macros(self._launch.argv)
        label = f"swapyard.launch={self._token}"
        self._container = self._container_in(argv, label)
        needs_pid = any("${PID}" in word for word in self._launch.stop_argv)
        with self._watchdog.expecting(f"{observe.LAUNCH_VARIABLE}={self._token}"):
            leader = spawn(with_label(argv, label) if self._container else argv, self._env())
            self._macros["PID"] = str(leader.pid)
            stop_argv = self._fill_macros(self._launch.stop_argv)
            self._watchdog.watch(
                leader.pid, stop_argv, self._env(), self._container, needs_pid=needs_pid
            )
        return leader

    async def _end(self, group: ProcessGroup, order: StopOrder) -> bool:
        """End the group by cmdStop, a signal and at last a kill. Gives False if some are spared."""
        began = monotonic()
        # After a crash cmdStop still clears away a container, but the pid may be another's by now.
        stale_pid = group.exit_code.done() and any("${PID}" in word for word in order.argv)
        may_ask = order.argv and not stale_pid and await disk.run(self._has_begun_anything)
        asked = may_ask and await self._run_stop_command(order.argv, order.patience)
        if order.patience > order.timeout:  # Then the asking had time of its own.
            began = monotonic()
        deadline = began + order.timeout
        await self._end_container(deadline, order.patience)
        is_idle = asked and await disk.run(lambda: observe.only_idle(group.members()))
        if asked and order.spares_children and not (self._container or is_idle):
            await asyncio.wait([group.exit_code], timeout=max(deadline - monotonic(), 0))
            if group.exit_code.done() and await group.has_members():
                return False
        if not asked or is_idle or self._container or group.exit_code.done():
            group.tree.ask_to_end()
        group.tree.resume()  # A frozen process handles no signal.
        least_wait = 1 if self._container else 0
        if not await group.wait(max(deadline - monotonic(), least_wait)):
            log.warning("%s: still running after %gs; sending SIGKILL", self._name, order.timeout)
            await group.kill()
        if not self._container_states:  # Its command may have been just about to create one.
            await self._end_container(deadline, order.patience)
        return True

    async def _end_container(self, deadline: float, patience: float) -> None:
        """Stop its container, if it has one, and kill that at `deadline`."""
        container = self._container
        grace = max(deadline - monotonic(), 0)
        if container and not await disk.run(lambda: container.end(grace, patience)):
            log.error("%s: its container could not be stopped", self._name)

    async def _run_stop_command(self, argv: tuple[str, ...], timeout: float) -> bool:
        """Run cmdStop for at most `timeout` seconds, and say whether it succeeded."""
        try:
            leader = await disk.run(spawn, self._fill_macros(argv), self._env())
        except (OSError, ValueError) as error:
            log.warning("%s: cannot run cmdStop: %s", self._name, getattr(error, "strerror", error))
            return False
        stopper = ProcessGroup(leader, self._on_output)
        if not await stopper.wait(timeout):
            await stopper.kill()
        if code := stopper.exit_code.result():
            log.warning("%s: cmdStop %s", self._name, ProcessTree.describe_exit(code))
        return code == 0

    def _fill_macros(self, words: Sequence[str]) -> list[str]:
        return [fill(word, self._macros) for word in words]

    def _env(self) -> dict[str, str]:
        """Give the variables that its commands get on top of ours."""
        own = {name: fill(value, self._macros) for name, value in self._launch.env.items()}
        return own | {observe.LAUNCH_VARIABLE: self._token}
