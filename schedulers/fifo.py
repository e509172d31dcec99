"""First come, first served, except that requests for a loaded model overtake.

Overtaking saves swaps, and the gate keeps it from starving anyone. A waiting model has a *claim*
on each model that it needs evicted. A claimed model admits requests, new or long waiting, until its
hold runs out, or not at all if the claim has the higher priority. Then the swap begins.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from itertools import product

from schedulers.base import Scheduler
from schedulers.contract import BACKGROUND, HandlerReq, ModelState
from swappers import Resident, Running

_MOST_SWAPS_TOLD_APART = 4


@dataclass(frozen=True, slots=True)
class Claim:
    """A model with queued requests that cannot be served without a swap."""

    model: str
    evict: Collection[str]
    head: HandlerReq
    since: float
    """When its oldest request arrived."""

    @property
    def is_background(self) -> bool:
        return self.head.priority <= BACKGROUND


def _rivals(model: str, claims: list[Claim]) -> list[Claim]:
    return [claim for claim in claims if model in claim.evict and not claim.is_background]


class FifoScheduler(Scheduler):
    _claims: list[Claim] | None = None
    """As `dispatch` left them. Finding them is slow, and a busy model's requests change none."""

    def dispatch(self) -> None:
        # A swap changes what the others must evict, so each one starts the round anew.
        while self.board.queued.models:
            running = self.staying()
            loaded, claims = self._sort_out(running)
            idle = [model for model in loaded if not self.board.in_flight[model]]
            if sum(self._admit(model, claims) for model in loaded):
                running = self.staying()
            if not self._start_a_swap(claims, running):
                # A swapper may choose otherwise now that one of these is busy.
                self._claims = None if any(map(self.board.busy, idle)) else claims
                return

    def order(self, head: HandlerReq) -> tuple[float, ...]:
        """The key by which waiting models, each known by its first request, take their turns.

        A backlog counts from when its model last served, so that it goes behind those who waited.
        """
        return -head.priority, max(head.arrival, self.board.last_served.get(head.model, -math.inf))

    def hold(self, model: str, claim: Claim) -> float:
        """For how long `model` may keep `claim` waiting while it admits new requests."""
        return self.settings.max_hold

    def linger_until(self, model: str, claim: Claim) -> float:
        """Until when an idle `model` is spared from `claim`. FIFO never waits on an idle model."""
        return 0.0

    def gate_closes(self, model: str, claim: Claim) -> float:
        turn_began = max(claim.since, self.board.ready_since.get(model, claim.since))
        return turn_began + self.hold(model, claim)

    def _priority_against(self, model: str) -> float:
        rivals = _rivals(model, self._sort_out(self.staying())[1])
        return max((claim.head.priority for claim in rivals), default=BACKGROUND)

    def _advance(self) -> None:
        self._claims = None
        super()._advance()
        if not self.board.queued.models:
            self._claims = []

    def _is_just_busy(self, model: str) -> bool:
        board = self.board
        return self._claims is not None and board.in_flight[model] > 0 and not board.depth(model)

    def _may_overtake(self, req: HandlerReq) -> bool:
        if not self._is_just_busy(req.model):
            return False
        return not self._turn_of(_rivals(req.model, self._claims or []), req)

    def _turn_of(self, rivals: list[Claim], req: HandlerReq) -> Claim | None:
        """The first for which the gate has closed on `req`."""
        for claim in rivals:
            # A higher priority that came in time is not passed, however long its line is.
            at = req.arrival if req.priority > claim.head.priority else self.effects.now()
            if claim.head.priority > req.priority or self.gate_closes(req.model, claim) <= at:
                return claim
        return None

    def _pay_debts(self) -> None:
        """Here they pass the gate in `dispatch`, like all others."""

    def _sort_out(self, running: Running) -> tuple[list[str], list[Claim]]:
        """Split the waiting models into those that could serve as they are, and claims."""
        board = self.board
        loaded, claims = [], []
        for head in sorted(map(board.queue.head, board.queued.models), key=self.order):
            model = head.model
            evict = self.swapper.eviction_for(model, running)
            is_open = model not in board.draining or self._owes(model)
            if is_open and not evict and self.effects.state(model) is ModelState.READY:
                self.settle(model)
                loaded.append(model)
            else:
                live = [req for req in board.queue.fronts(model) if req.priority > BACKGROUND]
                since = min(req.arrival for req in live or [head])
                since = board.wanted_since(model, since, self.settings.max_hold)
                claims.append(Claim(model, evict, head, since))
        return loaded, claims

    def _admit(self, model: str, claims: list[Claim]) -> bool:
        """Serve a loaded model's line for as long as its gate and its slots allow."""
        rivals = _rivals(model, claims)
        queue, served = self.board.queue, False
        while model in queue.models and (model not in self.board.draining or self._owes(model)):
            req = queue.head(model)
            if claim := self._turn_of(rivals, req):
                self.reasons[model] = f"it is {claim.model}'s turn"
                return served
            if not self.has_free_slot(model):
                self.reasons[model] = f"{model} has no free slot"
                return served
            self.serve(req)
            served = True
        return served

    def _start_a_swap(self, claims: list[Claim], running: Running) -> bool:
        for index, claim in enumerate(claims):
            obstacle = self._obstacle(claim) or self._expected_back(claim, running)
            obstacle = obstacle or self._right_of_way(claim, claims[:index], running)
            if not obstacle:
                self.swap(claim.model, claim.evict, running)
                return True
            self.reasons[claim.model] = obstacle
        return False

    def _obstacle(self, claim: Claim) -> str | None:
        board = self.board
        for model in (claim.model, *claim.evict):
            if model in board.loading:
                return f"{model} is loading"
            if model in board.draining or self.effects.state(model) is ModelState.STOPPING:
                return f"{model} is stopping"
        for model in claim.evict:
            if board.busy(model):
                return f"{model} is busy"
        if model_in_the_way := self._still_holding_memory(claim):
            return f"{model_in_the_way} is stopping"
        return None

    def _expected_back(self, claim: Claim, running: Running) -> str | None:
        now = self.effects.now()
        for model in claim.evict:
            reserved = running[model].reserved_for if claim.is_background else 0
            if (until := max(self.linger_until(model, claim), now + reserved)) > now:
                self.effects.set_timer(until)
                return f"{model} expects a follow-up"
        return None

    def _still_holding_memory(self, claim: Claim) -> str | None:
        """A stopping model beside which the claim could not start yet.

        Each swap under way holds the memory of what it evicts or of its target, never of both, so
        the claim must fit beside either.
        """
        resident, state = self.effects.resident(), self.effects.state
        stopping = [model for model in resident if state(model) is ModelState.STOPPING]
        if not stopping:
            return None
        sides = [
            ({target}, swap.awaited)
            for target, swap in self.board.loading.items()
            if swap.awaited and state(target) is ModelState.STARTING
        ]
        for absent in product(*sides[:_MOST_SWAPS_TOLD_APART]):
            gone = set(claim.evict).union(*absent)
            holding = {model: record for model, record in resident.items() if model not in gone}
            if conflicts := self.swapper.eviction_for(claim.model, holding):
                return next((model for model in conflicts if model in stopping), stopping[0])
        return None

    def _right_of_way(self, claim: Claim, earlier: list[Claim], running: Running) -> str | None:
        """Without this, a relay of newcomers could keep some model in a waiter's way for ever."""
        if not earlier:
            return None
        after = {model: record for model, record in running.items() if model not in claim.evict}
        after[claim.model] = Resident(busy=True)
        for other in filter(lambda other: not other.is_background, earlier):
            overdue = other.since + self.hold(claim.model, other) <= self.effects.now()
            goes_first = overdue or other.head.priority > claim.head.priority
            if goes_first and claim.model in self.swapper.eviction_for(other.model, after):
                return f"it is {other.model}'s turn"
        return None
