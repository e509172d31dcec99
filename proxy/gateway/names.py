"""From the name that a client gives to the model that answers.

In order: the active profile's pins, selectors, model ids and aliases, peers.
"""

from collections.abc import Iterator

from proxy.config import Config
from proxy.config.model_schema import Filters
from proxy.config.schema import ApiKey, Selector
from proxy.errors import ApiError, unknown_model
from proxy.gateway.call import Target
from proxy.gateway.peers import Peers
from proxy.gateway.selectors import Option, select
from proxy.router import Router
from schedulers import ModelState


class Names:
    def __init__(self, router: Router, peers: Peers) -> None:
        self._router = router
        self._peers = peers
        self._profile: str | None = None
        self._targets: dict[str, Target] = {}
        self._plain: dict[str, Target] = {}
        """Those that no selector hides."""

    def configure(self, config: Config) -> None:
        self._targets = dict(_targets_in(config))
        self._plain = {n: t for n, t in self._targets.items() if n not in config.settings.selectors}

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

    def resolve(self, name: str, body: bytes = b"", key: ApiKey | None = None) -> Target:
        """Raises `ApiError` if there is no such model, or `key` may not use it."""
        if not (self._profile or key) and (plain := self._plain.get(name)):
            return plain
        pinned = self._pinned(name)
        if not (selector := self._router.config.settings.selectors.get(pinned)):
            return self.direct(pinned, key)
        options = [self._option(model, key) for model in selector.models]
        return _permitted(select(selector, options, body).target, name, key)

    def is_open_to(self, name: str, key: ApiKey | None) -> bool:
        try:
            return key is None or self.resolve(name, key=key) is not None
        except ApiError:
            return False

    def selector(self, name: str) -> Selector | None:
        return self._router.config.settings.selectors.get(self._pinned(name))

    def _pinned(self, name: str) -> str:
        name = name or self._router.config.settings.default_model
        if pinned := self.pins.get(name, name) if self._profile else name:
            return pinned
        message = f'"{name}" is switched off in the profile "{self._profile}"'
        raise ApiError(404, "model_not_found", message, param="model")

    def direct(self, name: str, key: ApiKey | None = None) -> Target:
        """A model or a peer's, without pins and selectors."""
        if not (target := self._targets.get(name)):
            raise unknown_model(name, self.listed(key))
        return _permitted(target, name, key) if key else target

    def listed(self, key: ApiKey | None) -> list[str]:
        """The names that may be suggested to a client."""
        config = self._router.config
        local = [n for n, model in config.ids.items() if not config.models[model].settings.unlisted]
        selectors = [
            n for n, selector in config.settings.selectors.items() if not selector.unlisted
        ]
        return [
            name for name in (*local, *selectors, *config.peer_models) if self.is_open_to(name, key)
        ]

    def state(self, target: Target) -> ModelState:
        model = None if target.peer else self._router.active.get(target.model)
        return model.state if model else ModelState.STOPPED

    def _option(self, name: str, key: ApiKey | None) -> Option:
        target, board = self.direct(name), self._router.board
        forbidden = key is not None and not key.may_use(target.model)
        if target.peer:
            load = self._peers.in_flight[target.peer, target.engine_name]
            return Option(
                target, ModelState.STOPPED, load, forbidden, self._peers.is_down(target.peer)
            )
        load = board.in_flight[target.model] + board.depth(target.model)
        return Option(target, self.state(target), load, forbidden)


def _targets_in(config: Config) -> Iterator[tuple[str, Target]]:
    for name, model in config.ids.items():
        settings = config.models[model].settings
        yield name, Target(name, model, settings.use_model_name or name, _if_any(settings.filters))
    for name, (peer, model) in config.peer_models.items():
        filters = config.settings.peers[peer].filters
        by_id = name if name in filters.set_params_by_id else model
        yield name, Target(by_id, f"{peer}/{model}", model, _if_any(filters), peer)


def _if_any(filters: Filters) -> Filters | None:
    return filters if filters.model_fields_set else None


def _permitted(target: Target, name: str, key: ApiKey | None) -> Target:
    if key and not key.may_use(target.model):
        raise ApiError(403, "model_not_allowed", f'this key may not use "{name}"', param="model")
    return target
