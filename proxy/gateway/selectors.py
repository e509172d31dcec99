"""How each selector strategy picks among its targets."""

from collections.abc import Sequence
from typing import NamedTuple

from proxy.config.schema import ApiKey, Selector
from proxy.gateway.filters import Binding
from proxy.gateway.targets import Target
from schedulers import ModelState

_COLDNESS = {ModelState.READY: 0, ModelState.STARTING: 1}


class Option(NamedTuple):
    binding: Binding
    least: int
    most: int
    """With `fit`, the sizes that it takes."""

    @property
    def target(self) -> Target:
        return self.binding.target


class Choice:
    """A selector, with what each of its targets stands for."""

    def __init__(self, selector: Selector, bindings: Sequence[Binding]) -> None:
        self._strategy, self._share = selector.strategy, selector.settings.spillover
        fits = self._strategy == "fit"
        self.by_tokens = fits and bool(selector.targets[0].tokens)
        self.by_inputs = fits and not self.by_tokens
        ranges = [(fits and (t.tokens or t.inputs)) or [0, 1] for t in selector.targets]
        options = [Option(binding, *its) for binding, its in zip(bindings, ranges, strict=True)]
        self.options = options[:1] if self._strategy == "pin" else options

    def open_to(self, key: ApiKey | None, size: int | None = None) -> list[Option]:
        """With `size`, only those that take so many tokens or inputs."""
        options = [o for o in self.options if not key or key.may_use(o.target.id)]
        if size is None:
            return options
        # An estimate errs high, so what seems too long for all may yet fit the largest.
        size = min(max(size, 1), max(option.most for option in self.options))
        return [option for option in options if option.least <= size <= option.most]

    def pick(self, options: Sequence[Option]) -> Option:
        options = [option for option in options if not option.target.is_down] or options
        if self._strategy != "spillover":
            return min(options, key=lambda o: (_COLDNESS.get(o.target.state, 2), o.most))
        with_room = [option for option in options if option.target.load < self._share]
        active = [option for option in with_room if option.target.load or option.target.is_warm]
        return next(iter(active or with_room), None) or min(options, key=lambda o: o.target.load)
