"""FIFO with two of its constants learnt: how long a turn lasts, and whether idle means finished.

An agent's model looks idle for the instant between an answer and the follow-up, so FIFO swaps two
agents' models on every request. This scheduler lingers through that instant where it has paid off.
It also loads ahead, which `guessing.py` describes.

A *live* request is one that a client waits for, unlike a line of a batch job.
"""

import math
from collections.abc import Collection

from schedulers.board import Board
from schedulers.claims import Claim
from schedulers.contract import BACKGROUND, Effects, HandlerReq, Refusal, Settings
from schedulers.fifo import FifoScheduler
from schedulers.guessing import Guesser
from swappers import Running, Swapper

ROUND_TRIPS_PER_TURN = 4
"""Four parts serving to one part swapping keeps 80% of the time useful."""


class AdaptiveScheduler(FifoScheduler):
    """Fits each turn to what a swap costs, waits for likely follow-ups, and loads ahead."""

    default_max_hold = 120.0

    def __init__(
        self, effects: Effects, swapper: Swapper, settings: Settings, board: Board | None = None
    ) -> None:
        super().__init__(effects, swapper, settings, board)
        self._habits = self.board.learnt.habits
        for habits in self._habits.values():  # Another scheduler may have had the board meanwhile.
            habits.idle_since = None
            habits.busy_since = math.inf
        self._guesser = Guesser(self)
        self._displaced_by: dict[str, Collection[str]] = {}
        """What the swap to each model evicted, until that model's first answer."""

    def hold(self, model: str, claim: Claim) -> float:
        """Give `model` a turn of several round trips, or FIFO's while their cost is unknown."""
        round_trip = self._round_trip(model, claim)
        if not round_trip:
            return min(FifoScheduler.default_max_hold, self.settings.max_hold)
        return min(ROUND_TRIPS_PER_TURN * round_trip, self.settings.max_hold)

    def linger_until(self, model: str, claim: Claim) -> float:
        """Spare an idle `model` for as long as waiting for its follow-up has paid off before."""
        habits = self._habits[model]
        if habits.idle_since is None or claim.head.priority > habits.priority:
            return 0.0
        patience = habits.patience(self._round_trip(model, claim), len(self.board.queued))
        return min(habits.idle_since + patience, self.gate_closes(model, claim))

    def _round_trip(self, model: str, claim: Claim) -> float:
        """Estimate the seconds that it takes to swap from `model` to the claim's model and back.

        If the cost of only one of the two is known, the other is taken to equal it.
        """
        back = self._habits[model].swap_cost or 0.0
        away = self._habits[claim.model].swap_cost or 0.0
        if back and away:
            return back + away
        return 2 * max(back, away)

    # Learning

    def _learn_from(self, req: HandlerReq) -> None:
        """Note that a request has ended its model's idle gap, and tell the guesser of it."""
        if req.priority > BACKGROUND:
            habits = self._habits[req.model]
            habits.end_gap(req.arrival)
            habits.priority = req.priority
        self._guesser.saw_request(req)

    def on_serve_done(self, req: HandlerReq) -> None:
        if req.priority > BACKGROUND:
            self._learn_from_its_answer(req)
        super().on_serve_done(req)
        if not self.board.in_flight[req.model]:
            self._guesser.saw_last_answer(req)

    def _learn_from_its_answer(self, req: HandlerReq) -> None:
        """End the model's busy spell and begin an idle gap, if this was its last live request."""
        board = self.board
        model = req.model
        habits = self._habits[model]
        now = self.effects.now()
        habits.busy_since = min(habits.busy_since, req.granted)
        live_in_flight = board.in_flight[model] - board.background_in_flight[model]
        if live_in_flight == 1:  # The board still counts this request.
            habits.end_spell(now)
            if not board.has_live_waiter(model):
                habits.idle_since = now
        # A request that comes only after this answer may have been waiting for it, as with one
        # client that uses two models in turn. No lingering would ever catch that.
        for displaced in self._displaced_by.pop(model, ()):
            self._habits[displaced].end_gap()

    def on_swap_done(self, model: str, failure: str | None = None) -> None:
        """Also learn what the swap cost, and hold no failed guess against its model."""
        if failure is None and model not in self.board.ready_since:
            self._habits[model].saw_swap(self.effects.now() - self.board.loading[model].began)
        was_a_guess = self.board.is_guess(model)
        super().on_swap_done(model, failure)
        if failure and was_a_guess:  # The next real request gets a try of its own.
            self.board.backoff.pop(model, None)
            self.board.learnt.dismissed.add(model)

    def on_reload(self, outdated: Collection[str], changed: Collection[str]) -> None:
        """Also forget the habits of the models whose command has changed."""
        for model in outdated:
            self._habits.pop(model, None)
        super().on_reload(outdated, changed)

    def swap(self, model: str, evict: Collection[str], running: Running) -> None:
        self._displaced_by[model] = evict
        self._guesser.saw_swap(evict)
        super().swap(model, evict, running)

    # Guessing

    def on_checked(self, model: str, refusal: Refusal | None = None) -> None:
        """Also go on with a guess that waited for this check, or rule its model out."""
        super().on_checked(model, refusal)
        if refusal:
            self.board.learnt.dismissed.add(model)
        else:
            self._guesser.consider(just_checked=model)

    def on_stopped(self, model: str) -> None:
        super().on_stopped(model)
        self._guesser.consider()

    def on_timer(self) -> None:
        super().on_timer()
        self._guesser.consider()
