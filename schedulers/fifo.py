"""First come, first served, except that requests for a loaded model overtake.

Overtaking saves swaps, and the gate keeps it from starving anyone. A waiting model has a *claim*
on each model that it needs evicted. A claimed model admits requests, new or long waiting, until its
hold runs out, or not at all if the claim has the higher priority. Then the swap begins.
docs/architecture.md teaches this with an example.
"""

import logging
import math
from collections.abc import Collection
from dataclasses import replace
from itertools import product

from schedulers.base import Scheduler
from schedulers.checks import BRIEF
from schedulers.claims import Claim, revised_victims, without
from schedulers.contract import BACKGROUND, HandlerReq, ModelState
from swappers import Resident, Running

log = logging.getLogger("swapyard")

_MOST_SWAPS_TOLD_APART = 4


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

    def victims_of(self, model: str, running: Running) -> Collection[str]:
        evict, alternative = self._choose_victims(model, running)
        return evict if alternative is None else alternative

    def _priority_against(self, model: str) -> float:
        rivals = _rivals(model, self._sort_out(self.staying())[1])
        return max((claim.head.priority for claim in rivals), default=BACKGROUND)

    def _advance(self) -> None:
        self._claims = None
        super()._advance()
        if not self.board.queued.models:
            self._claims = []

    def _advance_after(self, req: HandlerReq) -> None:
        """Most events in a long queue concern one line, and need no look at the others."""
        model = req.model
        claims = self._claims
        has_own_dispatch = type(self).dispatch is not FifoScheduler.dispatch
        if claims is None or has_own_dispatch or self._stale(model):
            self._advance()
        elif not all(map(self._obstacle, claims)):
            self._advance()  # A swap is being put off, which the length of the queue may change.
        elif model in self._settled and self.board.in_flight[model]:
            self._admit(model, claims)
        elif self._takes_requests(model) or not self.board.queue.is_behind_another(req):
            self._advance()

    def _is_just_busy(self, model: str) -> bool:
        board = self.board
        return self._claims is not None and board.in_flight[model] > 0 and not board.depth(model)

    def _may_overtake(self, req: HandlerReq) -> bool:
        if not self._is_just_busy(req.model):
            return False
        return not self._turn_of(_rivals(req.model, self._claims or []), req)

    def _would_be_kept_waiting(self, req: HandlerReq) -> bool:
        claims = self._claims
        if claims is None:
            _, claims = self._sort_out(self.staying())
        is_gated = self._turn_of(_rivals(req.model, claims), req) is not None
        return is_gated or super()._would_be_kept_waiting(req)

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
        models = [*board.queued.models, *self._briefly_checked()]
        loaded, claims = [], []
        for head in sorted(map(board.queue.head, models), key=self.order):
            model = head.model
            evict, alternative = self._choose_victims(model, running)
            if not evict:
                board.victims.pop(model, None)
            elif board.has_live_waiter(model) and model not in board.checks.under_way:
                board.victims[model] = evict
            is_open = model not in board.draining or self._owes(model)
            if is_open and not evict and self.effects.state(model) is ModelState.READY:
                self.settle(model)
                loaded.append(model)
            else:
                live = [req for req in board.queue.fronts(model) if req.priority > BACKGROUND]
                since = min(req.arrival for req in live or [head])
                since = board.wanted_since(model, since, self.settings.max_hold)
                claims.append(Claim(model, evict, head, since, alternative))
        return loaded, claims

    def _briefly_checked(self) -> list[str]:
        """A check takes a moment, which must not cost a model its place in the order."""
        checks, now = self.board.checks, self.effects.now()
        models = []
        for model, began in checks.under_way.items():
            if checks.is_brief(model, now) and model in self.board.queue.models:
                self.effects.set_timer(began + BRIEF)
                models.append(model)
        return models

    def _choose_victims(
        self, model: str, running: Running
    ) -> tuple[Collection[str], Collection[str] | None]:
        """The victims that its claim keeps, and any others that need not drain first."""
        board = self.board
        preferred = self.swapper.eviction_for(model, running)
        kept = board.victims.get(model)
        if not (kept and preferred) or set(kept) == set(preferred):
            return preferred, None
        kept = revised_victims(self.swapper, model, kept, running)
        must_drain = any(board.busy(other) and not board.is_unwanted(other) for other in preferred)
        return kept, None if must_drain else preferred

    def _admit(self, model: str, claims: list[Claim]) -> bool:
        """Serve a loaded model's line for as long as its gate and its room allow."""
        rivals = _rivals(model, claims)
        queue, served = self.board.queue, False
        while model in queue.models and (model not in self.board.draining or self._owes(model)):
            req = self._next_to_serve(model)
            if claim := self._turn_of(rivals, req or queue.head(model)):
                self.reasons[model] = f"it is {claim.model}'s turn"
                return served
            if req is None:
                self.reasons[model] = self._lack_of_room(model)
                return served
            self.serve(req)
            served = True
        return served

    def _lack_of_room(self, model: str) -> str:
        rooms = self.board.rooms.get(model, ())
        is_at_its_limit = self.board.in_flight[model] >= self.effects.capacity(model)
        if not is_at_its_limit and any(room.has_free_slot for room in rooms):
            return f"{model} has too little free context"
        return f"{model} has no free slot"

    def _start_a_swap(self, claims: list[Claim], running: Running) -> bool:
        for index, claim in enumerate(claims):
            earlier = claims[:index]
            if claim.alternative is not None:
                instead = replace(claim, evict=claim.alternative)
                if not self._why_not_yet(instead, earlier, running):
                    self.swap(instead.model, instead.evict, running)
                    return True
            if reason := self._why_not_yet(claim, earlier, running):
                self.reasons[claim.model] = reason
                continue
            preferred = self.swapper.eviction_for(claim.model, running)
            self.swap(claim.model, claim.evict, running)
            if set(preferred) != set(claim.evict):  # The swapper has logged its own choice.
                log.info("evicting %s instead, as chosen at first", ", ".join(claim.evict))
            return True
        return False

    def _why_not_yet(self, claim: Claim, earlier: list[Claim], running: Running) -> str | None:
        return (
            self._obstacle(claim)
            or self._expected_back(claim, running)
            or self._right_of_way(claim, earlier, running)
        )

    def _obstacle(self, claim: Claim) -> str | None:
        board = self.board
        if claim.model in board.checks.under_way:
            return f"{claim.model} is being checked"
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
        after = {**without(running, claim.evict), claim.model: Resident(busy=True)}
        for other in filter(lambda other: not other.is_background, earlier):
            goes_first = (
                other.since + self.hold(claim.model, other) <= self.effects.now()
                or other.head.priority > claim.head.priority
                or other.model in self.board.checks.under_way
            )
            # The newcomer may go first only if the other's victims would still be enough.
            rest = without(after, set(other.evict) - {claim.model})
            if goes_first and self.swapper.eviction_for(other.model, rest):
                return f"it is {other.model}'s turn"
        return None
