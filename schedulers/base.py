"""What all schedulers share: admitting requests, and keeping the board true through each event.

The event loop is the run loop. Every method is a plain `def` that never awaits, locks or reads a
clock, so the same class runs in the proxy, under a fake in tests, and in the simulator.

Each event updates the board and then calls `_advance`, which leads to `dispatch`, the one place
where a scheduler decides who goes next. There is one queue: a request that waits for a check, a
load or an engine's room keeps its place in it, and obeys the same priority, time-out and caps as
any other.
"""

from collections.abc import Collection

from schedulers.caps import RETRY_SOON, is_queue_too_long, over_a_cap
from schedulers.contract import BACKGROUND, Decision, HandlerReq, ModelState, Refusal, RefusalKind
from schedulers.core import SchedulerCore
from schedulers.dropping import give_up, refuse, unknown
from schedulers.lifecycle import Event
from schedulers.stop_reasons import StopReason

_SERVE = Decision.SERVE  # In Python 3.11, looking a member up is slow.
SHUTTING_DOWN = Refusal(RefusalKind.SHUTTING_DOWN, "swapyard is shutting down", RETRY_SOON)


class Scheduler(SchedulerCore):
    """Takes every event, and leaves to a subclass's `dispatch` only who goes next.

    `SchedulerCore` has what `dispatch` may ask and do, such as `has_free_slot`, `serve` and `swap`.
    """

    default_max_hold = 15.0

    # Events

    def on_request(self, req: HandlerReq) -> Decision:
        """Serve, queue or refuse a new request, and tell what became of it.

        One that waits has caused a `SWAP`, has `JOIN`ed one, or is left in the `QUEUE`.
        """
        board = self.board
        model = req.model
        if refusal := self._refusal_for(req):
            self.effects.grant_error(req, refusal)
            return Decision.REJECT
        board.admit(req)
        if req.priority > BACKGROUND:
            board.learnt.demand[model].note(req.arrival)
        self._learn_from(req)

        # Most requests are served here, without the queue or `dispatch`.
        has_room = board.in_flight[model] < self._settled_capacity.get(model, 0)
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
        elif self._refuse_if_it_must_wait(req):
            return Decision.REJECT
        if req not in board.queue:
            return Decision.SERVE
        if model in board.loading:
            return Decision.JOIN if was_loading else Decision.SWAP
        return Decision.QUEUE

    def on_cancel(self, req: HandlerReq) -> None:
        """Forget a request whose caller left before it was answered."""
        if req in self.board.queue:
            give_up(self.board, self.settings, self.effects, req)
            self.board.release(req)
        self._advance()

    def on_serve_done(self, req: HandlerReq) -> None:
        """Count a served request as finished, and let others take its place."""
        board = self.board
        board.in_flight[req.model] -= 1
        if req.priority <= BACKGROUND:
            board.background_in_flight[req.model] -= 1
        board.release(req)
        if (board.queue.size or board.draining) and not self._is_just_busy(req.model):
            self._advance_after(req)

    def on_checked(self, model: str, refusal: Refusal | None = None) -> None:
        """Take the result of a model's check. With `refusal`, the model cannot start."""
        board = self.board
        if board.checks.under_way.pop(model, None) is None:
            return  # A reload has made the check void.
        if refusal:
            self._refuse_line(model, refusal)
        else:
            board.checks.passed.add(model)
        self._residents_changed()

    def on_swap_done(self, model: str, failure: str | None = None) -> None:
        """Begin to serve a model that is now ready, or with `failure` refuse those who wait."""
        board = self.board
        now = self.effects.now()
        board.called_off.forget(model)
        if failure is None:
            self._drop_unservable_requests()
            board.lifecycle.apply(model, Event.SWAP_DONE)
            board.ready_since.setdefault(model, now)
            board.backoff.pop(model, None)
            board.owed_until.setdefault(model, now)
            self._begin_turn(model)
        else:
            board.back_off(model, now, failure)
            self._refuse_line(model, Refusal(RefusalKind.START_FAILED, failure))
            self._stop(model, StopReason.FAILED_START)
        self._residents_changed()

    def on_unload(self, model: str, reason: str, *, drain: bool) -> None:
        """Stop a model: now, or with `drain` once its running and waiting requests are done."""
        board = self.board
        if not board.closed:
            board.learnt.dismissed.add(model)
        if reason == StopReason.UNLOAD:
            board.last_unload = self.effects.now()
        if self.effects.state(model) is ModelState.STOPPED:
            return
        if board.is_unwanted(model) and not board.depth(model):
            self._stop(model, reason)
        elif drain:
            board.owed_until[model] = self.effects.now()
            self._drain(model, reason)
        else:
            if model in board.loading:
                message = f'"{model}" was unloaded before it could answer'
                self._refuse_line(model, Refusal(RefusalKind.UNLOADED, message))
            self._stop(model, reason)
        self._residents_changed()

    def on_stopped(self, model: str) -> None:
        """Note that a model has given up its memory, because it was asked to or it crashed."""
        self._sync_phase(model)
        for swap in self.board.loading.values():
            swap.awaited.discard(model)
        self.board.ready_since.pop(model, None)
        if self.board.is_guess(model):
            self.board.guess = None
        self._residents_changed()

    def on_crash_loop(self, model: str, failures: int, cause: str) -> None:
        """Back off from a model that keeps dying before its first answer, as from failed starts."""
        self.board.back_off(model, self.effects.now(), cause, failures)

    def on_reload(self, outdated: Collection[str], changed: Collection[str]) -> None:
        """Bring the board, which this scheduler has just taken over, into line with a new config.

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
        """Decide anew, after time has passed or a change that has no event. It is always safe."""
        self._residents_changed()

    def on_shutdown(self) -> None:
        """Refuse all who wait, and stop each model once its running requests are done."""
        self.board.closed = True
        for model in list(self.board.queue.models):
            self._refuse_line(model, SHUTTING_DOWN)
        for model in self.effects.resident():
            self.on_unload(model, StopReason.SHUTDOWN, drain=self.board.in_flight[model] > 0)

    # The events' steps

    def _refusal_for(self, req: HandlerReq) -> Refusal | None:
        """Find why a new request cannot be admitted, or give None if it can.

        An operator's request also clears its model's back-off.
        """
        board = self.board
        settings = self.settings
        model = req.model
        if board.closed:
            return SHUTTING_DOWN
        if model not in settings.models:
            return unknown(model)
        if (settings.max_per_client or settings.reject_above) and not req.exempt:
            refusal = over_a_cap(board, settings, req.client, (model,))
            if refusal:
                return refusal
        if not req.may_swap:
            refusal = self._refusal_without_a_swap(req)
            if refusal:
                return refusal
        if req.explicit:
            board.backoff.pop(model, None)
        if model in board.backoff:
            return board.backoff[model].refusal(self.effects.now())
        return None

    def _refuse_if_it_must_wait(self, req: HandlerReq) -> bool:
        """Refuse the request that has overfilled the queue, and tell whether it was refused.

        A full queue is no reason to refuse a request that need not wait in it.
        """
        if self._next_to_serve(req.model):
            self._advance()
            if req not in self.board.queued:
                return False
        self.board.queue.remove(req)
        message = f"{self.settings.max_queue} requests are already waiting (maxQueue)"
        refusal = Refusal(RefusalKind.QUEUE_FULL, message, RETRY_SOON)
        refuse(self.board, self.effects, [req], refusal)
        self._advance()
        return True

    def _refuse_line(self, model: str, refusal: Refusal) -> None:
        """Refuse every request that waits for `model`."""
        refuse(self.board, self.effects, self.board.queue.take(model), refusal)

    def _begin_turn(self, model: str) -> None:
        """Serve those who waited for a model that has just loaded.

        The first is served whoever else waits, so that no load is for nothing.
        """
        least_priority = self._least_priority_to_begin(model)
        line = (req for level in self.board.queue.levels(model) for req in level)
        first_client = next((req for req in line if not req.patient), None)
        if first_client:
            # It must not time out now, though a preload ahead of it may take the only slot.
            first_client.patient = True
        while req := self._next_to_serve(model):
            if req.priority < least_priority and self.board.in_flight[model]:
                return
            self.serve(req)

    def _residents_changed(self) -> None:
        """Forget which models evict nothing, and decide anew."""
        self._settled_capacity.clear()
        self._advance()

    # What the built-in schedulers refine

    def _learn_from(self, req: HandlerReq) -> None:
        """Take note of a request that has been admitted, and is about to be served or queued."""

    def _least_priority_to_begin(self, model: str) -> float:
        """Give the lowest priority with which a request may begin on `model` just now."""
        return BACKGROUND

    def _is_just_busy(self, model: str) -> bool:
        """Whether one request more or less on `model` cannot change what `dispatch` decided."""
        return False

    def _may_overtake(self, req: HandlerReq) -> bool:
        """Whether `dispatch` would serve this new request at once, and do nothing else."""
        return False

    def _advance_after(self, req: HandlerReq) -> None:
        """Advance when nothing has changed but that `req` has joined the queue, or has finished."""
        self._advance()
