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

_LONGEST_HOOK, _POLL = 10.0, 0.05
_NOBODYS_PID = str(2**31 - 1)


class ExternalProcess(LocalProcess):
    """Its commands are hooks, and may end when they like."""

    async def start(self) -> Mapping[str, str]:
        # The watchdog runs a process's cmdStop only while that process lives.
        stop_hook, self._launch = self._launch.stop_argv, replace(self._launch, stop_argv=())
        if self._launch.port:
            self._macros["PORT"] = str(self._launch.port)
        if self._launch.argv:
            await self._run()
        if stop_hook:
            hook = self._filled(stop_hook)
            await disk.run(lambda: self._watchdog.keep_hook(self._token, hook, self._env()))
        if self._launch.argv:
            await self._let_the_hook_work()
        return self._macros

    async def stop(self, order: StopOrder) -> None:
        if not self._launch.argv and order.argv:
            await self._run_stop(order.argv, order.patience)
        await super().stop(order)
        await disk.run(lambda: self._watchdog.forget(self._token))

    async def _let_the_hook_work(self) -> None:
        """Its server may answer all along, so the health check cannot tell when that is done."""
        assert self._group is not None
        group, port = self._group, URL(fill(self._launch.url, self._macros)).port or 0

        def stays() -> bool:
            members = group.members()
            return observe.only_idle(members) or observe.listens(members, port)

        if not only_idles(quoted(*self._launch.argv)):
            deadline = monotonic() + _LONGEST_HOOK
            while not (group.exit_code.done() or monotonic() > deadline or await disk.run(stays)):
                await asyncio.wait([group.exit_code], timeout=_POLL)

    def _ended(self, code: int) -> None:
        self._macros["PID"] = _NOBODYS_PID
        if code:
            super()._ended(code)

    def _container_in(self, argv: Sequence[str], label: str) -> None:
        return None

    async def _end(self, group: ProcessGroup, order: StopOrder) -> bool:
        if order.argv:
            await self._run_stop(order.argv, order.patience)
        has_started_a_daemon = group.exit_code.done() and await group.has_members()
        return not has_started_a_daemon and await super()._end(group, replace(order, argv=()))
