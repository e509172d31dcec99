"""Telling an engine that is alive but useless from one that is only busy."""

import asyncio

from proxy.core.clock import monotonic
from proxy.engines.instance import Instance
from proxy.engines.readiness import NO_ENDPOINT, Complaint, probe
from proxy.engines.relay.recording import RecordingSink

_LOOKS = 4
_AT_WORK = 0.05
"""Of a core. The timers of a server that hangs use less."""


class HealthWatch:
    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._answers = 0
        self._progress: dict[RecordingSink, int] = {}
        self._cpu: tuple[float, float] | None = None
        """When it was last read, and what it was."""

    async def until_useless(self) -> str:
        """Returns why, once it has failed its check and served nobody for `frozenTimeout`."""
        since, open_since_then = None, set[RecordingSink]()
        while True:
            timeout = self._instance.spec.frozen_timeout
            await asyncio.sleep(timeout / _LOOKS or 60)
            began, has_served = monotonic(), self._has_served()
            complaint = None if has_served or not timeout else await self._check(timeout / _LOOKS)
            if not complaint or self._has_served():
                since = None
                continue
            if since is None:
                since, open_since_then = began, set(self._instance.responses)
            # A server with one thread cannot answer a probe while it works for a client who waits.
            is_awaited = complaint.is_silence and open_since_then & self._instance.responses
            if is_awaited and await self._may_be_working():
                since = monotonic()
            elif monotonic() - since >= timeout:
                what = "it froze" if complaint.is_silence else "it is unhealthy"
                lately = f"it served nobody for {timeout:g}s (frozenTimeout)"
                return f"{what}: {complaint.text}, and {lately}"

    def _has_served(self) -> bool:
        """Since the last look: a whole answer, or more of one."""
        instance, answers, before = self._instance, self._answers, self._progress
        self._answers = instance.answers
        self._progress = {r: r.progress for r in instance.responses if not r.is_an_error}
        grew = any(amount > before.get(response, 0) for response, amount in self._progress.items())
        return grew or answers != instance.answers

    async def _check(self, timeout: float) -> Complaint | None:
        upstream, endpoint = self._instance.upstream, self._instance.check_endpoint
        if endpoint not in NO_ENDPOINT:
            return await probe(upstream, endpoint, timeout)
        complaint = await probe(upstream, "/", timeout)  # Any status will do.
        return (
            complaint if complaint and complaint.is_silence else await probe(upstream, "", timeout)
        )

    async def _may_be_working(self) -> bool:
        process, before = self._instance.process, self._cpu
        cpu = await process.cpu_seconds(self._instance.upstream.url.port or 0) if process else None
        self._cpu = None if cpu is None else (monotonic(), cpu)
        if not (before and self._cpu):
            return True
        return self._cpu[1] - before[1] >= _AT_WORK * (self._cpu[0] - before[0])
