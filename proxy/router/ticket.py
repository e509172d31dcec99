"""What the router knows of a request: its place with the scheduler, and the engine that it gets."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from proxy.core.clock import monotonic
from proxy.engines.instance import Instance
from proxy.engines.prefix import Prefix
from proxy.engines.relay.recording import RecordingSink
from schedulers import BACKGROUND, HandlerReq, Refusal


class TicketKind(Enum):
    """Who wants a model, which decides what the scheduler may do for them."""

    LIVE = auto()
    """A client waits for its answer."""
    PASSIVE = auto()
    """It neither loads a model, nor holds it, nor keeps it alive."""
    IF_LOADED = auto()
    """A client waits for its answer, but wants no swap for it."""
    EXPLICIT = auto()
    """An operator asked for this load."""
    PRELOAD = auto()
    """A hook asked for this load."""
    BACKGROUND = auto()
    """Nobody waits for it, so it yields to every live request."""
    PIECE = auto()
    """It carries some inputs of embedding requests that have been admitted already."""


# Every request is compared with these, and in Python 3.11 looking a member up is slow.
LIVE = TicketKind.LIVE
PASSIVE = TicketKind.PASSIVE
PRELOAD = TicketKind.PRELOAD
IF_LOADED = TicketKind.IF_LOADED


@dataclass(eq=False, slots=True, init=False, repr=False, kw_only=True)
class Ticket(HandlerReq):
    """One wish for a model's engine, from the queue until that engine is given back."""

    kind: TicketKind
    answer: asyncio.Future[Instance | Refusal] | None
    """Where it waits. A ticket that is served at once needs none."""
    instance: Instance | None
    """The engine that it was last given."""
    lent: Instance | None
    """The engine that it holds now, which is None again once it is released."""
    prefix: Prefix | None
    """How its prompt begins, which decides between a model's instances."""
    response: RecordingSink
    """Where the engine's response is written."""
    wholes: Sequence["Ticket"]
    """For a piece, these are the requests whose inputs it carries."""

    def __init__(self, kind: TicketKind, client: str = "") -> None:
        HandlerReq.__init__(self, "", monotonic(), None, 0, client)
        self.kind = kind
        self.instance = None
        self.lent = None
        self.prefix = None
        self.response = RecordingSink()
        self.wholes = ()
        if kind is IF_LOADED:
            self.may_swap = False
        elif kind is not LIVE:
            self.exempt = True
            self.explicit = kind is TicketKind.EXPLICIT
            self.patient = kind in (TicketKind.EXPLICIT, PRELOAD)
            if kind is TicketKind.BACKGROUND:
                self.priority = BACKGROUND

    @property
    def is_background(self) -> bool:
        return self.priority <= BACKGROUND

    def future(self) -> asyncio.Future[Instance | Refusal]:
        """Give the future that the scheduler's decision will complete, creating it if need be."""
        if self.answer is None:
            self.answer = asyncio.get_running_loop().create_future()
        return self.answer

    def mark_granted(self, now: float) -> None:
        """Note when it was let through, also for the requests whose inputs it carries."""
        self.granted = now
        for whole in self.wholes:
            whole.mark_granted(whole.granted or now)
