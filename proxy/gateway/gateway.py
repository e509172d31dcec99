"""The path of every request for a model: its name, its filters, its target, its metrics."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable

from msgspec.structs import replace

from proxy.config import Config
from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure, without_frames
from proxy.engines.relay.messages import Collector
from proxy.engines.relay.websocket import Tunnel
from proxy.gateway.body.inputs import Inputs
from proxy.gateway.embeddings import spreading
from proxy.gateway.embeddings.merger import Mergers
from proxy.gateway.filters import Binding
from proxy.gateway.names import Names, not_allowed
from proxy.gateway.open_requests import OpenRequests, cancellation
from proxy.gateway.recorder import Recorder
from proxy.gateway.request import Request
from proxy.gateway.selectors import Choice
from proxy.gateway.targets import Targets
from proxy.router import Kind, Router
from proxy.telemetry.activity import Activity
from proxy.telemetry.metrics import Metrics

_POLL = 0.02
_EMBEDDINGS = "/v1/embeddings"

Delivery = Callable[[Request, Binding], Awaitable[None]]
Bridge = Callable[[Tunnel], Awaitable[int]]
"""Returns the status that the client got."""


class Gateway:
    config: Config
    """There once `configure` has been called."""

    def __init__(self, router: Router, metrics: Metrics, activity: Activity) -> None:
        self.open_requests = OpenRequests()
        self.targets = Targets(router, self.open_requests.by_target)
        self.names = Names()
        self.mergers = Mergers(metrics)
        self.recorder = Recorder(metrics, activity)
        self._router = router

    def configure(self, config: Config) -> None:
        self.config = config
        self.targets.configure(config)
        self.names.configure(config, self.targets)
        self.recorder.configure(config.settings)
        self.open_requests.limit = config.settings.global_concurrency_limit
        self.open_requests.end_revoked(config.settings.api_keys)

    async def shut_down(self, hurry: asyncio.Event) -> None:
        """Let running requests finish, until `shutdownTimeout` or `hurry`, and stop everything."""
        requests, targets = self.open_requests.by_id.values(), self.targets.every()
        self.open_requests.close()
        deadline = monotonic() + self.config.settings.shutdown_timeout

        async def while_any(busy: Callable[[], Iterable[object]]) -> None:
            while any(busy()) and monotonic() < deadline and not hurry.is_set():
                await asyncio.sleep(_POLL)

        await while_any(lambda: (request.has_pieces for request in requests))  # They send more.
        for target in targets:
            target.drain()
        await while_any(lambda: (target.load for target in targets))
        await self.targets.stop()

    async def close(self) -> None:
        await self.mergers.close()
        self.recorder.flush()

    async def forward(
        self,
        request: Request,
        meaning: Binding | Choice | None = None,
        deliver: Delivery | None = None,
    ) -> None:
        """Raises `Failure` unless `request.response` got a whole answer.

        `meaning` takes the place of looking its name up, and `deliver` that of sending it.
        """
        try:
            self.open_requests.enter(request)
            if self.recorder.captures.capacity:
                self.recorder.capture(request)
            meaning = meaning or self.names.find(request.name, request.key)
            if isinstance(meaning, Choice):
                await self._choose(request, meaning, deliver or self._send)
            else:
                self.open_requests.aim(request, meaning.target)
                await (deliver or self._send)(request, meaning)
        except (Failure, ConnectionError, asyncio.CancelledError) as error:
            raise _noted(request, without_frames(error)) from None
        finally:
            self.open_requests.leave(request)
            self.recorder.add(request)

    async def load(self, request: Request) -> None:
        """An operator's load. It waits its turn, and shows and is cancelled, like any request."""
        target = self.targets.managed[request.name]
        await self.forward(request, Binding(target, "", []), lambda req, _: self._router.load(req))

    async def open_websocket(self, request: Request, bridge: Bridge) -> None:
        async def join(request: Request, binding: Binding) -> None:
            async with binding.target.tunnel(request, request.as_sent()) as tunnel:
                request.response.status = await bridge(tunnel)

        await self.forward(request, deliver=join)

    def _send(self, request: Request, binding: Binding) -> Awaitable[None]:
        if binding.leaves_as_it_is(request) and not binding.target.batching:
            return binding.target.send(request, request.as_sent())
        return self._prepare_and_send(request, binding)

    async def _prepare_and_send(self, request: Request, binding: Binding) -> None:
        target, as_it_is = binding.target, binding.leaves_as_it_is(request)
        outbound = request.as_sent() if as_it_is else await binding.rewritten(request)
        # A job's lines would take up the room that the merger has for live requests.
        mergeable = _may_go_in_pieces(request) and not (
            request.is_background or request.body.is_big
        )
        if target.batching and mergeable:
            body = replace(request.body, data=outbound.body)
            if inputs := await body.inputs(target.batching.max_queue):
                with self._router.reserved(request, [target.id]):
                    return await self.mergers.embed(target, request, outbound, inputs)
        return await target.send(request, outbound)

    async def _choose(self, request: Request, choice: Choice, deliver: Delivery) -> None:
        """A target that turns out to be down is passed over for the next."""
        spreads = choice.by_inputs and _may_go_in_pieces(request)
        if spreads and (inputs := await request.body.inputs(spreading.MOST_INPUTS)):
            return await self._spread(request, choice, inputs)
        size = await request.body.tokens() if choice.by_tokens else 1
        options, failures = choice.open_to(request.key, size), list[Failure]()
        while options:
            options.remove(option := choice.pick(options))
            self.open_requests.aim(request, option.target)
            request.has_fallback = bool(options)
            try:
                return await deliver(request, option.binding)
            except Failure as failure:
                if request.response.status or not option.target.excuses(failure):
                    raise
                failures.append(without_frames(failure))
                request.arrival, request.has_pieces = monotonic(), False
        # While one target may yet come back, so may the selector.
        raise min(
            failures, key=lambda f: f.blame is Blame.PERMANENT, default=not_allowed(request.name)
        )

    async def _spread(self, request: Request, choice: Choice, inputs: Inputs) -> None:
        options = choice.open_to(request.key)

        async def send(index: int, data: bytes, has_fallback: bool) -> Collector:
            answer = Collector()
            piece = request.piece(replace(request.body, data=data), answer, [request])
            piece.has_fallback, request.is_spread = has_fallback, True
            await self.forward(piece, options[index].binding)
            return answer

        ways = [spreading.Way(option.target, option.least, option.most) for option in options]
        if not (spread := spreading.Spread(inputs, ways, send)).is_possible:
            raise not_allowed(request.name)
        with self._router.reserved(request, spread.target_ids):
            await spread.answer(request)


def _noted(request: Request, error: BaseException) -> BaseException:
    """Records how the request ended, and returns the error for whoever made it."""
    failure = error if isinstance(error, Failure) else cancellation(request)
    if failure is None:
        request.response.client_left()
        return error
    request.response.status = failure.status
    request.failure = failure.message
    return failure


def _may_go_in_pieces(request: Request) -> bool:
    return request.path.partition("?")[0] == _EMBEDDINGS and request.kind is not Kind.IF_LOADED
