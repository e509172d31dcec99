"""The lower half of `Scheduler`: what `dispatch` may ask and do, and the steps around each call.

`base.py` has the upper half, which takes the events and calls `_advance` after each one.

A *live* request is one that a client waits for, unlike a line of a batch job. A *guess* is a model
that was loaded ahead, because it usually comes next. The *board* holds all the scheduler's state.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection

from schedulers.board import Board
from schedulers.caps import RETRY_SOON
from schedulers.contract import (
    BACKGROUND,
    Effects,
    HandlerReq,
    ModelState,
    Refusal,
    RefusalKind,
    Settings,
)
from schedulers.dropping import drop_stale_requests, refuse
from schedulers.lifecycle import Event, Swap
from schedulers.queue import rank
from schedulers.stop_reasons import StopReason
from swappers import Running, Swapper


class SchedulerCore(ABC):
    """Moves requests and models on, and keeps the board true. Users subclass `Scheduler`."""

    def __init__(
        self, effects: Effects, swapper: Swapper, settings: Settings, board: Board | None = None
    ) -> None:
        self.effects = effects
        self.swapper = swapper
        self.settings = settings
        self.board = board or Board()
        self.reasons: dict[str, str] = {}
        """Why each model's queued requests wait, as `dispatch` last found."""
        self._settled_capacity: dict[str, float] = {}
        """The capacity of ready models that evict nothing. Cleared when the residents change."""

    @abstractmethod
    def dispatch(self) -> None:
        """Move queued requests on, by calling `serve` and `swap`."""

    # Questions

    def waiting(self) -> list[HandlerReq]:
        """List every waiting request in order, and set its `position`. This sorts them all."""
        ordered = sorted(self.board.joined, key=rank) + sorted(self.board.queued, key=rank)
        for position, req in enumerate(ordered, 1):
            req.position = position
        return ordered

    def staying(self) -> Running:
        """Give the models that will be resident once the swaps under way are done."""
        return {
            model: record
            for model, record in self.effects.resident().items()
            if self.effects.state(model) is not ModelState.STOPPING
        }

    def reason_for(self, req: HandlerReq) -> str:
        """Say why a request waits, in words for its client and the operator."""
        if req.model in self.board.loading:
            return f"{req.model} is loading"
        if req.model in self.board.checks.under_way:
            return f"the files of {req.model} are being read"
        return self.reasons.get(req.model, "waiting for its turn")

    def victims_of(self, model: str, running: Running) -> Collection[str]:
        """Name the models in `running` that stand in the way of those who wait for `model`."""
        return self.swapper.eviction_for(model, running)

    def has_free_slot(self, model: str) -> bool:
        """Whether the first request in the model's line, or any if none waits, could begin now."""
        board = self.board
        if model in board.queue.models:
            return self._next_to_serve(model) is board.queue.head(model)
        return self._takes_requests(model) and board.in_flight[model] < self.effects.capacity(model)

    def validate(self) -> None:
        """Raise `AssertionError` if the board contradicts itself or the world."""
        self.board.validate()
        for model in self.board.loading:
            is_stopped = self.effects.state(model) is ModelState.STOPPED
            assert not is_stopped, f"{model} is not really loading"

    def _takes_requests(self, model: str) -> bool:
        return self.effects.state(model) is ModelState.READY and model not in self.board.loading

    def _next_to_serve(self, model: str) -> HandlerReq | None:
        """Find the request in the model's line that could begin now, if there is one.

        That is the first, if it has room. A smaller one never passes it, or it could starve. Only
        one that needs no slot does.
        """
        board = self.board
        if model not in board.queue.models or not self._takes_requests(model):
            return None
        if board.in_flight[model] >= self.effects.capacity(model):
            return None
        head = board.queue.head(model)
        if board.has_room_for(head):
            return head
        return board.queue.first_slotless(model)

    def _owes(self, model: str) -> bool:
        """Whether a request still waits that did so when the model loaded or was told to drain."""
        until = self.board.owed_until.get(model, -math.inf)
        return any(req.arrival < until for req in self.board.queued.fronts(model))

    def _refusal_without_a_swap(self, req: HandlerReq) -> Refusal | None:
        """Give the refusal for a request that may not swap, or None if it needs no swap.

        Such a request may wait for an engine's room, as it would have in the engine itself.
        """
        model = req.model
        if not self._takes_requests(model) or model in self.board.draining:
            message = f'"{model}" is not loaded, and this does not load it'
            return Refusal(RefusalKind.NOT_LOADED, message)
        is_kept_waiting = req not in self.board.queue and self._would_be_kept_waiting(req)
        if is_kept_waiting or self.swapper.eviction_for(model, self.staying()):
            message = f'"{model}" is busy or about to go, and this does not wait for it'
            return Refusal(RefusalKind.BUSY, message, RETRY_SOON)
        return None

    def _would_be_kept_waiting(self, req: HandlerReq) -> bool:
        """Whether anything but the engine's room keeps a new request from its loaded model."""
        return self.board.in_flight[req.model] >= self.effects.capacity(req.model)

    # Moves

    def serve(self, req: HandlerReq) -> None:
        """Let a waiting request through. Its model must have a free slot."""
        self.board.queue.remove(req)
        now = self.effects.now()
        self.board.last_served[req.model] = now
        self._grant(req, now)

    def swap(self, model: str, evict: Collection[str], running: Running) -> None:
        """Start a swap, which every request queued for `model` joins. `evict` must be idle."""
        board = self.board
        self._settled_capacity.clear()
        board.learnt.dismissed.discard(model)
        board.checks.passed.discard(model)
        board.victims.pop(model, None)
        board.given_up.pop(model, None)
        board.owed_until.pop(model, None)
        self._sync_phase(model)
        is_cold = self.effects.state(model) is ModelState.STOPPED
        swap = Swap(self.effects.now(), set(evict), is_cold)
        board.lifecycle.apply(model, Event.SWAP, swap=swap)
        self.swapper.on_swap_start(model, running)
        self.effects.start_swap(model, evict)

    def settle(self, model: str) -> None:
        """Note that `model` evicts nothing, so that it serves at once while nobody waits."""
        if model not in self.board.draining and model not in self.board.loading:
            self._settled_capacity[model] = self.effects.capacity(model)

    def _grant(self, req: HandlerReq, now: float) -> None:
        """Give a request its engine and count it as in flight, unless its caller has left."""
        req.granted = now
        if not self.effects.grant_serve(req):
            self.board.release(req)
            return
        self.board.in_flight[req.model] += 1
        if req.priority <= BACKGROUND:
            self.board.background_in_flight[req.model] += 1

    def _drain(self, model: str, reason: str) -> None:
        """Have a model stop once it is no longer busy, which may be now."""
        if self.board.busy(model):
            self._sync_phase(model)
            self.board.lifecycle.apply(model, Event.DRAIN, reason)
        else:
            self._stop(model, reason)

    def _stop(self, model: str, reason: str) -> None:
        self._settled_capacity.clear()
        self.effects.stop(model, reason)
        self._sync_phase(model)

    def _sync_phase(self, model: str) -> None:
        """Bring the model's phase on the board into line with the state that `effects` reports."""
        self.board.lifecycle.follow(model, self.effects.state(model))

    # The steps around `dispatch`

    def _advance(self) -> None:
        """Do all that has become possible: tidy the queue, call `dispatch`, and stop models."""
        board = self.board
        self._drop_unservable_requests()
        for model in list(board.victims):
            if not board.has_live_waiter(model):
                del board.victims[model]
        self._start_checks()
        self._call_off_unwanted_loads()
        self._serve_owed_requests()
        self._stop_drained_models(even_if_owing=False)
        self.reasons = {}
        if board.queued.models:
            self.dispatch()
            self._call_off_unwanted_loads()  # A swap may have put one in somebody's way.
            # If an idle model still owes an answer now, its gate has closed on that request.
            self._stop_drained_models(even_if_owing=True)

    def _drop_unservable_requests(self) -> None:
        """Clear the front of each line of the requests that will never be served."""
        for model in list(self.board.queue.models):
            drop_stale_requests(self.board, self.settings, self.effects, model)
            self._refuse_those_who_may_not_swap(model)

    def _refuse_those_who_may_not_swap(self, model: str) -> None:
        """Refuse the requests at the front of a line that now need a swap, but may not cause one.

        They waited for room, and their model has gone meanwhile.
        """
        queue = self.board.queue
        while req := next((req for req in queue.fronts(model) if not req.may_swap), None):
            if model in self.board.draining and self._owes(model):
                return
            refusal = self._refusal_without_a_swap(req)
            if not refusal:
                return
            queue.remove(req)
            refuse(self.board, self.effects, [req], refusal)

    def _start_checks(self) -> None:
        """Have each stopped model with waiters checked, and forget results that nobody needs."""
        board = self.board
        board.checks.passed.intersection_update(board.queue.models)
        for model in board.queue.models:
            if self.effects.state(model) is ModelState.STOPPED:
                board.checks.require(model, self.effects.now())

    def _call_off_unwanted_loads(self) -> None:
        """Stop each model that is loaded or loading for nobody, if a live request needs it gone."""
        board = self.board
        candidates = list(board.loading)
        if board.guess and board.guess.model not in board.loading:
            candidates.append(board.guess.model)
        for model in candidates:
            is_stopping = self.effects.state(model) is ModelState.STOPPING
            if not board.is_unwanted(model) or is_stopping or not self._is_in_the_way(model):
                continue
            if board.is_guess(model):
                self._stop(model, StopReason.WRONG_GUESS)
            else:
                if board.loading[model].has_lost_a_client:
                    # The third such load in a row is spared, since its client keeps coming back.
                    board.called_off.note(model, self.effects.now())
                self._stop(model, StopReason.ABANDONED)

    def _is_in_the_way(self, unwanted: str) -> bool:
        """Whether a live request is held up by a model that nobody waits for.

        No client will come back for a guess, so it may not even share the disk with another load.
        """
        board = self.board
        running = self.staying()
        is_a_loading_guess = board.is_guess(unwanted) and unwanted in board.loading
        for model in filter(board.has_live_waiter, board.queued.models):
            if unwanted in self.victims_of(model, running):
                return True
            if is_a_loading_guess and model not in running:
                return True
        return False

    def _serve_owed_requests(self) -> None:
        """Serve the requests to which a load or a drain owes an answer, as far as there is room.

        A scheduler with a gate does this itself. One without leaves it to this class.
        """
        for model in self.board.queued.models:
            while self._owes(model):
                req = self._next_to_serve(model)
                if not req:
                    break
                self.serve(req)

    def _stop_drained_models(self, *, even_if_owing: bool) -> None:
        for model, reason in list(self.board.draining.items()):
            if self.board.busy(model):
                continue
            if even_if_owing or not self._owes(model):
                self._stop(model, reason)
