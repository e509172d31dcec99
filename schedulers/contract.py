"""The words that a scheduler and the world exchange."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple, Protocol

from swappers import Running

BACKGROUND = -(2**63)
"""The priority of work that nobody waits for. It closes no gate and evicts no reserved model."""


class ModelState(StrEnum):
    """A model's state, as users and plug-ins see it."""

    STOPPED = "stopped"
    STARTING = "starting"
    READY = "ready"
    STOPPING = "stopping"
    SLEEPING = "sleeping"


class Decision(StrEnum):
    """What became of a request at the moment that it arrived."""

    REJECT = "reject"
    JOIN = "join"
    """It waits for a load that was already under way."""
    SERVE = "serve"
    QUEUE = "queue"
    SWAP = "swap"
    """It has caused a swap, and waits for that."""


class RefusalKind(StrEnum):
    """Why a request is refused. The values are the error codes that clients see."""

    UNKNOWN_MODEL = "model_not_found"
    QUEUE_FULL = "queue_full"
    CLIENT_LIMIT = "client_limit"
    MODEL_LIMIT = "concurrency_limit"
    QUEUE_TIMEOUT = "queue_timeout"
    START_FAILED = "start_failed"
    BACKING_OFF = "backing_off"
    UNLOADED = "model_unloaded"
    SHUTTING_DOWN = "shutting_down"
    NOT_LOADED = "model_not_loaded"
    BUSY = "model_busy"


@dataclass(frozen=True, slots=True)
class Refusal:
    """The error that a request gets in place of an engine."""

    kind: RefusalKind
    message: str
    retry_after: float | None = None
    is_permanent: bool = False
    """Asking again will not help, until someone changes the config or the machine."""


class Size(NamedTuple):
    """How much of an engine's context a request may fill, in tokens."""

    prompt: float
    answer: float | None
    """The most tokens that it may generate, or None if the request sets no limit."""


class Answer(Protocol):
    """Where the caller waits. Only `Effects` completes it."""

    def cancelled(self) -> bool: ...


@dataclass(eq=False, slots=True)
class HandlerReq:
    """One request for a model, as a scheduler sees it."""

    model: str
    arrival: float
    answer: Answer | None = None
    priority: int = 0
    client: str = ""
    explicit: bool = False
    """An operator asked for this load, so it clears the model's back-off."""
    exempt: bool = False
    """Its sender bounds such requests itself, so the caps on a client and a model pass it over."""
    granted: float = 0.0
    """When it was let through."""
    position: int = 0
    """Its place in the queue, from 1, as of the last `Scheduler.waiting()`."""
    patient: bool = False
    """The queue's time-out passes it over, as it does a preload."""
    size: Size | None = None
    """What it may fill of the context, or None if it takes no slot, as a request for status."""
    may_swap: bool = True
    """Whether a model may be loaded or evicted for it. If not, it is refused instead."""

    @property
    def abandoned(self) -> bool:
        """Whether the caller has left. This is true earlier than `on_cancel` is called."""
        return self.answer is not None and self.answer.cancelled()


@dataclass(frozen=True)
class Settings:
    """What the config tells a scheduler. Zero means no limit, except for `max_hold`."""

    models: Collection[str]
    max_hold: float = 15.0
    max_queue: int = 1024
    queue_timeout: float = 0.0
    max_per_client: int = 0
    reject_above: Mapping[str, int] = field(default_factory=dict)
    """Models that refuse, rather than queue, beyond so many requests."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """Further keys from the config, for a scheduler of the user's own."""
    load_ahead: bool = False
    """Whether a scheduler that can may load a model which nobody has asked for yet."""
    max_queue_counts_all: bool = True
    """Whether `max_queue` also counts the requests that wait only for a loaded engine's room."""


class Effects(Protocol):
    """All that a scheduler can know and do. No call waits, and none calls the scheduler back."""

    def now(self) -> float: ...

    def set_timer(self, when: float) -> None:
        """Have `on_timer` called no later than `when`."""

    def state(self, model: str) -> ModelState: ...

    def capacity(self, model: str) -> float:
        """Tell how many requests a ready model takes at once. Without a limit, it is infinite."""

    def resident(self) -> Running:
        """Describe the models that are starting, ready or stopping."""

    def start_swap(self, model: str, evict: Collection[str]) -> None:
        """Stop `evict`, then start `model` unless it is ready. States change before this returns.

        Each evicted model reports `on_stopped`, and then the swap reports `on_swap_done`.
        """

    def stop(self, model: str, reason: str) -> None:
        """Begin to stop a model, which reports `on_stopped`. A swap to it ends without report.

        The model may be stopping or stopped already.
        """

    def grant_serve(self, req: HandlerReq) -> bool:
        """Let a request through, after which `on_serve_done` follows. False if its caller left."""

    def grant_error(self, req: HandlerReq, refusal: Refusal) -> None:
        """Tell a request's caller that it is refused."""
