"""What Ollama's inference routes share: a request through the gateway, and `keep_alive`."""

import asyncio
import math
import re
from typing import TypeVar

from proxy.backends import Abilities, Backend
from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.errors import Failure, ModelNotFound
from proxy.engines.model import READY
from proxy.engines.relay.messages import Collector, Sink
from proxy.engines.relay.usage import complaint_in
from proxy.gateway.body import JsonBody
from proxy.gateway.filters import Binding
from proxy.gateway.names import likely_target, targets_of
from proxy.gateway.request import Request
from proxy.machine import offload
from proxy.router import Kind
from proxy.server.api.ollama.requests import Named, parse
from proxy.server.api.openai.inference import headers_for_json
from proxy.server.http.bodies import read_body
from proxy.server.http.context import Context
from proxy.server.http.server import may_administer

_N = TypeVar("_N", bound=Named)
_AT_ONCE = 1e-9
"""A `ttl` of 0 would be for ever."""
_WAIT_FOR_AN_UNLOAD = 10.0
_TOO_LONG = re.compile(
    r"exceeds the available context|is too large to process"
    r"|maximum context length|larger than the max context"
)
_ROOM_FOR_THE_ANSWER = 0.8


class TooLong(Failure):
    def __init__(self, message: str) -> None:
        super().__init__(400, "too_long", message)
        counts = [int(count) for count in re.findall(r"\d{2,9}", message)]
        least, most = min(counts[:2], default=0), max(counts[:2], default=0)
        self.share = _ROOM_FOR_THE_ANSWER * (least / most if least else 1)
        """How much of it would fit."""


async def read(context: Context, shape: type[_N]) -> _N:
    return await offload.run_on_values(parse, await read_body(context), shape)


class Exchange:
    """One request of a client's, which may take several of the engine's."""

    def __init__(self, context: Context, asked: Named) -> None:
        self.began = monotonic()
        self.name = context.respelled(asked.wanted)
        self.ttl = asked.ttl
        self._context = context
        self._waited = 0.0
        try:
            self._meaning = context.services.gateway.names.find(self.name, context.key)
        except Failure as failure:
            context.services.metrics.requests["", context.route, failure.status] += 1
            if isinstance(failure, ModelNotFound):  # Ollama's clients look for these words.
                message = f"model '{asked.wanted[:200]}' not found: {failure.cause}"
                raise Failure(failure.status, failure.code, message, failure.blame) from None
            raise

    @property
    def spec(self) -> ModelSpec | None:
        """Of the model that is likely to answer, unless that is a peer's."""
        target = likely_target(self._meaning, self.name, self._context.key)
        return self._context.services.router.config.models.get(target.id)

    @property
    def backend(self) -> type[Backend]:
        """The kind of engine that is likely to answer. Of a peer's, nothing special is assumed."""
        spec = self.spec
        return type(spec.backend) if spec else Backend

    @property
    def can(self) -> Abilities:
        spec = self.spec
        return self._context.services.capabilities.of(spec.id) if spec else Abilities()

    def durations(self) -> dict[str, int]:
        return {
            "total_duration": nanoseconds(monotonic() - self.began),
            "load_duration": nanoseconds(self._waited),
        }

    async def send(self, path: str, body: bytes, sink: Sink, *, streams: bool = False) -> Request:
        context, message = self._context, JsonBody(body, self.name, streams)
        request = context.new_request(
            Kind.LIVE, self.name, path, headers_for_json(context), message
        )
        request.response.sink = sink
        try:
            await context.services.gateway.forward(request)
        finally:
            self._after(request)
        return request

    async def load(self) -> None:
        """It waits its turn as a request would. A peer loads by itself."""
        context, router = self._context, self._context.services.router

        async def deliver(request: Request, binding: Binding) -> None:
            if binding.target.id in router.models:
                await router.load(request)
            request.response.status = 200

        request = context.new_request(Kind.LIVE, self.name, "/", (), JsonBody(b"", self.name))
        await context.services.gateway.forward(request, deliver=deliver)
        self._after(request)

    async def unload(self) -> None:
        """Running requests finish first, and the answer does not wait long for them."""
        if not may_administer(self._context):
            raise Failure(
                403, "not_admin", "only an admin key may unload, and no other site's page"
            )
        services = self._context.services
        models = [t.id for t in targets_of(self._meaning) if t.id in services.router.models]
        unloading = services.background.spawn(services.router.unload(models, drain=True))
        await asyncio.wait([unloading], timeout=_WAIT_FOR_AN_UNLOAD)

    def _after(self, request: Request) -> None:
        if request.granted:
            self._waited += request.granted - request.received
            model = self._context.services.router.models.get(request.model)
            if (
                self.ttl is not None
                and model
                and model.state is READY
                and may_administer(self._context)
            ):
                model.keep_alive = 0 if self.ttl == math.inf else max(self.ttl, _AT_ONCE)


def raise_for_refusal(answer: Collector) -> None:
    if (status := answer.head.status) != 200:
        message = complaint_in(bytes(answer.body))[:2000] or f"the engine answered {status}"
        if _TOO_LONG.search(message):
            raise TooLong(message)
        status = 400 if "input is not supported" in message else status  # llama.cpp says 500.
        raise Failure(
            400 if status == 501 else status if status >= 400 else 500, "engine_error", message
        )


def nanoseconds(seconds: float) -> int:
    """Clients divide by these."""
    return max(round(seconds * 1e9), 1)
