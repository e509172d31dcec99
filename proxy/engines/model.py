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

STOPPED = ModelState.STOPPED
STARTING = ModelState.STARTING
READY = ModelState.READY
STOPPING = ModelState.STOPPING
SLEEPING = ModelState.SLEEPING

_PAUSE_THAT_ENDS_A_VISIT = 300.0


class Model:
    """Lends one model's engines to requests, and keeps the times and counts of its use."""

    def __init__(
        self,
        spec: ModelSpec,
        services: EngineServices,
        lifecycle: Lifecycle,
        on_change: Callable[["Model", str | None], None],
    ) -> None:
        """`on_change` hears why an engine died, or None if one became ready or failed to wake."""
        self.id = spec.id
        self.spec = spec
        self.work: asyncio.Task[None] | None = None
        """This is the swap to the model, or its stop, while one is under way."""
        self.run_ended = asyncio.Event()
        """This is set when its present run ends, even if another begins in the same instant."""
        self.state_since = monotonic()
        self.last_used = self.state_since
        self.last_wanted = self.last_used
        """This is like `last_used`, but a batch job's lines do not count."""
        self.in_flight = 0
        self.may_share_context = True
        """While this holds, a request's size may matter. Only a run of its engine can tell."""
        self.crashes_since_answer = 0
        """This counts its crashes since its last whole answer."""
        self.last_served_a_job = False
        self.load_time: float | None = None
        """Its last start from nothing took so many seconds."""
        self.wake_time: float | None = None
        self.keep_alive: float | None = None
        """This is a client's own `ttl`, which holds for as long as the model stays ready."""
        self._new_pool = partial(
            Pool,
            services=services,
            on_change=partial(on_change, self, None),
            on_death=partial(on_change, self),
        )
        self.pool = self._new_pool(spec)
        self._started = False
        self._last_live = -math.inf
        """The last live request, which is one that is no job's line, ended at this time."""
        self._longest_pause = 0.0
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
        """The number of requests that its ready engines may have at once."""
        return self.spec.settings.concurrency_limit * len(self.pool.ready) or math.inf

    @property
    def outdated(self) -> bool:
        """Whether it runs a command that the config no longer has."""
        return self.pool.spec is not self.spec

    @property
    def asleep(self) -> bool:
        return any(instance.asleep for instance in self.pool.instances)

    def reconfigure(self, spec: ModelSpec) -> None:
        """Take on new settings. Running engines get them only if their process would be alike."""
        if spec.process_settings != self.spec.process_settings:
            self.load_time = None
            self.wake_time = None
            self.may_share_context = True
        self.spec = spec
        if not self._started or self.pool.spec.process_settings == spec.process_settings:
            self.pool.spec = spec
            for instance in self.pool.instances:
                instance.reconfigure(spec)

    def note_new_state(self) -> None:
        """Restart the model's clocks after a change of state, and end its run if it stopped."""
        self.state_since = monotonic()
        self.keep_alive = None
        if self.state is READY:
            self.last_used = self.state_since
            self.last_wanted = self.state_since
        elif self.state is STOPPED:
            self.run_ended.set()
            self.run_ended = asyncio.Event()

    async def start(self, sites: Sequence[LaunchSite]) -> None:
        """Wake it if it sleeps, else start it. Raises `StartError`, and then `stop` must follow."""
        began = monotonic()
        self._started = True
        self.pool.cold_start = None
        await self.pool.start(sites)
        self.may_share_context = any(instance.room.shared_context for instance in self.pool.ready)
        if self.pool.cold_start is None:
            self.wake_time = monotonic() - began
        else:
            self.load_time = self.pool.cold_start

    async def sleep(self) -> None:
        """Put its engines to sleep. Unless it is then `asleep`, `stop` must follow."""
        await self.pool.sleep()

    async def stop(self, *, kill: bool = False) -> None:
        """Stop its engines, and make a new pool with the present settings for its next start."""
        try:
            await self.pool.stop(kill=kill)
        finally:
            self.pool = self._new_pool(self.spec)
            self._started = False

    def lend(
        self,
        req: HandlerReq,
        response: RecordingSink,
        prefix: Prefix | None,
        avoid: Instance | None,
    ) -> Instance:
        """Give a request a ready engine, if possible not `avoid`. `take_back` must follow."""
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
        """Give the seconds for which the model is still kept for its last live client.

        That is `quiet` after the client's last request, or more: a person who paused for long
        between two messages may well do so again.
        """
        if not quiet:
            return 0
        reserved_until = self._last_live + max(quiet, 2 * self._longest_pause)
        return max(reserved_until - monotonic(), 0)

    def saw_live_request(self, arrival: float) -> None:
        """Learn how long its clients pause, from a live request that has just ended."""
        pause = arrival - self._last_live
        self._last_live = self.last_used
        if pause >= _PAUSE_THAT_ENDS_A_VISIT:
            self._longest_pause = 0
        elif pause > 0:
            self._longest_pause = max(pause, self._longest_pause * 0.75)

    def take_back(self, instance: Instance, req: HandlerReq, response: RecordingSink) -> None:
        """Note that a request is done with the engine that `lend` gave it."""
        instance.room.leave(req)
        instance.responses.remove(response)
        self.in_flight -= 1
        if not self.in_flight and self.state is READY:
            self._timeline.mark(self.id, "idle")
        self.last_used = monotonic()
        if req.priority > BACKGROUND:
            self.last_wanted = self.last_used
