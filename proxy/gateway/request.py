"""A request for a model, from its arrival to its last byte, apart from any connection."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from proxy.config.schema import ApiKey
from proxy.engines.relay.messages import Header, Outbound, Sink
from proxy.gateway.body import Body
from proxy.router.ticket import Ticket, TicketKind

NO_BODY = Body()


@dataclass(eq=False, slots=True, init=False, repr=False, kw_only=True)
class Request(Ticket):
    """What a client sent, and what more than one part of the gateway must know of its progress.

    Its `model` is the id of its target, once the gateway has chosen one.
    """

    # What was sent, and by whom.
    name: str
    """This is the model as the client called it."""
    route: str
    """This is one of our own route names, so it is safe as a metric's label."""
    method: str
    path: str
    """This is the path and query to ask the engine for."""
    headers: Sequence[Header]
    body: Body
    key: ApiKey | None
    host: str | None
    """If set, this goes into the Host header in place of the engine's own address."""
    address: str
    session: str
    """The client's address and session are only ever shown."""

    # How it is getting on.
    id: int
    task: asyncio.Task[object] | None
    received: float
    """This stays, whereas `arrival` counts for the queue and begins anew with each target."""
    has_fallback: bool
    """Its selector has another target, should this one be down."""
    has_pieces: bool
    """Its inputs have begun to leave in other requests, because it is merged or spread."""
    follows_restore: bool
    """Its engine has just restored a saved prompt, so it is a hit or a miss of the prompt cache."""
    changes: str
    """This says what was changed so that its engine could take it."""

    # How it ended.
    ended: float
    failure: str
    """This is what its client was told instead of an answer."""

    def __init__(
        self,
        kind: TicketKind,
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
        self.has_pieces = False
        self.follows_restore = False
        self.changes = ""
        self.ended = 0.0
        self.failure = ""

    def as_sent(self) -> Outbound:
        """Give the message for an engine exactly as the client sent it, with no filter applied."""
        return Outbound(self.method, self.path, self.headers, self.body.data, self.host)

    def piece(self, body: Body, sink: Sink, wholes: Sequence["Request"]) -> "Request":
        """Make a request like this one, whose body carries some of the inputs of `wholes`."""
        piece = Request(
            TicketKind.PIECE,
            self.name,
            self.route,
            self.method,
            self.path,
            self.headers,
            body,
            self.key,
            self.client,
        )
        piece.model = self.model
        piece.priority = self.priority
        piece.session = self.session
        piece.wholes = wholes
        piece.response.sink = sink
        # A request's first piece stands for it in the queue, so only that one can time out.
        piece.patient = any(whole.patient or whole.has_pieces for whole in wholes)
        for whole in wholes:
            whole.has_pieces = True
        return piece
