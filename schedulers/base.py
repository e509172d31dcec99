"""What all schedulers share: admitting requests, and keeping the board true through each event.

The event loop is the run loop. Every method is a plain `def` that never awaits, locks or reads a
clock, so the same class runs in the proxy, under a fake in tests, and in the simulator.

Each event updates the board and then calls `dispatch`, the one place where a scheduler decides
who goes next.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable

from schedulers.board import Board, GivenUp, Swap
from schedulers.contract import (
    BACKGROUND,
    Decision,
    Effects,
    HandlerReq,
    ModelState,
    Refusal,
    RefusalKind,
    Settings,
)
from schedulers.queue import Queue, rank
from swappers import Running, Swapper

_RETRY_SOON = 1.0
_SHUTTING_DOWN = Refusal(RefusalKind.SHUTTING_DOWN, "swapyard is shutting down", _RETRY_SOON)


class Scheduler(ABC):
    default_max_hold = 15.0

    def __init__(
        self, effects: Effects, swapper: Swapper, settings: Settings, board: Board | None = None
    ) -> None:
        self.effects = effects
        self.swapper = swapper
        self.settings = settings
        self.board = board or Board()
        self.reasons: dict[str, str] = {}
        """Why each model's queued requests wait, as `dispatch` last found."""
        self._settled: dict[str, float] = {}
        """The capacity of ready models that evict nothing. Forgotten when the residents change."""

    @abstractmethod
    def dispatch(self) -> None:
        """Move queued requests on, by calling `serve` and `swap`."""

    # Events

    def on_request(self, req: HandlerReq) -> Decision:
        board, model = self.board, req.model
        if refusal := self._refusal_for(req):
            self.effects.grant_error(req, refusal)
            return Decision.REJECT
        board.admit(req)
        nobody_waits = not (board.queued.size or board.joined.size)
        if nobody_waits and board.in_flight[model] < self._settled.get(model, 0):
            self._grant(req, req.arrival)
            return Decision.SERVE

        joins = model in board.loading and model not in board.draining
        queue = board.joined if joins else board.queued
        queue.add(req)
        req.position = board.waiting
        if 0 < self.settings.max_queue < board.waiting:
            return self._serve_or_reject(req, queue)
        self._advance()
        if req in board.joined:
            return Decision.JOIN if joins else Decision.SWAP
        return Decision.QUEUE if req in board.queued else Decision.SERVE

    def on_cancel(self, req: HandlerReq) -> None:
        """The caller left before it was answered."""
        for queue in (self.board.queued, self.board.joined):
            if req in queue:
                self._drop(req, queue)
        self._advance()

    def on_serve_done(self, req: HandlerReq) -> None:
        board = self.board
        board.in_flight[req.model] -= 1
        board.release(req)
        if board.queued.size or board.joined.size or board.draining:
            self._advance()

    def on_swap_done(self, model: str, failure: str | None = None) -> None:
        board, now = self.board, self.effects.now()
        del board.loading[model]
        if failure is None:
            board.ready_since.setdefault(model, now)
            board.backoff.pop(model, None)
        else:
            board.back_off(model, now, failure)
            self._refuse(board.joined.take(model), Refusal(RefusalKind.START_FAILED, failure))
        self._residents_changed()

    def on_unload(self, model: str, reason: str, *, drain: bool) -> None:
        """Stop a model: now, or with `drain` once the requests that it has taken are done."""
        if self.effects.state(model) is ModelState.STOPPED:
            return
        if drain and self.board.busy(model):
            self.board.draining[model] = reason
        else:
            message = f'"{model}" was unloaded before it could answer'
            self._refuse(self.board.joined.take(model), Refusal(RefusalKind.UNLOADED, message))
            self._stop(model, reason)
        self._residents_changed()

    def on_stopped(self, model: str) -> None:
        """A model has given up its memory, because it was asked to or because it crashed."""
        board = self.board
        board.loading.pop(model, None)
        for swap in board.loading.values():
            swap.awaited.discard(model)
        board.ready_since.pop(model, None)
        board.draining.pop(model, None)
        for req in sorted(board.joined.take(model) + board.queued.take(model), key=rank):
            board.queued.add(req)
        self._residents_changed()

    def on_crash_loop(self, model: str, failures: int, cause: str) -> None:
        """It starts, but keeps dying before its first answer. That counts as failed starts."""
        self.board.back_off(model, self.effects.now(), cause, failures)

    def on_reload(self, outdated: Collection[str], changed: Collection[str]) -> None:
        """This scheduler has just taken the board over.

        `outdated` models run a command that is no longer wanted. `changed` ones have new settings.
        """
        board = self.board
        for model in changed:
            board.backoff.pop(model, None)
        board.draining = {model: why for model, why in board.draining.items() if why != "reload"}
        for model in outdated:
            if self.effects.state(model) is ModelState.STARTING:
                self._stop(model, "reload")  # Its waiters go back to the queue.
            else:
                board.draining.setdefault(model, "reload")
        self._residents_changed()

    def on_timer(self) -> None:
        """Time has passed, or something changed that has no event of its own. Always harmless."""
        self._residents_changed()

    def on_shutdown(self) -> None:
        """Refuse all who wait, and stop each model once its running requests are done."""
        self.board.closed = True
        for queue in (self.board.queued, self.board.joined):
            for model in list(queue.models):
                self._refuse(queue.take(model), _SHUTTING_DOWN)
        for model in self.effects.resident():
            self.on_unload(model, "shutdown", drain=self.board.in_flight[model] > 0)

    # Questions

    def waiting(self) -> list[HandlerReq]:
        """Every waiting request in order, with `position` set. Costs time in their number."""
        ordered = sorted(self.board.joined, key=rank) + sorted(self.board.queued, key=rank)
        for position, req in enumerate(ordered, 1):
            req.position = position
        return ordered

    def staying(self) -> Running:
        """The residents once the swaps under way are done."""
        state, resident = self.effects.state, self.effects.resident()
        return {m: record for m, record in resident.items() if state(m) is not ModelState.STOPPING}

    def reason_for(self, req: HandlerReq) -> str:
        if req in self.board.queued:
            return self.reasons.get(req.model, "waiting for its turn")
        if req.model in self.board.loading:
            return f"{req.model} is loading"
        return f"{req.model} has no free slot"

    def has_free_slot(self, model: str) -> bool:
        return (
            self.effects.state(model) is ModelState.READY
            and model not in self.board.loading
            and self.board.in_flight[model] < self.effects.capacity(model)
        )

    def validate(self) -> None:
        """Raise `AssertionError` if the board contradicts itself or the world."""
        board, state = self.board, self.effects.state
        waiters = [*board.queued, *board.joined]
        assert len(set(waiters)) == board.waiting, "a request waits twice"
        assert min(board.in_flight.values(), default=0) >= 0, "more completions than grants"
        assert board.open_requests == board.waiting + board.in_flight.total(), "a count leaks"
        assert (
            sum(board.per_client.values()) == sum(board.per_model.values()) <= board.open_requests
        )
        assert not (board.closed and waiters), "a request waits after shutdown"
        for model in board.loading:
            assert state(model) is not ModelState.STOPPED, f"{model} is not really loading"
        for model in board.joined.models:
            assert not self.has_free_slot(model), f"{model} leaves a joined request waiting"

    # Moves, for `dispatch`

    def serve(self, req: HandlerReq) -> None:
        """Let a waiting request through. Its model must have a free slot."""
        (self.board.joined if req in self.board.joined else self.board.queued).remove(req)
        self._grant(req, self.effects.now())

    def swap(self, model: str, evict: Collection[str], running: Running) -> None:
        """Start a swap, which every request queued for `model` joins. `evict` must be idle."""
        self._settled.clear()
        self.board.given_up.pop(model, None)
        self.board.loading[model] = Swap(self.effects.now(), set(evict))
        for req in self.board.queued.take(model):
            self.board.joined.add(req)
        self.swapper.on_swap_start(model, running)
        self.effects.start_swap(model, evict)

    def settle(self, model: str) -> None:
        """Note that `model` evicts nothing, so that it serves at once while nobody waits."""
        if model not in self.board.draining and model not in self.board.loading:
            self._settled[model] = self.effects.capacity(model)

    # Bookkeeping

    def _refusal_for(self, req: HandlerReq) -> Refusal | None:
        board, settings, model = self.board, self.settings, req.model
        if board.closed:
            return _SHUTTING_DOWN
        if model not in settings.models:
            return _unknown(model)
        if not req.exempt and 0 < settings.max_per_client <= board.per_client.get(req.client, 0):
            message = f"you already have {settings.max_per_client} requests open (maxPerClient)"
            return Refusal(RefusalKind.CLIENT_LIMIT, message, _RETRY_SOON)
        limit = settings.reject_above.get(model)
        if limit and not req.exempt and board.per_model[model] >= limit:
            message = f'"{model}" already has {limit} requests (concurrencyLimit)'
            return Refusal(RefusalKind.MODEL_LIMIT, message, _RETRY_SOON)
        if req.explicit:
            board.backoff.pop(model, None)
        if (backoff := board.backoff.get(model)) and (left := backoff.until - req.arrival) > 0:
            message = f"not trying again for {left:.0f}s: {backoff.cause}"
            return Refusal(RefusalKind.BACKING_OFF, message, left)
        return None

    def _serve_or_reject(self, req: HandlerReq, queue: Queue) -> Decision:
        """A full queue is no reason to refuse a request that need not wait in it."""
        if self.has_free_slot(req.model):
            self._advance()
        if req not in queue:
            return Decision.SWAP if req in self.board.joined else Decision.SERVE
        queue.remove(req)
        message = f"{self.settings.max_queue} requests are already waiting (maxQueue)"
        self._refuse([req], Refusal(RefusalKind.QUEUE_FULL, message, _RETRY_SOON))
        self._advance()
        return Decision.REJECT

    def _residents_changed(self) -> None:
        self._settled.clear()
        self._advance()

    def _advance(self) -> None:
        board = self.board
        for model in list(board.queued.models):
            self._weed(model)
        for model in list(board.joined.models):
            while model in board.joined.models and self.has_free_slot(model):
                self.serve(board.joined.head(model))
        for model, reason in list(board.draining.items()):
            if not board.busy(model):
                self._stop(model, reason)
        self.reasons = {}
        if board.queued:
            self.dispatch()

    def _weed(self, model: str) -> None:
        """Clear the front of a line of requests that must not cause a load."""
        queue, timeout = self.board.queued, self.settings.queue_timeout
        if model not in self.settings.models:
            self._refuse(queue.take(model), _unknown(model))
        fronts = queue.fronts(model)
        while fronts:
            req = fronts.pop()
            if req.abandoned:
                self._drop(req, queue)
            elif timeout and req.arrival + timeout <= self.effects.now():
                self._give_up(req, queue)
                message = f'waited {timeout:g}s for "{model}" (queueTimeout)'
                self._refuse([req], Refusal(RefusalKind.QUEUE_TIMEOUT, message, _RETRY_SOON))
            else:
                if timeout:
                    self.effects.set_timer(req.arrival + timeout)
                continue
            fronts = queue.fronts(model)

    def _stop(self, model: str, reason: str) -> None:
        self._settled.clear()
        self.board.draining.pop(model, None)
        self.board.loading.pop(model, None)
        self.effects.stop(model, reason)

    def _grant(self, req: HandlerReq, now: float) -> None:
        req.granted = now
        if self.effects.grant_serve(req):
            self.board.in_flight[req.model] += 1
        else:
            self.board.release(req)

    def _drop(self, req: HandlerReq, queue: Queue) -> None:
        self._give_up(req, queue)
        self.board.release(req)

    def _give_up(self, req: HandlerReq, queue: Queue) -> None:
        queue.remove(req)
        if queue is self.board.queued and req.priority > BACKGROUND:
            since = self.board.wanted_since(req.model, req.arrival, self.settings.max_hold)
            self.board.given_up[req.model] = GivenUp(since, self.effects.now())

    def _refuse(self, requests: Iterable[HandlerReq], refusal: Refusal) -> None:
        for req in requests:
            self.board.release(req)
            self.effects.grant_error(req, refusal)


def _unknown(model: str) -> Refusal:
    return Refusal(RefusalKind.UNKNOWN_MODEL, f'"{model}" is not in the config')
