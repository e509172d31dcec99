"""A request for a model, from its arrival to its last byte, apart from any connection."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from proxy.config.schema import ApiKey
from proxy.core.clock import monotonic
from proxy.core.errors import Failure
from proxy.engines.instance import Instance
from proxy.engines.prompts import Conversation
from proxy.engines.relay.messages import Header, Outbound, Sink
from proxy.engines.relay.recording import RecordingSink
from proxy.gateway.body import Body
from schedulers import BACKGROUND, HandlerReq, Refusal

NO_BODY = Body()


class Kind(Enum):
    LIVE = auto()
    """A client waits for its answer."""
    PASSIVE = auto()
    """It neither loads a model, nor holds it, nor keeps it alive."""
    IF_LOADED = auto()
    """A live request that must cause no swap."""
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


@dataclass(eq=False, slots=True, init=False, repr=False, kw_only=True)
class Request(HandlerReq):
    """Its `model` is the id of its target, once the gateway has chosen one."""

    kind: Kind
    name: str
    """The model, as the client called it."""
    route: str
    """One of our own route names, so it is safe as a label."""
    method: str
    path: str
    """For the engine."""
    headers: Sequence[Header]
    body: Body
    key: ApiKey | None
    host: str | None
    """For the Host header, in place of the engine's own address."""
    address: str
    session: str
    """This and `address` are its client's, and are only shown."""
    conversation: Conversation | None

    id: int
    task: asyncio.Task[object] | None
    received: float
    """`arrival` counts for the queue, and begins anew with each target."""
    answer: asyncio.Future[Instance | Refusal] | None
    """Only a request that is not served at once needs one."""
    instance: Instance | None
    """The engine that it was last given."""
    lent: Instance | None
    """That engine, until it is released."""
    has_fallback: bool
    """Its selector has another target, should this one be down."""
    follows_restore: bool

    wholes: Sequence["Request"]
    """Of a piece: the requests whose inputs it carries."""
    has_pieces: bool
    is_spread: bool
    """Its pieces are counted in its place."""

    response: RecordingSink
    ended: float
    ended_by: Failure | None
    """Why its task was cancelled, unless its client left."""
    failure: str
    """What its client was told instead of an answer."""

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
        HandlerReq.__init__(self, "", monotonic(), None, 0, client)
        self.kind, self.name, self.route = kind, name, route
        self.method, self.path, self.headers = method, path, headers
        self.body, self.key, self.response = body, key, RecordingSink()
        self.id, self.received, self.ended, self.wholes = 0, self.arrival, 0.0, ()
        self.address = self.session = self.failure = ""
        self.host = self.conversation = self.task = self.instance = self.lent = self.ended_by = None
        self.has_fallback = self.follows_restore = self.has_pieces = self.is_spread = False
        if kind is IF_LOADED:
            self.may_swap = False
        elif kind is not LIVE:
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

    def future(self) -> asyncio.Future[Instance | Refusal]:
        self.answer = self.answer or asyncio.get_running_loop().create_future()
        return self.answer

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
        piece.model, piece.priority, piece.session = self.model, self.priority, self.session
        # A request's first piece stands for it in the queue, so only that one can time out.
        piece.patient = any(whole.patient or whole.has_pieces for whole in wholes)
        for whole in wholes:
            whole.has_pieces = True
        piece.wholes, piece.response.sink = wholes, sink
        return piece
