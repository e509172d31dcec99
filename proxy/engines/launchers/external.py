"""A server that runs by itself."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import replace

from yarl import URL

from proxy.backends.commands.idling import only_idles
from proxy.backends.commands.words import fill
from proxy.config.writing import quoted
from proxy.core.clock import monotonic
from proxy.engines.launchers import observe
from proxy.engines.launchers.base import StopOrder
from proxy.engines.launchers.local_process import LocalProcess
from proxy.engines.launchers.process_group import ProcessGroup
from proxy.machine import disk

_LONGEST_HOOK = 10.0
_POLL = 0.05
_NOBODYS_PID = str(2**31 - 1)
"""`${PID}` stands for this once the command has ended, since its own pid may be reused."""


class ExternalProcess(LocalProcess):
    """Stands for a server that is not our process. Its commands are hooks, and may end any time."""

    async def start(self) -> Mapping[str, str]:
        """Run the start hook, if there is one, and leave the stop hook with the watchdog."""
        # The watchdog runs a process's cmdStop only while that process lives.
        stop_hook = self._launch.stop_argv
        self._launch = replace(self._launch, stop_argv=())
        if self._launch.port:
            self._macros["PORT"] = str(self._launch.port)
        if self._launch.argv:
            await self._run()
        if stop_hook:
            hook = self._fill_macros(stop_hook)
            await disk.run(lambda: self._watchdog.keep_hook(self._token, hook, self._env()))
        if self._launch.argv:
            await self._wait_for_start_hook()
        return self._macros

    async def stop(self, order: StopOrder) -> None:
        """Run the stop hook, and end the start hook if that still runs."""
        if not self._launch.argv and order.argv:
            await self._run_stop_command(order.argv, order.patience)
        await super().stop(order)
        await disk.run(lambda: self._watchdog.forget(self._token))

    async def _wait_for_start_hook(self) -> None:
        """Wait a while for the start hook to end, or to settle down to idling or serving.

        Its server may answer all along, so the health check cannot tell when the hook is done.
        """
        assert self._group is not None
        group = self._group
        port = URL(fill(self._launch.url, self._macros)).port or 0

        def has_settled() -> bool:
            members = group.members()
            return observe.only_idle(members) or observe.listens(members, port)

        if only_idles(quoted(*self._launch.argv)):
            return
        deadline = monotonic() + _LONGEST_HOOK
        while not group.exit_code.done() and monotonic() <= deadline:
            if await disk.run(has_settled):
                return
            await asyncio.wait([group.exit_code], timeout=_POLL)

    def _on_exit(self, code: int) -> None:
        """Take the start hook's end for the server's only if the hook has failed."""
        self._macros["PID"] = _NOBODYS_PID
        if code:
            super()._on_exit(code)

    def _container_in(self, argv: Sequence[str], label: str) -> None:
        """Claim no container, since one that a hook starts is not ours to stop."""

    async def _end(self, group: ProcessGroup, order: StopOrder) -> bool:
        """Run the stop hook and end the start hook. Gives False if that left a daemon to spare."""
        if order.argv:
            await self._run_stop_command(order.argv, order.patience)
        has_started_a_daemon = group.exit_code.done() and await group.has_members()
        return not has_started_a_daemon and await super()._end(group, replace(order, argv=()))
