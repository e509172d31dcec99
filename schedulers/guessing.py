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
from schedulers.stop_reasons import StopReason
from schedulers.successions import Next, favourite

log = logging.getLogger("swapyard")

WRONG_GUESS = StopReason.WRONG_GUESS
"""Users' schedulers may import this name from here."""

_GAIN_TO_RISK = 2.0
"""A guess must be expected to save this many times what it may cost."""
_MOST_UNUSED = 3
_TRY_AGAIN_EVERY = 10
"""After `_MOST_UNUSED` unused guesses of a model in a row, only one in this many is made."""
_SWAPS_SAT_OUT = 2
"""A model that has stayed loaded through this many evicting swaps is a bystander."""


class _Pause(NamedTuple):
    """A time without requests, which began when a model gave its last answer."""

    after_model: str
    since: float
    asked_at: float
    """When the request arrived whose answer began this pause."""


class Guesser:
    """Learns which model is asked for after each pause, and loads it ahead where that pays."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._board = scheduler.board
        self._effects = scheduler.effects
        self._learnt = scheduler.board.learnt
        self._pause: _Pause | None = None
        self._may_guess = False
        self._swap_times: deque[float] = deque(maxlen=_SWAPS_SAT_OUT)
        self._unused: Counter[str] = Counter()
        """Each model's guesses since one was last used. A ttl can waste even a right one."""

    def saw_request(self, req: HandlerReq) -> None:
        """Count a hit if the request's model was guessed, and learn from the pause that it ends."""
        guess = self._board.guess
        if guess and guess.model == req.model:
            self._score_hit(guess)
        if self._is_a_bystander(req.model):
            return
        pause = self._pause
        self._pause = None
        self._may_guess = False
        if pause and not _has_no_client(req):
            successor = Next(req.model, req.arrival - pause.since)
            is_a_repeat = req.model == pause.after_model
            self._learnt.after[pause.after_model].note(successor, is_a_repeat=is_a_repeat)

    def saw_last_answer(self, req: HandlerReq) -> None:
        """Begin a pause if nobody waits, now that the last running request of a model has ended."""
        if not (self._is_a_bystander(req.model) or _has_no_client(req) or self._board.waiting):
            self._pause = _Pause(req.model, self._effects.now(), req.arrival)
            self._may_guess = self._scheduler.settings.load_ahead
        self.consider()

    def saw_swap(self, evict: Collection[str]) -> None:
        """Note the time of a swap that evicts something, by which bystanders are told."""
        if evict:
            self._swap_times.append(self._effects.now())

    def stand_back(self) -> None:
        """Make no guess until the next answer. This is for users' schedulers."""
        self._may_guess = False

    @property
    def unwanted_load(self) -> str | None:
        """The guess that is still loading with no waiter, if any. This is for users' schedulers."""
        board = self._board
        guess = board.guess
        if guess and guess.model in board.loading and not board.depth(guess.model):
            return guess.model
        return None

    def consider(self, just_checked: str | None = None) -> None:
        """Load the likely next model now, or set a timer for when one may become likely.

        There is at most one guess for each pause. `just_checked` has just passed its check.
        """
        board = self._board
        pause = self._pause
        if not self._may_guess or not pause or board.open_requests or board.closed:
            return
        if pause.asked_at <= board.last_unload:  # The memory stays free until somebody asks anew.
            return
        successions = self._learnt.after[pause.after_model]
        quiet_for = self._effects.now() - pause.since
        if all(successor.model == pause.after_model for successor in successions.seen):
            return
        if self._try_to_guess(successions.outlook(quiet_for), quiet_for, just_checked):
            return
        for later in successions.turning_points(quiet_for):
            if favourite(successions.outlook(later)):
                self._effects.set_timer(pause.since + later + 1e-3)
                return

    def _try_to_guess(
        self, outlook: list[Next], quiet_for: float, just_checked: str | None
    ) -> bool:
        """Load the outlook's favourite if that pays. False means that a later try may be due."""
        model = favourite(outlook)
        if not model or not self._may_load(model):
            return False
        running = self._scheduler.staying()
        now = self._effects.now()
        if model != just_checked and not self._board.checks.require(model, now):
            return True  # The end of its check leads here again.
        evict = self._scheduler.swapper.eviction_for(model, running)
        demand = self._learnt.demand
        bystanders = filter(self._is_a_bystander, evict)  # The outlook does not know of these.
        if any(demand[other].rate(now) > demand[model].rate(now) for other in bystanders):
            return False
        if not self._is_worth_it(model, evict, outlook, quiet_for):
            return False
        self._may_guess = False
        self._unused[model] += 1
        if self._unused[model] > _MOST_UNUSED and self._unused[model] % _TRY_AGAIN_EVERY != 0:
            return True
        log.info("loading %s ahead, as it usually comes next", model)
        self._board.guess = Guess(model, self._effects.now())
        self._board.guesses[model] += 1
        self._scheduler.swap(model, evict, running)
        return True

    def _is_a_bystander(self, model: str) -> bool:
        """Whether a model stays loaded while others swap, so that its traffic ends no pause."""
        since = self._board.ready_since.get(model)
        if since is None or len(self._swap_times) < _SWAPS_SAT_OUT:
            return False
        return since < self._swap_times[0]

    def _may_load(self, model: str) -> bool:
        """Whether all is at rest, and nothing rules out loading this model ahead."""
        board = self._board
        state = self._effects.state
        is_at_rest = all(state(other) is ModelState.READY for other in self._effects.resident())
        return (
            model in self._scheduler.settings.models
            and state(model) is ModelState.STOPPED  # A wake cannot be called off.
            and model not in self._learnt.dismissed
            and model not in board.backoff
            and is_at_rest
            and not board.loading
            and not board.draining
        )

    def _is_worth_it(
        self, model: str, evict: Collection[str], outlook: list[Next], quiet_for: float
    ) -> bool:
        """Whether this guess would have saved clearly more than it cost in the pauses seen."""
        cost = self._swap_cost
        head_starts = [max(seen.pause - quiet_for, 0) for seen in outlook if seen.model == model]
        gain = sum(min(head_start, cost(model)) for head_start in head_starts)
        risk = sum(cost(seen.model) for seen in outlook if seen.model in evict)
        unseen_risk = max(map(cost, evict), default=0) / 4  # A few lucky rounds prove little.
        return gain > _GAIN_TO_RISK * (risk + unseen_risk)

    def _swap_cost(self, model: str) -> float:
        return self._learnt.habits[model].swap_cost or 0.0

    def _score_hit(self, guess: Guess) -> None:
        """End a guess that has been asked for, and count the time that it saved."""
        board = self._board
        board.guess = None
        if self._effects.state(guess.model) in (ModelState.STARTING, ModelState.READY):
            ready_at = board.ready_since.get(guess.model, self._effects.now())
            del self._unused[guess.model]
            board.guess_hits[guess.model] += 1
            board.seconds_saved[guess.model] += ready_at - guess.began


def _has_no_client(req: HandlerReq) -> bool:
    """Whether a request is a job's line, an operator's load or a preload."""
    return req.exempt and (req.explicit or req.patient or req.priority <= BACKGROUND)
