"""A model whose engines swapyard starts, on this machine or on Ray."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from proxy.engines.conversations import USES_A_SLOT
from proxy.engines.instance import Instance
from proxy.engines.model import READY, Model
from proxy.errors import Failure, not_loaded
from proxy.launchers.base import StartError
from proxy.relay.messages import (
    Broken,
    Head,
    Outbound,
    RelayError,
    Sink,
    StillLoading,
    Unanswered,
    Unreachable,
)
from proxy.relay.websocket import Tunnel
from proxy.router import Request, Router
from proxy.router.request import PASSIVE
from proxy.targets.base import Target
from schedulers import ModelState
from schedulers.backoff import Backoff

_ATTEMPTS = 3


class ManagedTarget(Target):
    def __init__(self, model: Model, router: Router) -> None:
        settings = model.spec.settings
        self.id, self.batching = model.id, settings.batching
        self.instances, self.slots = settings.instances, settings.slots
        self.priority = router.config.priorities.get(model.id, 0)
        self.stream_idle = settings.timeouts.stream_idle
        self._model = model
        self._router = router

    @property
    def state(self) -> ModelState:
        return self._model.state

    @property
    def load(self) -> int:
        return self._model.in_flight + self._router.board.depth(self.id)

    @property
    def backoff(self) -> Backoff | None:
        return self._router.board.backoff.get(self.id)

    @property
    def ready_instances(self) -> int:
        return len(self._model.pool.ready)

    @property
    def is_kept_out(self) -> bool:
        return self._router.is_kept_from(self.id)

    @property
    def is_wanted(self) -> bool:
        return self._router.is_wanted(self.id)

    async def send(self, request: Request, outbound: Outbound) -> None:
        if request.kind is PASSIVE:
            return await self._send_if_ready(request, outbound)
        spare, attempts_left = None, _ATTEMPTS
        if self.instances > 1:
            request.conversation = await request.body.conversation()
            spare = _SecondChance(request.response)
        while True:
            instance = await self._router.acquire(request)
            if instance.just_restored and outbound.method == "POST":
                request.follows_restore, instance.just_restored = True, False
            try:
                try:
                    if instance.conversations:
                        await _send_as_a_turn(
                            instance, request, outbound, spare or request.response
                        )
                    else:
                        await instance.upstream.send(outbound, spare or request.response)
                except StillLoading:
                    await self._send_once_loaded(instance, outbound, spare or request.response)
                if instance.note_answer(request.response, infers=outbound.method == "POST"):
                    self._model.fruitless_runs = 0
                return None
            except RelayError as error:
                instance.note_failure(error)
                # An engine that could not be reached never saw the request.
                may_retry = isinstance(error, Unreachable) or (spare and spare.take(error))
                if not may_retry or not (attempts_left := attempts_left - 1):
                    raise self.failure_for(error) from None
            finally:
                self._router.release(request)

    @asynccontextmanager
    async def tunnel(self, request: Request, outbound: Outbound) -> AsyncIterator[Tunnel]:
        passive = request.kind is PASSIVE
        instance = self._ready_instance() if passive else await self._router.acquire(request)
        try:
            upstream = instance.upstream
            yield Tunnel(upstream.url_for(outbound.target), outbound, upstream.closed)
        except RelayError as error:
            raise self.failure_for(error) from None
        finally:
            if not passive:
                self._router.release(request)

    def drain(self) -> None:
        if not self._router.board.closed:
            self._router.scheduler.on_shutdown()

    async def stop(self) -> None:
        await self._router.unload([self.id])

    async def _send_once_loaded(self, instance: Instance, outbound: Outbound, sink: Sink) -> None:
        """Its `checkEndpoint` said that it was ready too early."""
        try:
            while True:
                await instance.wait_out_loading()
                with suppress(StillLoading):
                    return await instance.upstream.send(outbound, sink)
        except StartError as error:
            raise Failure(502, "start_failed", f'"{self.id}" failed to start: {error}') from None

    async def _send_if_ready(self, request: Request, outbound: Outbound) -> None:
        try:
            await self._ready_instance().upstream.send(outbound, request.response)
        except StillLoading:
            raise not_loaded(self.id) from None
        except RelayError as error:
            raise self.failure_for(error) from None

    def _ready_instance(self) -> Instance:
        if self.state is not READY:
            raise not_loaded(self.id)
        return min(self._model.pool.ready, key=lambda ready: ready.index)


async def _send_as_a_turn(
    instance: Instance, request: Request, outbound: Outbound, sink: Sink
) -> None:
    is_a_turn = outbound.method == "POST" and outbound.target.partition("?")[0].endswith(
        USES_A_SLOT
    )
    if not (is_a_turn and instance.conversations and instance.spec.settings.prompt_cache):
        return await instance.upstream.send(outbound, sink)
    async with instance.conversations.turn(
        outbound.target, outbound.body, request.response
    ) as is_restored:
        request.follows_restore |= is_restored
        return await instance.upstream.send(outbound, sink)


class _SecondChance:
    """A sink that lets another instance answer, if the first died before any of its body.

    Only once, since the request may be what killed it.
    """

    def __init__(self, sink: Sink) -> None:
        self._sink = sink
        self._unused = True
        self._stream_is_open = False

    def take(self, error: RelayError) -> bool:
        granted, self._unused = self._unused and isinstance(error, Unanswered | Broken), False
        return granted

    def start(self, head: Head) -> None:
        if not self._stream_is_open:
            self._stream_is_open = head.is_event_stream
            self._sink.start(head)
        elif head.status != 200 or not head.is_event_stream:
            raise Broken(f"one instance died, and the next answered {head.status}")

    def write(self, data: bytes) -> bool:
        self._unused = False
        return self._sink.write(data)

    async def drain(self) -> None:
        await self._sink.drain()
