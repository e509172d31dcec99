"""A model whose engines swapyard starts, on this machine or on Ray."""

import math
from collections import Counter
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from functools import partial

from proxy.core.errors import Blame, Failure, not_loaded
from proxy.engines.instance import Instance
from proxy.engines.launchers.base import StartError
from proxy.engines.llama_cpp.conversations import Conversations
from proxy.engines.llama_cpp.room import GENERATES, TAKES_A_SLOT
from proxy.engines.model import READY, Model
from proxy.engines.prompts import size_of
from proxy.engines.relay.messages import Outbound, RelayError, Sink, StillLoading, Unreachable
from proxy.engines.relay.recording import RecordingSink
from proxy.engines.relay.websocket import Tunnel
from proxy.gateway.request import Request
from proxy.gateway.targets.base import Origin, Target
from proxy.gateway.targets.lessons import Lessons
from proxy.gateway.targets.retrying_sink import CrowdedOut, RetryingSink
from proxy.gateway.targets.translator import Translator
from proxy.machine import offload
from proxy.router import Router
from proxy.router.ticket import PASSIVE
from schedulers import ModelState
from schedulers.backoff import Backoff
from schedulers.contract import Size

_ATTEMPTS = 3
_WHOLE_CONTEXT = Size(math.inf, math.inf)
"""A request of this size runs alone where slots share a context. One of no size takes no slot."""


class ManagedTarget(Target):
    """Borrows one of a model's engines from the router for each request, and relays to it."""

    def __init__(self, model: Model, router: Router, loads: Counter[str]) -> None:
        super().__init__(model.id, loads)
        settings = model.spec.settings
        self.batching = settings.batching
        self.instances = settings.instances
        self.slots = settings.slots
        self.priority = router.config.priorities.get(model.id, 0)
        self.stream_idle = settings.timeouts.stream_idle
        self._model = model
        self._router = router

    @property
    def state(self) -> ModelState:
        """Its model's state. The check before a load counts as the beginning of that load."""
        if self.id in self._router.board.checks.under_way:
            return ModelState.STARTING
        return self._model.state

    @property
    def backoff(self) -> Backoff | None:
        return self._router.board.backoff.get(self.id)

    @property
    def ready_instances(self) -> int:
        return len(self._model.pool.ready)

    @property
    def is_kept_out(self) -> bool:
        return self._router.background_must_wait(self.id)

    @property
    def is_wanted(self) -> bool:
        return self._router.is_wanted(self.id)

    async def send(self, request: Request, outbound: Outbound, origin: Origin) -> None:
        """Wait for an engine and relay the request to it, trying again where that is safe."""
        if request.kind is PASSIVE:
            return await self._send_if_ready(request, outbound, origin)
        request.size = _WHOLE_CONTEXT if _posts_to(outbound, TAKES_A_SLOT) else None
        translator = Translator.for_request(request, self.lessons)
        sink: Sink = translator or request.response
        if self.instances > 1 or (request.size and self._model.may_share_context):
            await self._read_for_the_scheduler(request, outbound)
            sink = RetryingSink(sink, has_other_instances=self.instances > 1)
        attempts_left = _ATTEMPTS
        while True:
            instance = await self._router.acquire(request)
            try:
                if instance.spec is not origin.spec:  # The config was reloaded while it waited.
                    outbound = await origin.rebuild(request, instance.spec)
                    if translator:
                        translator.lessons = Lessons(self.id)  # Ours may be of another engine.
                if translator:
                    translator.lessons.see_server(instance.upstream.server)
                    send = partial(self._send_once, instance, request, sink)
                    await translator.relay(outbound, instance.spec.settings.translate, send)
                else:
                    await self._send_once(instance, request, sink, outbound)
                if instance.note_answer(request.response, infers=outbound.method == "POST"):
                    self._model.crashes_since_answer = 0
                return None
            except RelayError as error:
                instance.note_failure(error)
                attempts_left -= 1
                if not attempts_left or not _prepare_retry(request, error, sink):
                    raise self.failure_for(error) from None
            finally:
                self._router.release(request)

    @asynccontextmanager
    async def tunnel(self, request: Request, outbound: Outbound) -> AsyncIterator[Tunnel]:
        """Hold an engine for as long as the tunnel is open. A passive request holds none."""
        is_passive = request.kind is PASSIVE
        if is_passive:
            instance = self._ready_instance()
        else:
            instance = await self._router.acquire(request)
        try:
            upstream = instance.upstream
            yield Tunnel(upstream.url_for(outbound.target), outbound, upstream.closed)
        except RelayError as error:
            raise self.failure_for(error) from None
        finally:
            if not is_passive:
                self._router.release(request)

    def drain(self) -> None:
        if not self._router.board.closed:
            self._router.scheduler.on_shutdown()

    async def stop(self) -> None:
        await self._router.unload([self.id])

    async def _read_for_the_scheduler(self, request: Request, outbound: Outbound) -> None:
        """Note a request's size, which decides when it runs, and its prefix, which says where."""
        if request.size and self._model.may_share_context:
            request.size = await _size_of(outbound)
        if self.instances > 1:
            request.prefix = await request.body.prefix()

    async def _send_once(
        self, instance: Instance, request: Request, sink: Sink, outbound: Outbound
    ) -> None:
        """Relay one message to an engine that the request holds."""
        if isinstance(sink, RetryingSink):
            sink.begin_attempt(instance.room, is_alone=request.size is _WHOLE_CONTEXT)
        try:
            await _send_to(instance, request, outbound, sink)
        except StillLoading:
            await self._send_once_loaded(instance, outbound, sink)

    async def _send_once_loaded(self, instance: Instance, outbound: Outbound, sink: Sink) -> None:
        """Wait for an engine whose `checkEndpoint` said too early that it was ready, and resend."""
        try:
            while True:
                await instance.wait_out_loading()
                with suppress(StillLoading):
                    return await instance.upstream.send(outbound, sink)
        except StartError as error:
            message = f'"{self.id}" failed to start: {error}'
            raise Failure(502, "start_failed", message, Blame.UNCLEAR) from None

    async def _send_if_ready(self, request: Request, outbound: Outbound, origin: Origin) -> None:
        """Relay a passive request, which neither loads the model nor holds it."""
        instance = self._ready_instance()
        if instance.spec is not origin.spec:  # This engine is finishing its work after a reload.
            outbound = await origin.rebuild(request, instance.spec)
        try:
            await instance.upstream.send(outbound, request.response)
        except StillLoading:
            raise not_loaded(self.id) from None
        except RelayError as error:
            raise self.failure_for(error) from None

    def _ready_instance(self) -> Instance:
        """Give the first engine that is ready, without borrowing it. Raises `Failure`."""
        if self.state is not READY:
            raise not_loaded(self.id)
        return min(self._model.pool.ready, key=lambda ready: ready.index)


