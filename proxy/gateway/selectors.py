"""How each selector strategy picks among its targets."""

from collections.abc import Sequence
from typing import NamedTuple

from proxy.config.schema import ApiKey, Selector
from proxy.gateway.filters import Binding
from proxy.gateway.targets import Target
from schedulers import ModelState

_COLDNESS = {ModelState.READY: 0, ModelState.STARTING: 1}
_COLDEST = 2


class Candidate(NamedTuple):
    """One of a selector's targets. With `fit`, it takes from `least` to `most` tokens or inputs."""

    binding: Binding
    least: int = 0
    most: int = 1

    @property
    def target(self) -> Target:
        return self.binding.target


class BoundSelector:
    """A selector from the config, joined to the bindings of its targets' names."""

    def __init__(self, selector: Selector, bindings: Sequence[Binding]) -> None:
        self._strategy = selector.strategy
        self._spillover_load = selector.settings.spillover
        is_by_size = self._strategy == "fit"
        self.by_tokens = is_by_size and bool(selector.targets[0].tokens)
        self.by_inputs = is_by_size and not self.by_tokens
        self.candidates: list[Candidate] = []
        for binding, target in zip(bindings, selector.targets, strict=True):
            sizes = target.tokens or target.inputs
            if is_by_size and sizes:
                self.candidates.append(Candidate(binding, *sizes))
            else:
                self.candidates.append(Candidate(binding))
        if self._strategy == "pin":
            self.candidates = self.candidates[:1]

    def open_to(self, key: ApiKey | None, size: int | None = None) -> list[Candidate]:
        """List the candidates that `key` may use, and that take `size` tokens or inputs, if any."""
        allowed = [each for each in self.candidates if not key or key.may_use(each.target.id)]
        if size is None:
            return allowed
        # An estimate errs high, so what seems too long for all may yet fit the largest.
        largest = max(each.most for each in self.candidates)
        size = min(max(size, 1), largest)
        return [each for each in allowed if each.least <= size <= each.most]

    def pick(self, candidates: Sequence[Candidate]) -> Candidate:
        """Choose by the selector's strategy. One that is down is chosen only if all of them are."""
        candidates = [each for each in candidates if not each.target.is_down] or candidates
        if self._strategy != "spillover":
            return min(candidates, key=_warmest_then_smallest)
        with_room = [each for each in candidates if each.target.load < self._spillover_load]
        for candidate in with_room:
            if candidate.target.load or candidate.target.is_warm:
                return candidate
        if with_room:
            return with_room[0]
        return min(candidates, key=lambda each: each.target.load)


def _warmest_then_smallest(candidate: Candidate) -> tuple[int, int]:
    return _COLDNESS.get(candidate.target.state, _COLDEST), candidate.most
