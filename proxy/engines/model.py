"""A model's life: its state, and the engine that serves it.

    stopped -> starting -> ready -> stopping -> stopped

A state changes at once, when the change is decided; the slow work follows. So the scheduler never
sees a model as ready that is about to stop.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from proxy.config import ModelSpec
from proxy.engines.instance import Instance
from proxy.engines.launch import Launcher
from schedulers import ModelState

STOPPED, STARTING = ModelState.STOPPED, ModelState.STARTING
READY, STOPPING = ModelState.READY, ModelState.STOPPING

TRANSITIONS = {
    STOPPED: {STARTING},
    STARTING: {READY, STOPPING},
    READY: {STOPPING},
    STOPPING: {STOPPED},
}


@dataclass(frozen=True)
class Surroundings:
    """What every model needs from outside."""

    launcher: Launcher
    on_output: Callable[[str, bytes], None]
    on_crash: Callable[["Model", str], None]


class Model:
    def __init__(self, spec: ModelSpec, surroundings: Surroundings) -> None:
        self.id = spec.id
        self.spec = spec
        self.state = STOPPED
        self.in_flight = 0
        self.last_used = monotonic()
        self.load_time: float | None = None
        self.instances: list[Instance] = []
        self._surroundings = surroundings

    @property
    def capacity(self) -> float:
        return self.spec.settings.concurrency_limit or math.inf

    @property
    def outdated(self) -> bool:
        """Whether it runs a command that the config no longer has."""
        return any(instance.spec.process != self.spec.process for instance in self.instances)

    def reconfigure(self, spec: ModelSpec) -> None:
        self.spec = spec
        for instance in self.instances:
            if instance.ready:
                instance.upstream.timeouts = spec.settings.timeouts

    def move_to(self, state: ModelState) -> None:
        assert state in TRANSITIONS[self.state], f"{self.id}: {self.state} -> {state}"
        self.state = state
        if state is READY:
            self.last_used = monotonic()

    async def start(self) -> None:
        """Raises `StartError`, after which `stop` must follow."""
        began, around = monotonic(), self._surroundings
        instance = Instance(
            self.spec,
            around.launcher,
            lambda data: around.on_output(self.id, data),
            lambda _, cause: around.on_crash(self, cause),
        )
        self.instances = [instance]
        await instance.start()
        self.load_time = monotonic() - began

    async def stop(self) -> None:
        for instance in self.instances:
            await instance.stop(self.spec)
        self.instances = []

    def choose(self) -> Instance:
        return self.instances[0]

    def lend(self) -> Instance:
        instance = self.choose()
        instance.in_flight += 1
        self.in_flight += 1
        return instance

    def take_back(self, instance: Instance) -> None:
        instance.in_flight -= 1
        self.in_flight -= 1
        self.last_used = monotonic()
