"""How each selector strategy picks among its targets."""

from collections.abc import Sequence
from typing import NamedTuple

from proxy.config.schema import Selector
from proxy.gateway.call import Target
from proxy.gateway.prompts import estimate_tokens
from schedulers import ModelState


class Option(NamedTuple):
    target: Target
    state: ModelState
    load: int
    forbidden: bool
    """To the client's key. It is picked only where there is no other."""
    down: bool = False

    @property
    def coldness(self) -> int:
        return {ModelState.READY: 0, ModelState.STARTING: 1}.get(self.state, 2)


def select(selector: Selector, options: Sequence[Option], body: bytes) -> Option:
    if selector.strategy == "warm":
        return min(options, key=lambda option: (option.forbidden, option.coldness))
    if selector.strategy == "spillover":
        return _spill(options, selector.settings.spillover)
    if selector.strategy == "fit":
        return _fit(selector, options, body)
    return options[0]


def _spill(options: Sequence[Option], share: int) -> Option:
    options = [option for option in options if not option.forbidden] or options
    reachable = [option for option in options if not option.down] or options
    with_room = [option for option in reachable if option.load < share]
    active = [option for option in with_room if option.load or option.coldness < 2]
    return next(iter(active or with_room), None) or min(reachable, key=lambda option: option.load)


def _fit(selector: Selector, options: Sequence[Option], body: bytes) -> Option:
    """By tokens; or for a single input, as longer lists are spread before they come here."""
    ranges = [target.tokens or target.inputs or [0, 0] for target in selector.targets]
    size = estimate_tokens(body) if selector.targets[0].tokens else 1
    # The estimate errs high, so what seems too long for all may yet fit the largest.
    size = min(max(size, 1), max(most for _, most in ranges))
    fitting = [
        (o, most) for o, (least, most) in zip(options, ranges, strict=True) if least <= size <= most
    ]
    return min(fitting, key=lambda fit: (fit[0].forbidden, fit[0].coldness, fit[1]))[0]
