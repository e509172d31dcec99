"""What Ollama's inference routes share: a request through the gateway, and `keep_alive`."""

import asyncio
import math

from proxy.backends import Abilities, Backend
from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.errors import Failure, ModelNotFound
from proxy.engines.model import READY
from proxy.engines.relay.messages import Collector, Sink
from proxy.gateway.body import JsonBody
from proxy.gateway.dialects.ollama.requests import CommonFields, parse
from proxy.gateway.dialects.refusals import Overflow, Refusal
from proxy.gateway.filters import Binding
from proxy.gateway.names import likely_target, targets_of
from proxy.gateway.request import Request
from proxy.machine import offload
from proxy.router import TicketKind
from proxy.server.api.openai.inference import headers_for_json
from proxy.server.http.bodies import read_body
from proxy.server.http.context import Context
from proxy.server.http.server import may_administer

_AT_ONCE = 1e-9
"""This `ttl` unloads a model as soon as it is idle, since one of 0 would keep it for ever."""
_WAIT_FOR_AN_UNLOAD = 10.0
_ROOM_FOR_THE_ANSWER = 0.8


class TooLong(Failure):
    """The engine refused an input as too long for its context."""

    def __init__(self, message: str, overflow: Overflow) -> None:
        super().__init__(400, "too_long", message)
        fitting = overflow.limit / overflow.tokens if overflow.limit else 1
        self.share = _ROOM_FOR_THE_ANSWER * fitting
        """This share of the input would fit."""


async def read_common_fields(context: Context) -> CommonFields:
    body = await read_body(context)
    return await offload.run_on_values(parse, body, CommonFields)


class Exchange:
    """One request of a client's, which may take several requests to the engine."""

    def __init__(self, context: Context, asked: CommonFields) -> None:
        """Look the model's name up. Raises `Failure` if it is unknown, or not for this key."""
        self.began = monotonic()
        self.name = context.configured_name(asked.wanted)
        self.ttl = asked.ttl
        self._context = context
        self._waited = 0.0
        try:
            self._destination = context.services.gateway.names.find(self.name, context.key)
        except Failure as failure:
            context.services.metrics.requests["", context.route, failure.status] += 1
            if isinstance(failure, ModelNotFound):  # Ollama's clients look for these words.
                message = f"model '{asked.wanted[:200]}' not found: {failure.cause}"
                raise Failure(failure.status, failure.code, message, failure.blame) from None
            raise

    @property
    def spec(self) -> ModelSpec | None:
        """The spec of the model that is likely to answer, or None if that is a peer's."""
        target = likely_target(self._destination, self.name, self._context.key)
        return self._context.services.router.config.models.get(target.id)

    @property
    def backend(self) -> type[Backend]:
        """The kind of engine that is likely to answer. Of a peer's, nothing special is assumed."""
        spec = self.spec
        return type(spec.backend) if spec else Backend

    @property
    def abilities(self) -> Abilities:
        """What the model that is likely to answer can do. Of a peer's, nothing is known."""
        spec = self.spec
        return self._context.services.capabilities.of(spec.id) if spec else Abilities()

    def durations(self) -> dict[str, int]:
        """Return Ollama's fields for the time taken so far, and for the part spent waiting."""
        return {
            "total_duration": nanoseconds(monotonic() - self.began),
            "load_duration": nanoseconds(self._waited),
        }

    async def send(self, path: str, body: bytes, sink: Sink, *, streams: bool = False) -> Request:
        """Send `body` through the gateway to `path` at the engine, and its response to `sink`."""
        context = self._context
        message = JsonBody(body, self.name, streams)
        request = context.new_request(
            TicketKind.LIVE, self.name, path, headers_for_json(context), message
        )
        request.response.sink = sink
        try:
            await context.services.gateway.forward(request)
        finally:
            self._after_request(request)
        return request

    async def load_or_unload(self) -> str:
        """Serve a request with no input, which unloads if `keep_alive` is 0. Say which it did."""
        if self.ttl == 0:
            await self._unload()
            return "unload"
        await self._load()
        return "load"

    async def _load(self) -> None:
        """Load the model, in its turn as for any request. A peer loads by itself."""
        context = self._context
        router = context.services.router

        async def deliver(request: Request, binding: Binding) -> None:
            if binding.target.id in router.models:
                await router.load(request)
            request.response.status = 200

        request = context.new_request(TicketKind.LIVE, self.name, "/", (), JsonBody(b"", self.name))
        await context.services.gateway.forward(request, deliver=deliver)
        self._after_request(request)

    async def _unload(self) -> None:
        """Unload the name's models once their running requests finish, but do not wait long."""
        if not may_administer(self._context):
            message = "only an admin key may unload, and no other site's page"
            raise Failure(403, "not_admin", message)
        services = self._context.services
        targets = targets_of(self._destination)
        models = [target.id for target in targets if target.id in services.router.models]
        unloading = services.background.spawn(services.router.unload(models, drain=True))
        await asyncio.wait([unloading], timeout=_WAIT_FOR_AN_UNLOAD)

    def _after_request(self, request: Request) -> None:
        """Count the time that a request waited, and apply an admin's `keep_alive` to its model."""
        if not request.granted:
            return
        self._waited += request.granted - request.received
        model = self._context.services.router.models.get(request.model)
        if self.ttl is None or not model or model.state is not READY:
            return
        if may_administer(self._context):
            model.keep_alive = 0 if self.ttl == math.inf else max(self.ttl, _AT_ONCE)


def raise_for_refusal(answer: Collector) -> None:
    """Raise `TooLong` or another `Failure` unless the engine answered 200."""
    status = answer.head.status
    if status == 200:
        return
    refusal = Refusal(status, bytes(answer.body))
    if overflow := refusal.overflow:
        raise TooLong(refusal.cause, overflow)
    raise refusal.failure(for_anthropic=False)


def nanoseconds(seconds: float) -> int:
    """Convert a duration, and never to 0, since clients divide by it."""
    return max(round(seconds * 1e9), 1)
