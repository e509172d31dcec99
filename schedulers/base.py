"""What all schedulers share: admitting requests, and keeping the board true through each event.

The event loop is the run loop. Every method is a plain `def` that never awaits, locks or reads a
clock, so the same class runs in the proxy, under a fake in tests, and in the simulator.

Each event updates the board and then calls `dispatch`, the one place where a scheduler decides
who goes next. There is one queue: a request that waits for a check, a load or an engine's room
keeps its place in it, and obeys the same priority, time-out and caps as any other.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable

from schedulers.board import Board, GivenUp
from schedulers.caps import RETRY_SOON, is_queue_too_long, over_a_cap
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
from schedulers.lifecycle import Event, Swap
from schedulers.queue import rank
from schedulers.stop_reasons import StopReason
from swappers import Running, Swapper

_SERVE = Decision.SERVE  # In Python 3.11, looking a member up is slow.
SHUTTING_DOWN = Refusal(RefusalKind.SHUTTING_DOWN, "swapyard is shutting down", RETRY_SOON)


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
        if req.priority > BACKGROUND:
            board.learnt.demand[model].note(req.arrival)
        self._learn_from(req)
        has_room = board.in_flight[model] < self._settled.get(model, 0)
        if has_room and model in board.rooms:
            has_room = board.has_room_for(req)
        if has_room and (not board.queue.size or self._may_overtake(req)):
            self._grant(req, req.arrival)
            return _SERVE

        was_loading = model in board.loading
        board.queue.add(req)
        req.position = board.waiting
        if not is_queue_too_long(board, self.settings, self.effects):
            self._advance_after(req)
        elif self._is_one_too_many(req):
            return Decision.REJECT
        if req not in board.queue:
            return Decision.SERVE
        if model in board.loading:
            return Decision.JOIN if was_loading else Decision.SWAP
        return Decision.QUEUE

    def on_cancel(self, req: HandlerReq) -> None:
        """The caller left before it was answered."""
        if req in self.board.queue:
            self._give_up(req)
            self.board.release(req)
        self._advance()

    def on_serve_done(self, req: HandlerReq) -> None:
        board = self.board
        board.in_flight[req.model] -= 1
        if req.priority <= BACKGROUND:
            board.background_in_flight[req.model] -= 1
        board.release(req)
        if (board.queue.size or board.draining) and not self._is_just_busy(req.model):
            self._advance_after(req)

    def on_checked(self, model: str, refusal: Refusal | None = None) -> None:
        """The check that `board.checks` started has ended. With `refusal`, it cannot start."""
        board = self.board
        if board.checks.under_way.pop(model, None) is None:
            return  # A reload has made it void.
        if refusal:
            self._refuse(board.queue.take(model), refusal)
        else:
            board.checks.passed.add(model)
        self._residents_changed()

    def on_swap_done(self, model: str, failure: str | None = None) -> None:
        board, now = self.board, self.effects.now()
        board.called_off.forget(model)
        if failure is None:
            for waiting in list(board.queue.models):
                self._weed(waiting)
            board.lifecycle.apply(model, Event.SWAP_DONE)
            board.ready_since.setdefault(model, now)
            board.backoff.pop(model, None)
            board.owed_until.setdefault(model, now)
            self._begin_turn(model)
        else:
            board.back_off(model, now, failure)
            self._refuse(board.queue.take(model), Refusal(RefusalKind.START_FAILED, failure))
            self._stop(model, StopReason.FAILED_START)
        self._residents_changed()

    def on_unload(self, model: str, reason: str, *, drain: bool) -> None:
        """Stop a model: now, or with `drain` once those that it runs or has waiting are done."""
        if not self.board.closed:
            self.board.learnt.dismissed.add(model)
        if reason == StopReason.UNLOAD:
            self.board.last_unload = self.effects.now()
        if self.effects.state(model) is ModelState.STOPPED:
            return
        if self.board.is_unwanted(model) and not self.board.depth(model):
            self._stop(model, reason)
        elif drain:
            self.board.owed_until[model] = self.effects.now()
            self._drain(model, reason)
        else:
            if model in self.board.loading:
                message = f'"{model}" was unloaded before it could answer'
                self._refuse(self.board.queue.take(model), Refusal(RefusalKind.UNLOADED, message))
            self._stop(model, reason)
        self._residents_changed()

    def on_stopped(self, model: str) -> None:
        """A model has given up its memory, because it was asked to or because it crashed."""
        self._follow(model)
        for swap in self.board.loading.values():
            swap.awaited.discard(model)
        self.board.ready_since.pop(model, None)
        if self.board.is_guess(model):
            self.board.guess = None
        self._residents_changed()

    def on_crash_loop(self, model: str, failures: int, cause: str) -> None:
        """It starts, but keeps dying before its first answer. That counts as failed starts."""
        self.board.back_off(model, self.effects.now(), cause, failures)

    def on_reload(self, outdated: Collection[str], changed: Collection[str]) -> None:
        """This scheduler has just taken the board over.

        `outdated` models run a command that is no longer wanted. `changed` ones have new settings.
        """
        board = self.board
        board.guess = None
        board.checks.passed.clear()
        for model in changed:
            board.backoff.pop(model, None)
            board.checks.under_way.pop(model, None)
        for model, reason in list(board.draining.items()):
            if reason == StopReason.RELOAD:
                board.lifecycle.apply(model, Event.RESUME)
        for model in outdated:
            if self.effects.state(model) is ModelState.STARTING:
                self._stop(model, StopReason.RELOAD)  # Its waiters stay, and get the new command.
            elif model not in board.draining:
                board.owed_until.pop(model, None)
                self._drain(model, StopReason.RELOAD)
        self._residents_changed()

    def on_timer(self) -> None:
        """Time has passed, or something changed that has no event of its own. Always harmless."""
        self._residents_changed()

    def on_shutdown(self) -> None:
        """Refuse all who wait, and stop each model once its running requests are done."""
        self.board.closed = True
        for model in list(self.board.queue.models):
            self._refuse(self.board.queue.take(model), SHUTTING_DOWN)
        for model in self.effects.resident():
            self.on_unload(model, StopReason.SHUTDOWN, drain=self.board.in_flight[model] > 0)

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
        if req.model in self.board.loading:
            return f"{req.model} is loading"
        if req.model in self.board.checks.under_way:
            return f"the files of {req.model} are being read"
        return self.reasons.get(req.model, "waiting for its turn")

    def victims_of(self, model: str, running: Running) -> Collection[str]:
        """The models in `running` that stand in the way of those who wait for `model`."""
        return self.swapper.eviction_for(model, running)

    def has_free_slot(self, model: str) -> bool:
        """Whether the first request in its line, or any if there is none, could begin now."""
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

    # Moves, for `dispatch`

    def serve(self, req: HandlerReq) -> None:
        """Let a waiting request through. Its model must have a free slot."""
        self.board.queue.remove(req)
        now = self.board.last_served[req.model] = self.effects.now()
        self._grant(req, now)

    def swap(self, model: str, evict: Collection[str], running: Running) -> None:
        """Start a swap, which every request queued for `model` joins. `evict` must be idle."""
        board = self.board
        self._settled.clear()
        board.learnt.dismissed.discard(model)
        board.checks.passed.discard(model)
        board.victims.pop(model, None)
        board.given_up.pop(model, None)
        board.owed_until.pop(model, None)
        self._follow(model)
        is_cold = self.effects.state(model) is ModelState.STOPPED
        swap = Swap(self.effects.now(), set(evict), is_cold)
        board.lifecycle.apply(model, Event.SWAP, swap=swap)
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
            return SHUTTING_DOWN
        if model not in settings.models:
            return unknown(model)
        capped = (settings.max_per_client or settings.reject_above) and not req.exempt
        if capped and (over := over_a_cap(board, settings, req.client, (model,))):
            return over
        if not req.may_swap and (refusal := self._refusal_without_a_swap(req)):
            return refusal
        if req.explicit:
            board.backoff.pop(model, None)
        return board.backoff[model].refusal(self.effects.now()) if model in board.backoff else None

    def _refusal_without_a_swap(self, req: HandlerReq) -> Refusal | None:
        """Such a request may wait for an engine's room, as it would have in the engine itself."""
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

    def _takes_requests(self, model: str) -> bool:
        return self.effects.state(model) is ModelState.READY and model not in self.board.loading

    def _next_to_serve(self, model: str) -> HandlerReq | None:
        """The first in its line, if that has room. No smaller one passes it, or it could starve."""
        board = self.board
        if model not in board.queue.models or not self._takes_requests(model):
            return None
        if board.in_flight[model] >= self.effects.capacity(model):
            return None
        head = board.queue.head(model)
        return head if board.has_room_for(head) else board.queue.first_slotless(model)

    def _learn_from(self, req: HandlerReq) -> None:
        """`req` has been admitted, and is about to be served or queued."""
        return

    def _is_one_too_many(self, req: HandlerReq) -> bool:
        """A full queue is no reason to refuse a request that need not wait in it."""
        if self._next_to_serve(req.model):
            self._advance()
            if req not in self.board.queued:
                return False
        self.board.queue.remove(req)
        message = f"{self.settings.max_queue} requests are already waiting (maxQueue)"
        self._refuse([req], Refusal(RefusalKind.QUEUE_FULL, message, RETRY_SOON))
        self._advance()
        return True

    def _begin_turn(self, model: str) -> None:
        """A load serves its first waiter whoever else waits, so that no load is for nothing."""
        queue, least = self.board.queue, self._priority_against(model)
        line = (req for level in queue.levels(model) for req in level)
        if spared := next((req for req in line if not req.patient), None):
            spared.patient = True  # A preload may be ahead of it, and take the only slot.
        while req := self._next_to_serve(model):
            if req.priority < least and self.board.in_flight[model]:
                return
            self.serve(req)

    def _priority_against(self, model: str) -> float:
        """A request of a lower priority than this may not begin on `model` just now."""
        return BACKGROUND

    def _is_just_busy(self, model: str) -> bool:
        """Whether one request more or less on `model` cannot change what `dispatch` decided."""
        return False

    def _may_overtake(self, req: HandlerReq) -> bool:
        """Whether `dispatch` would serve it at once, and do nothing else."""
        return False

    def _owes(self, model: str) -> bool:
        """Whether anyone still waits who did so when its load ended, or it was told to drain."""
        until = self.board.owed_until.get(model, -math.inf)
        return any(req.arrival < until for req in self.board.queued.fronts(model))

    def _pay_debts(self) -> None:
        """A scheduler that has no gate leaves to this class all that a load or a drain owes."""
        for model in self.board.queued.models:
            while self._owes(model) and (req := self._next_to_serve(model)):
                self.serve(req)

    def _residents_changed(self) -> None:
        self._settled.clear()
        self._advance()

    def _advance_after(self, req: HandlerReq) -> None:
        """Nothing has changed but that `req` has joined the queue, or has had its answer."""
        self._advance()

    def _advance(self) -> None:
        board = self.board
        for model in list(board.queue.models):
            self._weed(model)
        for model in list(board.victims):
            if not board.has_live_waiter(model):
                del board.victims[model]
        self._start_checks()
        self._call_off_unwanted_loads()
        self._pay_debts()
        self._stop_the_drained(unless=self._owes)
        self.reasons = {}
        if board.queued.models:
            self.dispatch()
            self._call_off_unwanted_loads()  # A swap may have put one in somebody's way.
            self._stop_the_drained(unless=lambda _: False)  # A gate has closed on what it owed.

    def _start_checks(self) -> None:
        board = self.board
        board.checks.passed.intersection_update(board.queue.models)
        for model in board.queue.models:
            if self.effects.state(model) is ModelState.STOPPED:
                board.checks.require(model, self.effects.now())

    def _call_off_unwanted_loads(self) -> None:
        board = self.board
        candidates = [*board.loading]
        if board.guess and board.guess.model not in board.loading:
            candidates.append(board.guess.model)
        for model in candidates:
            is_stopping = self.effects.state(model) is ModelState.STOPPING
            if board.is_unwanted(model) and not is_stopping and self._is_in_the_way(model):
                if board.is_guess(model):
                    self._stop(model, StopReason.WRONG_GUESS)
                else:
                    if board.loading[model].has_lost_a_client:
                        board.called_off.note(model, self.effects.now())
                    self._stop(model, StopReason.ABANDONED)

    def _is_in_the_way(self, unwanted: str) -> bool:
        """No client will come back for a guess, so it does not even share the disk with a load."""
        board, running = self.board, self.staying()
        is_a_loading_guess = board.is_guess(unwanted) and unwanted in board.loading
        for model in filter(board.has_live_waiter, board.queued.models):
            if unwanted in self.victims_of(model, running):
                return True
            if is_a_loading_guess and model not in running:
                return True
        return False

    def _stop_the_drained(self, unless: Callable[[str], bool]) -> None:
        for model, reason in list(self.board.draining.items()):
            if not (self.board.busy(model) or unless(model)):
                self._stop(model, reason)

    def _weed(self, model: str) -> None:
        """Clear the front of a line of those who have left, or have waited too long."""
        queue, timeout = self.board.queue, self.settings.queue_timeout
        if model not in self.settings.models:
            self._refuse(queue.take(model), unknown(model))
        for req in self._stale(model):
            self._give_up(req)
            if req.abandoned:
                self.board.release(req)
            else:
                message = f'waited {timeout:g}s for "{model}" (queueTimeout)'
                self._refuse([req], Refusal(RefusalKind.QUEUE_TIMEOUT, message, RETRY_SOON))
        self._refuse_those_who_may_not_swap(model)

    def _refuse_those_who_may_not_swap(self, model: str) -> None:
        """They waited for room, and their model has gone meanwhile. None may head a line."""
        queue = self.board.queue
        while req := next((req for req in queue.fronts(model) if not req.may_swap), None):
            is_owed = model in self.board.draining and self._owes(model)
            if is_owed or not (refusal := self._refusal_without_a_swap(req)):
                return
            queue.remove(req)
            self._refuse([req], refusal)

    def _stale(self, model: str) -> list[HandlerReq]:
        queue, timeout = self.board.queue, self.settings.queue_timeout
        stale, load_needs_one = [], model in self.board.loading
        for level in queue.levels(model):
            for req in level:
                if req.abandoned:
                    stale.append(req)
                elif not timeout:
                    break
                elif req.patient or load_needs_one:
                    load_needs_one &= req.patient
                elif req.arrival + timeout <= self.effects.now():
                    stale.append(req)
                else:
                    self.effects.set_timer(req.arrival + timeout)
                    break
        return stale

    def _drain(self, model: str, reason: str) -> None:
        if self.board.busy(model):
            self._follow(model)
            self.board.lifecycle.apply(model, Event.DRAIN, reason)
        else:
            self._stop(model, reason)

    def _stop(self, model: str, reason: str) -> None:
        self._settled.clear()
        self.effects.stop(model, reason)
        self._follow(model)

    def _follow(self, model: str) -> None:
        self.board.lifecycle.follow(model, self.effects.state(model))

    def _grant(self, req: HandlerReq, now: float) -> None:
        req.granted = now
        if not self.effects.grant_serve(req):
            self.board.release(req)
            return
        self.board.in_flight[req.model] += 1
        if req.priority <= BACKGROUND:
            self.board.background_in_flight[req.model] += 1

    def _give_up(self, req: HandlerReq) -> None:
        self.board.queue.remove(req)
        if req.priority <= BACKGROUND or not req.may_swap:
            return
        if swap := self.board.loading.get(req.model):
            swap.has_lost_a_client |= not req.patient  # A preload is no client.
        else:
            since = self.board.wanted_since(req.model, req.arrival, self.settings.max_hold)
            self.board.given_up[req.model] = GivenUp(since, self.effects.now())

    def _refuse(self, requests: Iterable[HandlerReq], refusal: Refusal) -> None:
        for req in requests:
            self.board.release(req)
            self.effects.grant_error(req, refusal)


def unknown(model: str) -> Refusal:
    return Refusal(RefusalKind.UNKNOWN_MODEL, f'"{model}" is not in the config')
