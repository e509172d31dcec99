"""From the name that a client gives to the model that answers.

In order: the active profile's pins, selectors, model ids and aliases, peers.
"""

from typing import NamedTuple

from proxy.config.model_schema import Filters
from proxy.config.schema import Selector
from proxy.errors import ApiError, unknown_model
from proxy.gateway.peers import Peers
from proxy.router import Router
from schedulers import ModelState


class Target(NamedTuple):
    name: str
    """The name once pins and selectors have spoken. It may be an alias."""
    model: str
    """A model's id, or `peer/model`."""
    engine_name: str
    """What the engine is told."""
    filters: Filters
    peer: str | None = None


class Names:
    def __init__(self, router: Router, peers: Peers) -> None:
        self._router = router
        self._peers = peers
        self._profile: str | None = None

    @property
    def profile(self) -> str | None:
        """A reload keeps the active profile, unless it removes that."""
        if self._profile and self._profile not in self._router.config.settings.profiles:
            self._profile = None
        return self._profile

    @profile.setter
    def profile(self, name: str | None) -> None:
        self._profile = name

    @property
    def pins(self) -> dict[str, str | None]:
        name = self._profile and self.profile
        return self._router.config.settings.profiles[name].pins if name else {}

    def knows(self, name: str) -> bool:
        config = self._router.config
        tables = (self.pins, config.settings.selectors, config.ids, config.peer_models)
        return any(name in table for table in tables)

    def resolve(self, name: str) -> Target:
        name = name or self._router.config.settings.default_model
        pinned = self.pins.get(name, name) if self._profile else name
        if not pinned:
            message = f'"{name}" is switched off in the profile "{self._profile}"'
            raise ApiError(404, "model_not_found", message, param="model")
        if selector := self._router.config.settings.selectors.get(pinned):
            return self._select(selector)
        return self.direct(pinned)

    def direct(self, name: str) -> Target:
        """A model or a peer's, without pins and selectors."""
        config = self._router.config
        if model := config.ids.get(name):
            settings = config.models[model].settings
            return Target(name, model, settings.use_model_name or name, settings.filters)
        if name in config.peer_models:
            peer, model = config.peer_models[name]
            filters = config.settings.peers[peer].filters
            by_id = name if name in filters.set_params_by_id else model
            return Target(by_id, f"{peer}/{model}", model, filters, peer)
        raise unknown_model(name, self.listed())

    def listed(self) -> list[str]:
        """The names that may be suggested to a client."""
        config = self._router.config
        local = [n for n, model in config.ids.items() if not config.models[model].settings.unlisted]
        selectors = [
            n for n, selector in config.settings.selectors.items() if not selector.unlisted
        ]
        return [*local, *selectors, *config.peer_models]

    def state(self, target: Target) -> ModelState:
        model = None if target.peer else self._router.active.get(target.model)
        return model.state if model else ModelState.STOPPED

    def _select(self, selector: Selector) -> Target:
        targets = [self.direct(name) for name in selector.targets]
        if selector.strategy == "warm":
            warmth = {ModelState.READY: 0, ModelState.STARTING: 1}
            return min(targets, key=lambda target: warmth.get(self.state(target), 2))
        if selector.strategy == "spillover":
            return self._spill(targets, selector.settings.spillover)
        return targets[0]

    def _spill(self, targets: list[Target], share: int) -> Target:
        reachable = [t for t in targets if not (t.peer and self._peers.is_down(t.peer))] or targets
        with_room = [target for target in reachable if self._load(target) < share]
        for target in with_room:
            if self._load(target) or self.state(target) in (ModelState.READY, ModelState.STARTING):
                return target
        return with_room[0] if with_room else min(reachable, key=self._load)

    def _load(self, target: Target) -> int:
        if target.peer:
            return self._peers.in_flight[target.peer, target.engine_name]
        board = self._router.board
        return board.in_flight[target.model] + board.depth(target.model)
