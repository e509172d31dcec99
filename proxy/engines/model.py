"""A model: the pool of engines that serves it, and how it is used. `Lifecycle` has its state."""

import asyncio
import math
from collections.abc import Callable, Sequence
from functools import partial

from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.engines.balancer import Balancer
from proxy.engines.instance import EngineServices, Instance
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.pool import Pool
from proxy.engines.prefix import Prefix
from proxy.engines.relay.recording import RecordingSink
from schedulers import BACKGROUND, HandlerReq, ModelState
from schedulers.lifecycle import Lifecycle

STOPPED, STARTING, READY = ModelState.STOPPED, ModelState.STARTING, ModelState.READY
STOPPING, SLEEPING = ModelState.STOPPING, ModelState.SLEEPING

_A_NEW_VISIT = 300.0


class Model:
    def __init__(
        self,
        spec: ModelSpec,
        services: EngineServices,
        lifecycle: Lifecycle,
        on_change: Callable[["Model", str], None],
    ) -> None:
        """`on_change` hears of each engine that becomes ready, or of why one died."""
        self.id = spec.id
        self.spec = spec
        self.work: asyncio.Task[None] | None = None
        """The swap to it, or the stop, that is under way."""
        self.run_ended = asyncio.Event()
        """Set when its present run ends, even if another begins in the same instant."""
        self.state_since = self.last_used = monotonic()
        self.last_wanted = self.last_used
        """Like `last_used`, but a job's lines do not count."""
        self.in_flight = 0
        self.may_share_context = True
        """Whether a request's size may matter. That is known only once its engine has run."""
        self.fruitless_runs = 0
        """Crashes since its last whole answer."""
        self.last_served_a_job = False
        self.load_time: float | None = None
        """Of its last start from nothing."""
        self.wake_time: float | None = None
        self.keep_alive: float | None = None
        """A client's `ttl`, for as long as it stays ready."""
        self._new_pool = partial(Pool, services=services, on_change=partial(on_change, self))
        self.pool = self._new_pool(spec)
        self._started = False
        self._last_live, self._longest_pause = -math.inf, 0.0
        self._balancer = Balancer()
        self._timeline = services.timeline
        self._lifecycle = lifecycle

    @property
    def state(self) -> ModelState:
        return self._lifecycle.state(self.id)

    @property
    def ttl(self) -> float:
        return self.spec.ttl if self.keep_alive is None else self.keep_alive

    @property
    def capacity(self) -> float:
        return self.spec.settings.concurrency_limit * len(self.pool.ready) or math.inf

    @property
    def outdated(self) -> bool:
        """Whether it runs a command that the config no longer has."""
        return self.pool.spec is not self.spec

    @property
    def asleep(self) -> bool:
        return any(instance.asleep for instance in self.pool.instances)

    def reconfigure(self, spec: ModelSpec) -> None:
        if spec.process != self.spec.process:
            self.load_time = self.wake_time = None
            self.may_share_context = True
        self.spec = spec
        if not self._started or self.pool.spec.process == spec.process:
            self.pool.spec = spec
            for instance in self.pool.instances:
                instance.reconfigure(spec)

    def note_new_state(self) -> None:
        self.state_since, self.keep_alive = monotonic(), None
        if self.state is READY:
            self.last_used = self.last_wanted = self.state_since
        elif self.state is STOPPED:
            self.run_ended.set()
            self.run_ended = asyncio.Event()

    async def start(self, sites: Sequence[LaunchSite]) -> None:
        """Wake it if it sleeps, else start it. Raises `StartError`, and then `stop` must follow."""
        began, self._started, self.pool.cold_start = monotonic(), True, None
        await self.pool.start(sites)
        self.may_share_context = any(instance.room.shared_context for instance in self.pool.ready)
        if self.pool.cold_start is None:
            self.wake_time = monotonic() - began
        else:
            self.load_time = self.pool.cold_start

    async def sleep(self) -> None:
        """Unless it is then `asleep`, `stop` must follow."""
        await self.pool.sleep()

    async def stop(self, *, kill: bool = False) -> None:
        try:
            await self.pool.stop(kill=kill)
        finally:
            self.pool, self._started = self._new_pool(self.spec), False

    def lend(
        self,
        req: HandlerReq,
        response: RecordingSink,
        prefix: Prefix | None,
        avoid: Instance | None,
    ) -> Instance:
        instance = self.pool.ready[0]
        if len(self.pool.ready) > 1:
            limit = self.spec.settings.concurrency_limit or math.inf
            with_room = [i for i in self.pool.ready if i.room.fits(req)] or self.pool.ready
            others = [i for i in with_room if i is not avoid and i.in_flight < limit]
            instance = self._balancer.choose(others or with_room, limit, prefix)
        instance.room.enter(req)
        instance.responses.add(response)
        instance.last_lent = monotonic()
        self.in_flight += 1
        if self.in_flight == 1:
            self._timeline.mark(self.id, "serving")
        return instance

    def reserved_for(self, quiet: float) -> float:
        """A person who paused for long between two messages may well do so again."""
        return (
            max(self._last_live + max(quiet, 2 * self._longest_pause) - monotonic(), 0)
            if quiet
            else 0
        )

    def saw_live_request(self, arrival: float) -> None:
        pause, self._last_live = arrival - self._last_live, self.last_used
        if pause > 0:
            self._longest_pause = (
                max(pause, self._longest_pause * 0.75) if pause < _A_NEW_VISIT else 0
            )

    def take_back(self, instance: Instance, req: HandlerReq, response: RecordingSink) -> None:
        instance.room.leave(req)
        instance.responses.remove(response)
        self.in_flight -= 1
        if not self.in_flight and self.state is READY:
            self._timeline.mark(self.id, "idle")
        self.last_used = monotonic()
        if req.priority > BACKGROUND:
            self.last_wanted = self.last_used
