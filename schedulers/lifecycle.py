"""A model's life: every phase that it can be in, and every way from one to the next.

Theory of operation
-------------------

A model is in one phase, and only `Lifecycle.apply` changes that, by the table below. An event that
the table lacks is a bug, and raises.

Most events are decisions, and the phase changes the moment that one is made. The slow work follows,
and its end is an event too. So the scheduler never sees a model as ready that is about to stop.

    decided by the scheduler      SWAP, DRAIN, RESUME
    decided through Effects.stop  YIELD, STOP
    reported when work is done    SWAP_DONE, SLEPT, GONE

Users and plug-ins see a coarser `ModelState`, which each phase names. Metrics and the timeline
observe the transitions, and cause none.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from schedulers.contract import ModelState
from schedulers.stop_reasons import allows_sleep


class Phase(Enum):
    """Where a model is in its life. Each has the state that users see, and a description."""

    STOPPED = ModelState.STOPPED, "has no process"
    LOADING = ModelState.STARTING, "waits for its room, or starts, or wakes"
    LOADING_TO_DRAIN = ModelState.STARTING, "loads, and will then drain"
    CLEARING = ModelState.READY, "is up, but waits for models that may not run beside it to go"
    CLEARING_TO_DRAIN = ModelState.READY, "clears, and will then drain"
    READY = ModelState.READY, "takes requests"
    DRAINING = ModelState.READY, "takes no new requests, and stops after the last"
    YIELDING = ModelState.STOPPING, "gives up its memory, by falling asleep if it can"
    STOPPING = ModelState.STOPPING, "stops for good"
    SLEEPING = ModelState.SLEEPING, "has a process, which holds little memory"
    STOPPING_ASLEEP = ModelState.STOPPING, "stops for good, and holds only what a sleeper does"

    def __init__(self, state: ModelState, description: str) -> None:
        self.state = state


class Event(Enum):
    """What moves a model from one phase to the next."""

    SWAP = auto()
    SWAP_DONE = auto()
    DRAIN = auto()
    RESUME = auto()
    YIELD = auto()
    STOP = auto()
    SLEPT = auto()
    GONE = auto()


TRANSITIONS: dict[Phase, dict[Event, Phase]] = {
    Phase.STOPPED: {
        Event.SWAP: Phase.LOADING,
        Event.DRAIN: Phase.STOPPED,
        Event.YIELD: Phase.STOPPED,
        Event.STOP: Phase.STOPPED,
    },
    Phase.LOADING: {
        Event.SWAP_DONE: Phase.READY,
        Event.DRAIN: Phase.LOADING_TO_DRAIN,
        Event.YIELD: Phase.STOPPING,
        Event.STOP: Phase.STOPPING,
    },
    Phase.LOADING_TO_DRAIN: {
        Event.SWAP_DONE: Phase.DRAINING,
        Event.DRAIN: Phase.LOADING_TO_DRAIN,
        Event.RESUME: Phase.LOADING,
        Event.YIELD: Phase.STOPPING,
        Event.STOP: Phase.STOPPING,
    },
    Phase.CLEARING: {
        Event.SWAP_DONE: Phase.READY,
        Event.DRAIN: Phase.CLEARING_TO_DRAIN,
        Event.YIELD: Phase.YIELDING,
        Event.STOP: Phase.STOPPING,
    },
    Phase.CLEARING_TO_DRAIN: {
        Event.SWAP_DONE: Phase.DRAINING,
        Event.DRAIN: Phase.CLEARING_TO_DRAIN,
        Event.RESUME: Phase.CLEARING,
        Event.YIELD: Phase.STOPPING,
        Event.STOP: Phase.STOPPING,
    },
    Phase.READY: {
        Event.SWAP: Phase.CLEARING,
        Event.DRAIN: Phase.DRAINING,
        Event.YIELD: Phase.YIELDING,
        Event.STOP: Phase.STOPPING,
    },
    Phase.DRAINING: {
        Event.SWAP: Phase.CLEARING_TO_DRAIN,
        Event.DRAIN: Phase.DRAINING,
        Event.RESUME: Phase.READY,
        Event.YIELD: Phase.STOPPING,
        Event.STOP: Phase.STOPPING,
    },
    Phase.YIELDING: {
        Event.DRAIN: Phase.STOPPING,
        Event.YIELD: Phase.YIELDING,
        Event.STOP: Phase.STOPPING,
        Event.SLEPT: Phase.SLEEPING,
        Event.GONE: Phase.STOPPED,
    },
    Phase.STOPPING: {
        Event.DRAIN: Phase.STOPPING,
        Event.YIELD: Phase.STOPPING,
        Event.STOP: Phase.STOPPING,
        Event.GONE: Phase.STOPPED,
    },
    Phase.SLEEPING: {
        Event.SWAP: Phase.LOADING,
        Event.YIELD: Phase.STOPPING_ASLEEP,
        Event.STOP: Phase.STOPPING_ASLEEP,
    },
    Phase.STOPPING_ASLEEP: {
        Event.YIELD: Phase.STOPPING_ASLEEP,
        Event.STOP: Phase.STOPPING_ASLEEP,
        Event.GONE: Phase.STOPPED,
    },
}

_TO_DRAIN = (Phase.LOADING_TO_DRAIN, Phase.CLEARING_TO_DRAIN)
_SWAPPING = (Phase.LOADING, Phase.CLEARING, *_TO_DRAIN)
_DRAINING = (Phase.DRAINING, *_TO_DRAIN)


@dataclass
class Swap:
    """A swap that is under way."""

    began: float
    awaited: set[str]
    """The models that it evicted and that have not stopped yet."""
    is_cold: bool = True
    """Its model has no process yet. Calling off a wake would throw a sleeping engine away."""
    has_lost_a_client: bool = False
    """A client who waited for this load has hung up, and may ask again."""


class Transition(NamedTuple):
    """One event that has been applied to a model, as observers are told of it."""

    model: str
    event: Event
    reason: str
    new_state: ModelState | None
    """The model's new state, or None if that is as it was."""


