"""A request for a model, from its arrival to its last byte, apart from any connection."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from proxy.config.schema import ApiKey
from proxy.core.errors import Failure
from proxy.engines.relay.messages import Header, Outbound, Sink
from proxy.gateway.body import Body
from proxy.router.ticket import Kind, Ticket
from schedulers import BACKGROUND

NO_BODY = Body()


@dataclass(eq=False, slots=True, init=False, repr=False, kw_only=True)
class Request(Ticket):
    """Its `model` is the id of its target, once the gateway has chosen one."""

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

    id: int
    task: asyncio.Task[object] | None
    received: float
    """`arrival` counts for the queue, and begins anew with each target."""
    has_fallback: bool
    """Its selector has another target, should this one be down."""
    follows_restore: bool

    has_pieces: bool
    is_spread: bool
    """Its pieces are counted in its place."""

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
        Ticket.__init__(self, kind, client)
        self.name = name
        self.route = route
        self.method = method
        self.path = path
        self.headers = headers
        self.body = body
        self.key = key
        self.host = None
        self.address = ""
        self.session = ""
        self.id = 0
        self.task = None
        self.received = self.arrival
        self.has_fallback = False
        self.follows_restore = False
        self.has_pieces = False
        self.is_spread = False
        self.ended = 0.0
        self.ended_by = None
        self.failure = ""

    def aim_at(self, model: str, priority: int) -> None:
        self.model = model
        if self.priority > BACKGROUND:
            self.priority = priority + self.key.priority if self.key else priority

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
