"""Loading the likely next model while nobody asks for any.

A chat front end asks a small model for a title after each answer. That evicts the chat model, whose
user then reads for a while. The pause is long enough to bring it back.
"""

import logging
from collections import Counter, deque
from collections.abc import Collection
from typing import NamedTuple

from schedulers.base import Scheduler
from schedulers.board import Guess
from schedulers.contract import BACKGROUND, HandlerReq, ModelState
from schedulers.successions import Next, favourite

log = logging.getLogger("swapyard")

_GAIN_TO_RISK = 2.0
_MOST_UNUSED, _TRY_AGAIN_EVERY = 3, 10
_SWAPS_SAT_OUT = 2


class _Pause(NamedTuple):
    after: str
    since: float
    asked_at: float
    """When the request arrived whose answer began this pause."""


class Guesser:
    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._board, self._effects = scheduler.board, scheduler.effects
        self._learnt = scheduler.board.learnt
        self._pause: _Pause | None = None
        self._may_guess = False
        self._swaps: deque[float] = deque(maxlen=_SWAPS_SAT_OUT)
        self._unused: Counter[str] = Counter()
        """Guesses since the last that was used. A right one is wasted too, if a ttl ends it."""

    def saw_request(self, req: HandlerReq) -> None:
        if (guess := self._board.guess) and guess.model == req.model:
            self._score_hit(guess)
        if not self._is_a_bystander(req.model):
            pause, self._pause, self._may_guess = self._pause, None, False
            if pause and not _is_nobodys_step(req):
                found = Next(req.model, req.arrival - pause.since)
                self._learnt.after[pause.after].note(found, is_a_repeat=req.model == pause.after)

    def saw_last_answer(self, req: HandlerReq) -> None:
        """`req` has ended, and its model has no other request running."""
        if not (self._is_a_bystander(req.model) or _is_nobodys_step(req) or self._board.waiting):
            self._pause = _Pause(req.model, self._effects.now(), req.arrival)
            self._may_guess = self._scheduler.settings.load_ahead
        self.consider()

    def saw_swap(self, evict: Collection[str]) -> None:
        if evict:
            self._swaps.append(self._effects.now())

    def consider(self, just_checked: str | None = None) -> None:
        """At most one guess for each pause."""
        board, pause = self._board, self._pause
        if not (self._may_guess and pause) or board.open_requests or board.closed:
            return
        if pause.asked_at <= board.last_unload:  # The memory stays free until somebody asks anew.
            return
        successions, quiet = self._learnt.after[pause.after], self._effects.now() - pause.since
        if all(found.model == pause.after for found in successions.seen):
            return
        if not self._try(successions.outlook(quiet), quiet, just_checked):
            turning_points = successions.turning_points(quiet)
            if later := next(
                (t for t in turning_points if favourite(successions.outlook(t))), None
            ):
                self._effects.set_timer(pause.since + later + 1e-3)

    def _try(self, outlook: list[Next], quiet: float, just_checked: str | None) -> bool:
        if not ((model := favourite(outlook)) and self._may_load(model)):
            return False
        running, now = self._scheduler.staying(), self._effects.now()
        if model != just_checked and not self._board.checks.require(model, now):
            return True  # The end of its check leads here again.
        evict, demand = self._scheduler.swapper.eviction_for(model, running), self._learnt.demand
        unheeded = filter(self._is_a_bystander, evict)  # The outlook does not know of these.
        if any(demand[other].rate(now) > demand[model].rate(now) for other in unheeded):
            return False
        if not self._is_worth_it(model, evict, outlook, quiet):
            return False
        self._may_guess = False
        self._unused[model] += 1
        if self._unused[model] > _MOST_UNUSED and self._unused[model] % _TRY_AGAIN_EVERY:
            return True
        log.info("loading %s ahead, as it usually comes next", model)
        self._board.guess = Guess(model, self._effects.now())
        self._board.guesses[model] += 1
        self._scheduler.swap(model, evict, running)
        return True

    def _is_a_bystander(self, model: str) -> bool:
        """It stays loaded while others swap, so its traffic is no part of their pauses."""
        since = self._board.ready_since.get(model)
        return since is not None and len(self._swaps) == _SWAPS_SAT_OUT and since < self._swaps[0]

    def _may_load(self, model: str) -> bool:
        board, state = self._board, self._effects.state
        is_at_rest = all(state(other) is ModelState.READY for other in self._effects.resident())
        return (
            model in self._scheduler.settings.models
            and state(model) is ModelState.STOPPED  # A wake cannot be called off.
            and model not in self._learnt.dismissed
            and model not in board.backoff
            and is_at_rest
            and not (board.loading or board.draining)
        )

    def _is_worth_it(
        self, model: str, evict: Collection[str], outlook: list[Next], quiet: float
    ) -> bool:
        """What it would have saved in the pauses seen so far, against what it would have cost."""
        cost = self._swap_cost
        hits = (found.pause - quiet for found in outlook if found.model == model)
        gain = sum(min(max(head_start, 0), cost(model)) for head_start in hits)
        risk = sum(cost(found.model) for found in outlook if found.model in evict)
        unseen_risk = max(map(cost, evict), default=0) / 4  # A few lucky rounds prove little.
        return gain > _GAIN_TO_RISK * (risk + unseen_risk)

    def _swap_cost(self, model: str) -> float:
        return self._learnt.habits[model].swap_cost or 0.0

    def _score_hit(self, guess: Guess) -> None:
        board, self._board.guess = self._board, None
        if self._effects.state(guess.model) in (ModelState.STARTING, ModelState.READY):
            ready_at = board.ready_since.get(guess.model, self._effects.now())
            del self._unused[guess.model]
            board.guess_hits[guess.model] += 1
            board.seconds_saved[guess.model] += ready_at - guess.began


def _is_nobodys_step(req: HandlerReq) -> bool:
    """A job's line, an operator's load or a preload."""
    return req.exempt and (req.explicit or req.patient or req.priority <= BACKGROUND)
