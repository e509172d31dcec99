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
from schedulers.dropping import stale_requests
from swappers import Resident, Running

log = logging.getLogger("swapyard")

_MOST_SWAPS_COMBINED = 4
"""Each swap under way doubles the cases to try, so only this many are told apart."""


def _claims_against(model: str, claims: list[Claim]) -> list[Claim]:
    """Pick the claims that can close the model's gate. A background claim closes none."""
    return [claim for claim in claims if model in claim.evict and not claim.is_background]


class FifoScheduler(Scheduler):
    """Swaps in order of priority and arrival, and lets a loaded model serve until its gate closes.

    A subclass can override `order`, `hold` and `linger_until`.
    """

    _claims: list[Claim] | None = None
    """The claims as `dispatch` left them, or None if they must be found anew.

    Finding them is slow, and a busy model's requests change none.
    """

    def dispatch(self) -> None:
        """Serve the loaded models' lines, and start every swap that can start."""
        # A swap changes what the others must evict, so each one starts the round anew.
        while self.board.queued.models:
            running = self.staying()
            loaded, claims = self._loaded_and_claims(running)
            were_idle = [model for model in loaded if not self.board.in_flight[model]]
            has_served = False
            for model in loaded:
                if self._serve_line(model, claims):
                    has_served = True
            if has_served:
                running = self.staying()
            if self._start_a_swap(claims, running):
                continue
            if any(map(self.board.busy, were_idle)):
                self._claims = None  # A swapper may choose otherwise now that one of these is busy.
            else:
                self._claims = claims
            return

    def order(self, head: HandlerReq) -> tuple[float, ...]:
        """Give the key by which waiting models, each known by its first request, take their turns.

        A backlog counts from when its model last served, so that it goes behind those who waited.
        """
        last_served = self.board.last_served.get(head.model, -math.inf)
        return -head.priority, max(head.arrival, last_served)

    def hold(self, model: str, claim: Claim) -> float:
        """Tell for how long `model` may keep `claim` waiting while it admits new requests."""
        return self.settings.max_hold

    def linger_until(self, model: str, claim: Claim) -> float:
        """Tell until when an idle `model` is spared from `claim`. FIFO never spares one."""
        return 0.0

    def gate_closes(self, model: str, claim: Claim) -> float:
        """Tell when `model` must stop admitting requests, so that `claim` can evict it."""
        turn_began = max(claim.since, self.board.ready_since.get(model, claim.since))
        return turn_began + self.hold(model, claim)

    def victims_of(self, model: str, running: Running) -> Collection[str]:
        """Name the victims of the model's claim, or the others that could go at once instead."""
        evict, alternative = self._choose_victims(model, running)
        return evict if alternative is None else alternative

    # Refinements of the base class

    def _least_priority_to_begin(self, model: str) -> float:
        """Give the highest priority among the claims against `model`."""
        _, claims = self._loaded_and_claims(self.staying())
        rivals = _claims_against(model, claims)
        return max((claim.head.priority for claim in rivals), default=BACKGROUND)

    def _advance(self) -> None:
        """Decide everything anew, without the claims that were found last time."""
        self._claims = None
        super()._advance()
        if not self.board.queued.models:
            self._claims = []

    def _advance_after(self, req: HandlerReq) -> None:
        """Do as little as is needed after `req` has joined the queue, or has finished.

        Most events in a long queue concern one line, and need no look at the others.
        """
        board = self.board
        model = req.model
        claims = self._claims
        has_own_dispatch = type(self).dispatch is not FifoScheduler.dispatch
        if (
            claims is None
            or has_own_dispatch
            or stale_requests(board, self.settings, self.effects, model)
        ):
            self._advance()
        elif not all(map(self._obstacle, claims)):
            self._advance()  # A swap is being put off, which the length of the queue may change.
        elif model in self._settled_capacity and board.in_flight[model]:
            self._serve_line(model, claims)
        elif self._takes_requests(model) or not board.queue.is_behind_another(req):
            self._advance()

    def _is_just_busy(self, model: str) -> bool:
        """Whether the claims are known, and `model` has requests running but none waiting."""
        board = self.board
        return self._claims is not None and board.in_flight[model] > 0 and not board.depth(model)

    def _may_overtake(self, req: HandlerReq) -> bool:
        """Whether a new request may pass the queue: its model is busy, and its gate is open."""
        if not self._is_just_busy(req.model):
            return False
        rivals = _claims_against(req.model, self._claims or [])
        return not self._claim_closing_the_gate(rivals, req)

    def _would_be_kept_waiting(self, req: HandlerReq) -> bool:
        """Whether a closed gate or the model's limit keeps a new request from its loaded model."""
        claims = self._claims
        if claims is None:
            _, claims = self._loaded_and_claims(self.staying())
        if self._claim_closing_the_gate(_claims_against(req.model, claims), req):
            return True
        return super()._would_be_kept_waiting(req)

    def _serve_owed_requests(self) -> None:
        """Do nothing, since owed requests pass the gate in `dispatch` like all others."""

    # Claims

    def _loaded_and_claims(self, running: Running) -> tuple[list[str], list[Claim]]:
        """Split the waiting models into those that could serve as they are, and claims.

        Both are in the order of their turns. Each claim's victims are noted on the board.
        """
        board = self.board
        models = [*board.queued.models, *self._briefly_checked()]
        loaded = []
        claims = []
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
                oldest_arrival = min((req.arrival for req in live), default=head.arrival)
                since = board.wanted_since(model, oldest_arrival, self.settings.max_hold)
                claims.append(Claim(model, evict, head, since, alternative))
        return loaded, claims

    def _briefly_checked(self) -> list[str]:
        """List the waiting models whose check has only just begun, and set a timer for each.

        A check takes a moment, which must not cost a model its place in the order.
        """
        checks = self.board.checks
        now = self.effects.now()
        models = []
        for model, began in checks.under_way.items():
            if checks.is_brief(model, now) and model in self.board.queue.models:
                self.effects.set_timer(began + BRIEF)
                models.append(model)
        return models

    def _choose_victims(
        self, model: str, running: Running
    ) -> tuple[Collection[str], Collection[str] | None]:
        """Give the victims that the model's claim keeps, and an alternative or None.

        The alternative is what the swapper would now prefer, if none of that must drain first.
        """
        board = self.board
        preferred = self.swapper.eviction_for(model, running)
        kept = board.victims.get(model)
        if not kept or not preferred or set(kept) == set(preferred):
            return preferred, None
        kept = revised_victims(self.swapper, model, kept, running)
        if any(board.busy(other) and not board.is_unwanted(other) for other in preferred):
            return kept, None
        return kept, preferred

    # Serving loaded models

    def _serve_line(self, model: str, claims: list[Claim]) -> bool:
        """Serve a loaded model's line while its gate and its room allow. True if any was served."""
        rivals = _claims_against(model, claims)
        queue = self.board.queue
        has_served = False
        while model in queue.models and (model not in self.board.draining or self._owes(model)):
            req = self._next_to_serve(model)
            if claim := self._claim_closing_the_gate(rivals, req or queue.head(model)):
                self.reasons[model] = f"it is {claim.model}'s turn"
                break
            if req is None:
                self.reasons[model] = self._why_no_room(model)
                break
            self.serve(req)
            has_served = True
        return has_served

    def _claim_closing_the_gate(self, rivals: list[Claim], req: HandlerReq) -> Claim | None:
        """Find the first of the claims against the request's model that shuts the request out."""
        for claim in rivals:
            # A higher priority that came in time is not passed, however long its line is.
            at = req.arrival if req.priority > claim.head.priority else self.effects.now()
            if claim.head.priority > req.priority or self.gate_closes(req.model, claim) <= at:
                return claim
        return None

    def _why_no_room(self, model: str) -> str:
        rooms = self.board.rooms.get(model, ())
        is_at_its_limit = self.board.in_flight[model] >= self.effects.capacity(model)
        if not is_at_its_limit and any(room.has_free_slot for room in rooms):
            return f"{model} has too little free context"
        return f"{model} has no free slot"

    # Starting swaps

    def _start_a_swap(self, claims: list[Claim], running: Running) -> bool:
        """Start the swap of the first claim that need not wait, and tell whether there was one."""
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
        """Say why a claim's swap must wait, or give None if it may start now."""
        return (
            self._obstacle(claim)
            or self._expected_follow_up(claim, running)
            or self._right_of_way(claim, earlier, running)
        )

    def _obstacle(self, claim: Claim) -> str | None:
        """Say what makes a claim's swap impossible just now, or give None if nothing does."""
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

    def _expected_follow_up(self, claim: Claim, running: Running) -> str | None:
        """Say which idle victim is spared because a request is expected for it, if any is.

        The timer is set for when that ends.
        """
        now = self.effects.now()
        for model in claim.evict:
            reserved_for = running[model].reserved_for if claim.is_background else 0
            until = max(self.linger_until(model, claim), now + reserved_for)
            if until > now:
                self.effects.set_timer(until)
                return f"{model} expects a follow-up"
        return None

    def _still_holding_memory(self, claim: Claim) -> str | None:
        """Find a stopping model beside which the claim's model could not start yet.

        Each swap under way holds the memory of what it evicts or of its target, never of both, so
        the claim must fit beside either.
        """
        resident = self.effects.resident()
        state = self.effects.state
        stopping = [model for model in resident if state(model) is ModelState.STOPPING]
        if not stopping:
            return None
        sides_of_swaps = [
            ({target}, swap.awaited)
            for target, swap in self.board.loading.items()
            if swap.awaited and state(target) is ModelState.STARTING
        ]
        for absent_sides in product(*sides_of_swaps[:_MOST_SWAPS_COMBINED]):
            gone = set(claim.evict).union(*absent_sides)
            if conflicts := self.swapper.eviction_for(claim.model, without(resident, gone)):
                return next((model for model in conflicts if model in stopping), stopping[0])
        return None

    def _right_of_way(self, claim: Claim, earlier: list[Claim], running: Running) -> str | None:
        """Say which earlier claim must go first, because this swap would get in its way.

        Without this, a relay of newcomers could keep some model in a waiter's way for ever.
        """
        if not earlier:
            return None
        after_the_swap = {**without(running, claim.evict), claim.model: Resident(busy=True)}
        for other in earlier:
            if other.is_background:
                continue
            goes_first = (
                other.since + self.hold(claim.model, other) <= self.effects.now()
                or other.head.priority > claim.head.priority
                or other.model in self.board.checks.under_way
            )
            # The newcomer may go first only if the other's victims would still be enough.
            remaining = without(after_the_swap, set(other.evict) - {claim.model})
            if goes_first and self.swapper.eviction_for(other.model, remaining):
                return f"it is {other.model}'s turn"
        return None
