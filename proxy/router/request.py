"""A request for a model, from its arrival to its last byte, apart from any connection."""

import asyncio
from collections.abc import Sequence
from enum import Enum, auto

from proxy.body import Body
from proxy.body.prompts import Conversation
from proxy.clock import monotonic
from proxy.config.schema import ApiKey
from proxy.engines.instance import Instance
from proxy.errors import Failure
from proxy.relay.messages import Header, Outbound, Sink
from proxy.relay.recording import RecordingSink
from schedulers import BACKGROUND, HandlerReq

NO_BODY = Body()


class Kind(Enum):
    LIVE = auto()
    """A client waits for its answer."""
    PASSIVE = auto()
    """It neither loads a model, nor holds it, nor keeps it alive."""
    IF_LOADED = auto()
    """A live request that must cause no load. So it cannot wait, as a swap may come meanwhile."""
    EXPLICIT = auto()
    """An operator asked for this load."""
    PRELOAD = auto()
    """A hook asked for this load."""
    BACKGROUND = auto()
    """Nobody waits for it, so it yields to every live request."""
    PIECE = auto()
    """Some inputs of requests that have been admitted already."""


# Every request is compared with these, and in Python 3.11 looking a member up is slow.
LIVE, PASSIVE, PRELOAD, IF_LOADED = Kind.LIVE, Kind.PASSIVE, Kind.PRELOAD, Kind.IF_LOADED


class Request(HandlerReq):
    """Its `model` is the id of its target, once the gateway has chosen one."""

    answer: asyncio.Future[Instance] | None
    id = 0
    task: asyncio.Task[object] | None = None
    ended_by: Failure | None = None
    """Why its task was cancelled, unless its client left."""
    failure: str = ""
    """What its client was told instead of an answer."""
    ended = 0.0
    host: str | None = None
    """For the Host header, in place of the engine's own address."""
    address = ""
    """Its client's, which is only shown."""
    wholes: Sequence["Request"] = ()
    """Of a piece: the requests whose inputs it carries."""
    has_pieces = False
    is_spread = False
    """Its pieces are counted in its place."""
    has_fallback = False
    """Its selector has another target, should this one be down."""
    conversation: Conversation | None = None
    instance: Instance | None = None
    """The engine that it was last given."""
    follows_restore = False

    def __init__(
        self,
        kind: Kind,
        name: str,
        route: str = "",
        method: str = "POST",
        path: str = "/",
        headers: Sequence[Header] = (),
        body: Body = NO_BODY,
        key: ApiKey | None = None,
        client: str = "",
    ) -> None:
        """`name` is the model as the client called it, and `path` is for the engine.

        `route` is one of our own route names, so it is safe as a label.
        """
        HandlerReq.__init__(self, "", monotonic(), None, 0, client)
        self.kind, self.name, self.route, self.key = kind, name, route, key
        self.method, self.path, self.headers, self.body = method, path, headers, body
        self.received = self.arrival
        """`arrival` counts for the queue, and begins anew with each target."""
        self.response = RecordingSink()
        if kind is not LIVE and kind is not IF_LOADED:
            self.exempt, self.explicit = True, kind is Kind.EXPLICIT
            self.patient = kind in (Kind.EXPLICIT, PRELOAD)
            self.priority = BACKGROUND if kind is Kind.BACKGROUND else 0

    @property
    def is_background(self) -> bool:
        return self.priority <= BACKGROUND

    def aim_at(self, model: str, priority: int) -> None:
        self.model = model
        if self.priority > BACKGROUND:
            self.priority = priority + self.key.priority if self.key else priority

    def mark_granted(self, now: float) -> None:
        self.granted = now
        for whole in self.wholes:
            whole.mark_granted(whole.granted or now)

    def as_sent(self) -> Outbound:
        return Outbound(self.method, self.path, self.headers, self.body.data, self.host)

    def piece(self, body: Body, sink: Sink, wholes: Sequence["Request"]) -> "Request":
        """Like this one in all but its body."""
        message = self.method, self.path, self.headers, body
        piece = Request(Kind.PIECE, self.name, self.route, *message, self.key, self.client)
        piece.model, piece.priority = self.model, self.priority
        # A request's first piece stands for it in the queue, so only that one can time out.
        piece.patient = any(whole.patient or whole.has_pieces for whole in wholes)
        for whole in wholes:
            whole.has_pieces = True
        piece.wholes, piece.response.sink = wholes, sink
        return piece
