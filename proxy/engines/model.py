"""A model's life: its state, and the engine that serves it.

    stopped -> starting -> ready -> stopping -> stopped
                  ^                   |  ^
                  +----- sleeping <---+  |
                            +------------+

A state changes at once, when the change is decided; the slow work follows. So the scheduler never
sees a model as ready that is about to stop.
"""

import math
from collections.abc import Callable
from time import monotonic

from proxy.config import ModelSpec
from proxy.engines.instance import Instance, Workshop
from schedulers import ModelState

STOPPED, STARTING, READY = ModelState.STOPPED, ModelState.STARTING, ModelState.READY
STOPPING, SLEEPING = ModelState.STOPPING, ModelState.SLEEPING

TRANSITIONS = {
    STOPPED: {STARTING},
    STARTING: {READY, STOPPING},
    READY: {STOPPING},
    STOPPING: {STOPPED, SLEEPING},
    SLEEPING: {STARTING, STOPPING},
}


class Model:
    def __init__(
        self, spec: ModelSpec, workshop: Workshop, on_crash: Callable[["Model", str], None]
    ) -> None:
        self.id = spec.id
        self.spec = spec
        self.state = STOPPED
        self.state_since = self.last_used = monotonic()
        self.in_flight = 0
        self.load_time: float | None = None
        """Of its last start from nothing."""
        self.wake_time: float | None = None
        self.instances: list[Instance] = []
        self._workshop = workshop
        self._on_crash = on_crash

    @property
    def capacity(self) -> float:
        return self.spec.settings.concurrency_limit or math.inf

    @property
    def outdated(self) -> bool:
        """Whether it runs a command that the config no longer has."""
        return any(instance.spec.process != self.spec.process for instance in self.instances)

    @property
    def asleep(self) -> bool:
        return any(instance.asleep for instance in self.instances)

    def reconfigure(self, spec: ModelSpec) -> None:
        self.spec = spec
        for instance in self.instances:
            if instance.spec.process == spec.process:
                instance.spec = spec
                if instance.macros:
                    instance.upstream.timeouts = spec.settings.timeouts

    def move_to(self, state: ModelState) -> None:
        assert state in TRANSITIONS[self.state], f"{self.id}: {self.state} -> {state}"
        self.state, self.state_since = state, monotonic()
        if state is READY:
            self.last_used = self.state_since

    async def start(self) -> None:
        """Wake it if it sleeps, else start it. Raises `StartError`, and then `stop` must follow."""
        began = monotonic()
        if self.instances and await self.instances[0].wake():
            self.wake_time = monotonic() - began
            return
        await self.stop()
        began = monotonic()
        self.instances = [Instance(self.spec, 0, self._workshop, self._died)]
        await self.instances[0].start()
        self.load_time = monotonic() - began

    async def sleep(self) -> bool:
        """After False, `stop` must follow."""
        how = self.spec.settings.sleep
        return how is not None and await self.instances[0].sleep(how)

    async def stop(self) -> None:
        for instance in self.instances:
            await instance.stop()
        self.instances = []

    def choose(self) -> Instance:
        return self.instances[0]

    def lend(self) -> Instance:
        instance = self.choose()
        instance.in_flight += 1
        instance.used = True
        self.in_flight += 1
        return instance

    def take_back(self, instance: Instance) -> None:
        instance.in_flight -= 1
        self.in_flight -= 1
        self.last_used = monotonic()

    def _died(self, instance: Instance, cause: str) -> None:
        self._on_crash(self, cause)