def _prepare_retry(request: Request, error: RelayError, sink: Sink) -> bool:
    """Return whether a request may be sent again. If it was crowded out, it will then run alone."""
    if isinstance(error, CrowdedOut):
        request.size = _WHOLE_CONTEXT
    if isinstance(error, Unreachable):
        return True  # An engine that could not be reached never saw the request.
    return isinstance(sink, RetryingSink) and sink.claim_retry(error)


def _send_to(
    instance: Instance, request: Request, outbound: Outbound, sink: Sink
) -> Awaitable[None]:
    """Relay a request to an engine, through the prompt cache if that applies to it."""
    if instance.just_restored and outbound.method == "POST":
        request.follows_restore = True
        instance.just_restored = False
    conversations = instance.conversations
    if conversations and instance.spec.settings.prompt_cache and _posts_to(outbound, GENERATES):
        return _send_as_a_turn(conversations, instance, request, outbound, sink)
    return instance.upstream.send(outbound, sink)


async def _send_as_a_turn(
    conversations: Conversations,
    instance: Instance,
    request: Request,
    outbound: Outbound,
    sink: Sink,
) -> None:
    """Relay a request as a turn of a conversation, which the prompt cache may restore first."""
    # The client's answer may be a translation, or wait for another try, so it cannot tell the turn.
    answer = RecordingSink()
    answer.sink = sink
    async with conversations.turn(
        outbound.target, outbound.body, answer, is_background=request.is_background
    ) as is_restored:
        if is_restored:
            request.follows_restore = True
        await instance.upstream.send(outbound, answer)


def _posts_to(outbound: Outbound, path_endings: tuple[str, ...]) -> bool:
    return outbound.method == "POST" and outbound.target.partition("?")[0].endswith(path_endings)


async def _size_of(outbound: Outbound) -> Size:
    """Estimate how much of an engine's context a request will take."""
    if len(outbound.body) > offload.BIG:  # Reading it would take a process of its own.
        return _WHOLE_CONTEXT
    size = await offload.run_on_values(size_of, outbound.body, cautious=True)
    if _posts_to(outbound, GENERATES):
        return size
    return Size(size.prompt, 0)
