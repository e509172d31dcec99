"""Telling an engine that is alive but useless from one that is only busy."""

import asyncio

from proxy.core.clock import monotonic
from proxy.engines.instance import Instance
from proxy.engines.readiness import NO_ENDPOINT, PORT_ONLY, Complaint, probe
from proxy.engines.relay.recording import RecordingSink

_CHECKS_PER_TIMEOUT = 4
_WORKING_CPU_SHARE = 0.05
"""A server that works uses at least this share of a core. The timers of a hung one use less."""
_INTERVAL_WHILE_OFF = 60


class HealthWatch:
    """Probes one ready engine whenever it serves nobody, to notice that it froze or fell ill."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._answers = 0
        self._progress: dict[RecordingSink, int] = {}
        self._cpu: tuple[float, float] | None = None
        """This holds the time of the last reading of the engine's CPU seconds, and that reading."""

    async def until_useless(self) -> str:
        """Wait until it has failed its check and served nobody for `frozenTimeout`, and say why."""
        failing_since = None
        open_since_then: set[RecordingSink] = set()
        while True:
            timeout = self._instance.spec.frozen_timeout
            interval = timeout / _CHECKS_PER_TIMEOUT
            await asyncio.sleep(interval or _INTERVAL_WHILE_OFF)
            began = monotonic()
            complaint = None
            if not self._has_served() and timeout:
                complaint = await self._check(interval)
            if not complaint or self._has_served():
                failing_since = None
                continue
            if failing_since is None:
                failing_since = began
                open_since_then = set(self._instance.responses)
            # A server with one thread cannot answer a probe while it works for a client who waits.
            still_open = open_since_then & self._instance.responses
            if complaint.is_silence and still_open and await self._may_be_working():
                failing_since = monotonic()
            elif monotonic() - failing_since >= timeout:
                verdict = "it froze" if complaint.is_silence else "it is unhealthy"
                lately = f"it served nobody for {timeout:g}s (frozenTimeout)"
                return f"{verdict}: {complaint.text}, and {lately}"

    def _has_served(self) -> bool:
        """Whether it has given a whole answer, or more of one, since this was last called."""
        answers_before = self._answers
        progress_before = self._progress
        self._answers = self._instance.answers
        self._progress = {
            response: response.progress
            for response in self._instance.responses
            if not response.is_an_error
        }
        return self._answers != answers_before or any(
            progress > progress_before.get(response, 0)
            for response, progress in self._progress.items()
        )

    async def _check(self, timeout: float) -> Complaint | None:
        """Probe its health. With no endpoint, it must answer "/" and accept connections."""
        upstream = self._instance.upstream
        endpoint = self._instance.check_endpoint
        if endpoint not in NO_ENDPOINT:
            return await probe(upstream, endpoint, timeout)
        complaint = await probe(upstream, "/", timeout)
        if complaint and complaint.is_silence:  # Any status will do.
            return complaint
        return await probe(upstream, PORT_ONLY, timeout)

    async def _may_be_working(self) -> bool:
        """Whether it has used the CPU since this was last called, or that cannot be told."""
        process = self._instance.process
        before = self._cpu
        used = None
        if process:
            used = await process.cpu_seconds(self._instance.upstream.url.port or 0)
        if used is None:
            self._cpu = None
            return True
        now = monotonic()
        self._cpu = (now, used)
        if before is None:
            return True
        then, used_then = before
        return used - used_then >= _WORKING_CPU_SHARE * (now - then)
