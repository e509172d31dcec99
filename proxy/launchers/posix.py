"""Engines as processes of this machine."""

import asyncio
import logging
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress

from proxy.config import ModelSpec
from proxy.config.commands import fill, runs_in_container
from proxy.hardware import memory
from proxy.launchers.base import Launch, OnOutput, StartError
from proxy.launchers.ports import Ports, check_fixed
from proxy.launchers.process_group import ProcessGroup, spawn
from proxy.launchers.watchdog import Watchdog
from proxy.tasks import finish

log = logging.getLogger("swapyard")


class PosixLauncher:
    def __init__(self, *, detach_watchdog: bool = False) -> None:
        self.ports = Ports()
        self.watchdog = Watchdog(detached=detach_watchdog)

    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> "PosixProcess":
        return PosixProcess(spec.id, launch, on_output, self)

    async def close(self) -> None:
        await asyncio.to_thread(self.watchdog.close)


class PosixProcess:
    def __init__(self, name: str, launch: Launch, on_output: OnOutput, host: PosixLauncher) -> None:
        self.exited: asyncio.Future[str] = asyncio.get_running_loop().create_future()
        self.node: str | None = None
        self._name = name
        self._launch = launch
        self._on_output = on_output
        self._host = host
        self._macros = dict(launch.macros)
        self._spawning: asyncio.Task[None] | None = None
        self._group: ProcessGroup | None = None

    async def start(self) -> Mapping[str, str]:
        preferred = self._launch.port
        if preferred is None:
            await check_fixed(fill(self._launch.url, self._macros))
        else:
            port = self._host.ports.take(preferred)
            self._macros["PORT"] = str(port)
            if port != preferred:
                log.info("%s: port %d is in use, so it gets %d", self._name, preferred, port)
        # A thread cannot be cancelled, so this goes on regardless and `stop` waits for it.
        self._spawning = asyncio.create_task(self._spawn())
        await finish(self._spawning)
        self._spawning.result()
        return self._macros

    async def memory(self) -> Mapping[str, float]:
        group = self._group
        if group is None or runs_in_container(self._launch.argv):
            return {}
        return await asyncio.to_thread(lambda: memory.held_by(group.members()))

    async def cpu_seconds(self, port: int) -> float | None:
        return await asyncio.to_thread(self._group.cpu_seconds, port) if self._group else None

    async def stop(self, stop_argv: tuple[str, ...], timeout: float) -> None:
        if self._spawning:
            with suppress(StartError):
                await self._spawning
        if group := self._group:
            await self._end(group, stop_argv, timeout)
            await asyncio.to_thread(self._host.watchdog.forget, group.pid)
        if "PORT" in self._macros:
            self._host.ports.release(int(self._macros["PORT"]))

    async def _spawn(self) -> None:
        try:
            leader = await asyncio.to_thread(self._spawn_watched)
        except (OSError, ValueError) as error:
            cause = getattr(error, "strerror", None) or error
            raise StartError(f'cannot run "{self._launch.argv[0]}": {cause}') from None
        self._group = ProcessGroup(leader, self._on_output)
        self._group.exit_code.add_done_callback(
            lambda code: self.exited.set_result(_describe_exit(code.result()))
        )

    def _spawn_watched(self) -> subprocess.Popen[bytes]:
        self._host.watchdog.start()
        leader = spawn(self._filled(self._launch.argv), self._env())
        self._macros["PID"] = str(leader.pid)
        self._host.watchdog.watch(leader.pid, self._filled(self._launch.stop_argv), self._env())
        return leader

    async def _end(self, group: ProcessGroup, stop_argv: tuple[str, ...], timeout: float) -> None:
        loop = asyncio.get_running_loop()
        deadline = loop.time() + timeout
        # After a crash cmdStop still clears away a container, but the pid may be another's by now.
        stale_pid = group.exit_code.done() and any("${PID}" in word for word in stop_argv)
        asked = bool(stop_argv) and not stale_pid and await self._run_stop(stop_argv, timeout)
        if not asked or group.exit_code.done():
            group.signal(signal.SIGTERM)
        group.signal(signal.SIGCONT)  # A frozen process handles no signal.
        if not await group.wait(deadline - loop.time()):
            log.warning("%s: still running after %gs; sending SIGKILL", self._name, timeout)
            await group.kill()

    async def _run_stop(self, argv: tuple[str, ...], timeout: float) -> bool:
        try:
            leader = await asyncio.to_thread(spawn, self._filled(argv), self._env())
        except (OSError, ValueError) as error:
            log.warning("%s: cannot run cmdStop: %s", self._name, getattr(error, "strerror", error))
            return False
        stopper = ProcessGroup(leader, self._on_output)
        if not await stopper.wait(timeout):
            await stopper.kill()
        if code := stopper.exit_code.result():
            log.warning("%s: cmdStop %s", self._name, _describe_exit(code))
        return code == 0

    def _filled(self, words: Sequence[str]) -> list[str]:
        return [fill(word, self._macros) for word in words]

    def _env(self) -> dict[str, str]:
        return {name: fill(value, self._macros) for name, value in self._launch.env.items()}


def _describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with code {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"