@dataclass
class Lifecycle:
    """Holds every model's phase, and changes it by the table of transitions."""

    swaps: dict[str, Swap]
    """The swap of each model that loads or clears."""
    drain_reasons: dict[str, str]
    """The reason of each model that drains, or will."""
    phases: dict[str, Phase] = field(default_factory=dict)
    """The phase of each model that is not stopped."""
    observers: list[Callable[[Transition], None]] = field(default_factory=list)

    def phase(self, model: str) -> Phase:
        return self.phases.get(model, Phase.STOPPED)

    def state(self, model: str) -> ModelState:
        if model in self.phases:
            return self.phases[model].state
        return ModelState.STOPPED

    def apply(self, model: str, event: Event, reason: str = "", swap: Swap | None = None) -> None:
        """Move a model to the phase that the table gives for `event`, and tell the observers."""
        before = self.phase(model)
        after = TRANSITIONS[before].get(event)
        assert after, f"{model} cannot take {event.name} while {before.name}"
        if swap:
            self.swaps[model] = swap
        if event is Event.DRAIN:
            self.drain_reasons[model] = reason
        self._enter(model, after)
        new_state = None if after.state is before.state else after.state
        for observer in self.observers:
            observer(Transition(model, event, reason, new_state))

    def stop(self, model: str, reason: str) -> bool:
        """Decide that a model stops. True if this began a stop, which the caller must carry out."""
        before = self.state(model)
        event = Event.YIELD if allows_sleep(reason) else Event.STOP
        self.apply(model, event, reason)
        return self.state(model) is not before

    def follow(self, model: str, state: ModelState) -> None:
        """Put a model into the phase that matches `state`, if it is in another state.

        An `Effects` may keep states of its own rather than apply events, and is then believed.
        """
        if self.state(model) is state:
            return
        if state is ModelState.STARTING:
            self._enter(model, Phase.LOADING)
        else:
            self._enter(model, Phase[state.name])

    def validate(self) -> None:
        """Raise `AssertionError` unless the swaps and the drain reasons match the phases."""
        for details, phases in (self.swaps, _SWAPPING), (self.drain_reasons, _DRAINING):
            models = {model for model, phase in self.phases.items() if phase in phases}
            assert details.keys() == models, f"{sorted(details)} are not those in {phases}"

    def _enter(self, model: str, phase: Phase) -> None:
        """Set a model's phase, and drop its swap and its drain reason if the phase has none."""
        self.phases[model] = phase
        if phase is Phase.STOPPED:
            del self.phases[model]
        if phase not in _SWAPPING:
            self.swaps.pop(model, None)
        if phase not in _DRAINING:
            self.drain_reasons.pop(model, None)
