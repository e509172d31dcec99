"""The path of every request for a model: its name, its filters, its target, its metrics."""

import asyncio
from collections.abc import Awaitable, Callable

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
from proxy.gateway.names import Destination, Names, not_allowed
from proxy.gateway.open_requests import OpenRequests
from proxy.gateway.recorder import Recorder
from proxy.gateway.request import Request
from proxy.gateway.selectors import BoundSelector
from proxy.gateway.targets import Targets
from proxy.router import Router, TicketKind
from proxy.telemetry.activity import Activity
from proxy.telemetry.metrics import Metrics

_POLL_INTERVAL = 0.02
_EMBEDDINGS_PATH = "/v1/embeddings"

Delivery = Callable[[Request, Binding], Awaitable[None]]
"""A delivery does the last step for a request, once its target is known."""
Bridge = Callable[[Tunnel], Awaitable[int]]
"""A bridge joins a client's WebSocket to a tunnel, and returns the status that the client got."""


class Gateway:
    """Takes each request from the name that it gives to a target, and records how it ended."""

    config: Config
    """This is set by `configure`."""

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

    async def shut_down(self, skip_draining: asyncio.Event) -> None:
        """Let requests finish, until `shutdownTimeout` or `skip_draining`, and then stop all."""
        requests = self.open_requests.by_id.values()
        targets = self.targets.every()
        self.open_requests.close()
        deadline = monotonic() + self.config.settings.shutdown_timeout

        async def wait_while(is_busy: Callable[[], bool]) -> None:
            while is_busy() and monotonic() < deadline and not skip_draining.is_set():
                await asyncio.sleep(_POLL_INTERVAL)

        # A request that goes in pieces may send more of them, which a draining target would refuse.
        await wait_while(lambda: any(request.has_pieces for request in requests))
        for target in targets:
            target.drain()
        await wait_while(lambda: any(target.load for target in targets))
        await self.targets.stop()

    async def close(self) -> None:
        """After `shut_down`, end the tasks that merge embeddings, and count the last requests."""
        await self.mergers.close()
        self.recorder.flush()

    async def forward(
        self,
        request: Request,
        destination: Destination | None = None,
        deliver: Delivery | None = None,
    ) -> None:
        """Send a request to its target. Raises `Failure` unless its response got a whole answer.

        `destination` takes the place of looking its name up, and `deliver` that of sending it.
        """
        try:
            self.open_requests.enter(request)
            if self.recorder.captures.capacity:
                self.recorder.start_capture(request)
            destination = destination or self.names.find(request.name, request.key)
            deliver = deliver or self._send
            if isinstance(destination, BoundSelector):
                await self._send_by_selector(request, destination, deliver)
            else:
                self.open_requests.assign(request, destination.target)
                await deliver(request, destination)
        except (Failure, ConnectionError, asyncio.CancelledError) as error:
            raise self._note_error(request, without_frames(error)) from None
        finally:
            self.open_requests.leave(request)
            self.recorder.add(request)

    async def load(self, request: Request) -> None:
        """Load a model for an operator. The load queues, shows and is cancelled like a request."""

        def load_only(request: Request, _: Binding) -> Awaitable[None]:
            return self._router.load(request)

        target = self.targets.managed[request.name]
        await self.forward(request, Binding(target, engine_name="", edits=[]), load_only)

    async def open_websocket(self, request: Request, bridge: Bridge) -> None:
        """Open a tunnel to the request's target, and keep it for as long as `bridge` runs."""

        async def run_bridge(request: Request, binding: Binding) -> None:
            async with binding.target.tunnel(request, request.as_sent()) as tunnel:
                request.response.status = await bridge(tunnel)

        await self.forward(request, deliver=run_bridge)

    def _send(self, request: Request, binding: Binding) -> Awaitable[None]:
        """Send a request to a binding's target, directly if it needs no rewriting or merging."""
        if binding.leaves_unchanged(request) and not binding.target.batching:
            return binding.target.send(request, request.as_sent(), binding)
        return self._prepare_and_send(request, binding)

    async def _prepare_and_send(self, request: Request, binding: Binding) -> None:
        """Apply the filters, and send the request alone or merged with other embedding requests."""
        target = binding.target
        if binding.leaves_unchanged(request):
            outbound = request.as_sent()
        else:
            outbound = await binding.rewrite(request)
        if target.batching and _may_be_merged(request):
            body = replace(request.body, data=outbound.body)
            if inputs := await body.inputs(target.batching.max_queue):
                with self._router.reserved(request, [target.id]):
                    return await self.mergers.embed(binding, request, outbound, inputs)
        return await target.send(request, outbound, binding)

    async def _send_by_selector(
        self, request: Request, selector: BoundSelector, deliver: Delivery
    ) -> None:
        """Deliver a request to the selector's best target, or to the next while those are down."""
        if selector.by_inputs and _may_go_in_pieces(request):
            inputs = await request.body.inputs(spreading.MOST_INPUTS)
            if inputs:
                return await self._spread(request, selector, inputs)
        size = await request.body.tokens() if selector.by_tokens else 1
        candidates = selector.open_to(request.key, size)
        failures: list[Failure] = []
        while candidates:
            candidate = selector.pick(candidates)
            candidates.remove(candidate)
            self.open_requests.assign(request, candidate.target)
            request.has_fallback = bool(candidates)
            try:
                return await deliver(request, candidate.binding)
            except Failure as failure:
                if request.response.status or not candidate.target.was_down_for(failure):
                    raise
                failures.append(without_frames(failure))
                request.arrival = monotonic()
                request.has_pieces = False
                request.changes = ""
        if not failures:
            raise not_allowed(request.name)
        # A passing failure is preferred: while one target may yet come back, so may the selector.
        raise min(failures, key=lambda failure: failure.blame is Blame.PERMANENT)

    async def _spread(self, request: Request, selector: BoundSelector, inputs: Inputs) -> None:
        """Answer an embedding request in pieces, each of a size that one of the targets takes."""

        async def send_piece(binding: Binding, data: bytes, has_fallback: bool) -> Collector:
            answer = Collector()
            piece = request.piece(replace(request.body, data=data), answer, [request])
            piece.has_fallback = has_fallback
            await self.forward(piece, binding)
            return answer

        spread = spreading.Spread(inputs, selector.open_to(request.key), send_piece)
        if not spread.is_possible:
            raise not_allowed(request.name)
        with self._router.reserved(request, spread.target_ids):
            await spread.answer(request)

    def _note_error(self, request: Request, error: BaseException) -> BaseException:
        """Record on a request how it failed, and return the error that its sender should get."""
        failure: Failure | None
        if isinstance(error, Failure):
            failure = error
        else:
            failure = self.open_requests.failure_behind_cancellation(request)
        if failure is None:
            request.response.client_left()
            return error
        request.response.status = failure.status
        request.failure = failure.message
        return failure


def _may_go_in_pieces(request: Request) -> bool:
    """Whether it is an embedding request whose inputs may travel in requests of our own."""
    return (
        request.path.partition("?")[0] == _EMBEDDINGS_PATH
        and request.kind is not TicketKind.IF_LOADED
    )


def _may_be_merged(request: Request) -> bool:
    # A job's lines would take up the room that the merger has for live requests.
    return _may_go_in_pieces(request) and not request.is_background and not request.body.is_big
