"""From the name that a client gives to what it stands for.

A name is looked up in this order: the active profile's pins, selectors, model ids and aliases, and
peers' models.
"""

import re

from proxy.config import Config
from proxy.config.findings import why_skipped
from proxy.config.schema import ApiKey
from proxy.core.errors import Blame, Failure, ModelNotFound, unknown_model
from proxy.gateway.filters import Binding, edits_for
from proxy.gateway.selectors import BoundSelector
from proxy.gateway.targets import Target, Targets

Destination = Binding | BoundSelector
"""A name leads either to one target, or to a selector among several."""

_OLLAMA_HOST_PREFIX = re.compile(
    r"^(https?://)?((hf|huggingface)\.co/|(registry\.ollama\.ai/)?(library/)?)", re.IGNORECASE
)


class Names:
    """All the names that clients may ask for, and the profile that is active."""

    _config: Config

    def __init__(self) -> None:
        self.profile: str | None = None
        self._startup_profile = ""
        self.bindings: dict[str, Binding] = {}
        """It has every model, alias and peer's model, even one whose name a selector has taken."""
        self._destinations: dict[str, Destination] = {}

    def configure(self, config: Config, targets: Targets) -> None:
        """Bind every name in a new config.

        The active profile stays, unless the config removes it or names another one for the start.
        """
        self._config = config
        self.bindings = _bindings_in(config, targets)
        self._destinations = dict(self.bindings)
        for name, selector in config.settings.selectors.items():
            bindings = [self.bindings[model] for model in selector.models]
            self._destinations[name] = BoundSelector(selector, bindings)
        startup_profile = config.settings.hooks.on_startup.profile
        is_gone = self.profile and self.profile not in config.settings.profiles
        if is_gone or startup_profile not in ("", self._startup_profile):
            self.profile = startup_profile or None
        self._startup_profile = startup_profile

    @property
    def pins(self) -> dict[str, str | None]:
        """The names that the active profile redirects, or switches off."""
        if not self.profile:
            return {}
        return self._config.settings.profiles[self.profile].pins

    def knows(self, name: str) -> bool:
        """Whether the config or the active profile has this name, even if it is switched off."""
        return name in self._destinations or name in self.pins

    def find(self, name: str, key: ApiKey | None = None) -> Destination:
        """Find where a client's name for a model leads, under the active profile.

        Raises `Failure` if there is no such name, or `key` may use nothing behind it.
        """
        pinned = name
        if self.profile or not name:
            pinned = self.pinned(name, self.profile)
        return self.find_without_profile(pinned, key, asked=name)

    def pinned(self, name: str, profile: str | None) -> str:
        """Apply the default model and a profile's pins to a name. Raises `Failure` if it is off."""
        settings = self._config.settings
        name = name or settings.default_model
        if not profile or profile not in settings.profiles:
            return name
        pinned = settings.profiles[profile].pins.get(name, name)
        if name and not pinned:
            raise ModelNotFound(f'"{name}" is switched off in the profile "{profile}"')
        return pinned or ""

    def find_without_profile(self, name: str, key: ApiKey | None, *, asked: str) -> Destination:
        """Find where a name leads, like `find`, but with no pin and no default model.

        A refusal names only what the client has `asked` for, as its key may not see the rest.
        """
        destination = self._destinations.get(name)
        if not destination:
            self.explain_if_skipped(name, key)
            raise unknown_model(name, self.listed(key))
        if key and not any(key.may_use(target.id) for target in targets_of(destination)):
            raise not_allowed(asked)
        return destination

    def explain_if_skipped(self, name: str, key: ApiKey | None) -> None:
        """Raise `Failure`, with the reason, for a model that was found but cannot be served."""
        if key and key.is_scoped:
            return
        if reason := why_skipped(name, self._config.findings.skipped):
            raise ModelNotFound(reason)

    def from_ollama_spelling(self, name: str) -> str:
        """Turn a name as Ollama's clients spell it into ours, or leave it if none matches.

        Ollama ignores case, takes no tag for `latest`, and puts the hub's host before a name.
        """
        if self.knows(name):
            return name
        known = [*self.pins, *self._destinations]
        without_host = _OLLAMA_HOST_PREFIX.sub("", name)
        for spelling in (name, without_host):
            wanted = with_tag(spelling).casefold()
            for candidate in (spelling.removesuffix(":latest"), *known):
                if with_tag(candidate).casefold() == wanted and self.knows(candidate):
                    return candidate
        return self._model_tagged_by_file(without_host) or name

    def _model_tagged_by_file(self, name: str) -> str | None:
        """Find the model that `repository:file` stands for, where the tag names its weights."""
        repository, _, file = name.partition(":")
        for model in self._config.models.values():
            if model.id.startswith(f"{repository}:"):
                path = (model.backend.weights or "").replace("\\", "/")
                if path.endswith((f"/{file}", f"/{file}.gguf")):
                    return model.id
        return None

    def find_again(self, name: str, model: str, key: ApiKey | None) -> Destination:
        """Find a name that once led to `model`. If it no longer does, find the model itself."""
        destination = self._destinations.get(name)
        if destination and any(target.id == model for target in targets_of(destination)):
            return self.find_without_profile(name, key, asked=name)
        if key and not key.may_use(model):
            raise not_allowed(model)
        if model not in self.bindings:
            raise ModelNotFound(f'"{model}" is not in the config', Blame.AWAY)
        return self.bindings[model]

    def likely_target(self, name: str) -> Target:
        """Tell where a request for this name would go just now."""
        return likely_target(self.find(name), name)

    def is_open_to(self, name: str, key: ApiKey | None) -> bool:
        """Whether `key` may use something behind a name. Without keys, every name is open."""
        if key is None:
            return True
        try:
            self.find(name, key)
        except Failure:
            return False
        return True

    def listed(self, key: ApiKey | None) -> list[str]:
        """List the names that may be suggested to a client."""
        config = self._config
        names = []
        for name, model in config.ids.items():
            if not config.models[model].settings.unlisted:
                names.append(name)
        for name, selector in config.settings.selectors.items():
            if not selector.unlisted:
                names.append(name)
        names.extend(config.peer_models)
        return [name for name in names if self.is_open_to(name, key)]


def likely_target(
    destination: Destination, name: str, key: ApiKey | None = None, size: int | None = None
) -> Target:
    """Tell where a request of this size would go just now."""
    if isinstance(destination, Binding):
        return destination.target
    candidates = destination.open_to(key, size)
    if not candidates:
        raise not_allowed(name)
    return destination.pick(candidates).target


def targets_of(destination: Destination) -> list[Target]:
    if isinstance(destination, Binding):
        return [destination.target]
    return [candidate.target for candidate in destination.candidates]


def with_tag(name: str) -> str:
    """Add `:latest` to a name that has no tag, as Ollama does."""
    has_tag = ":" in name.rpartition("/")[2]
    return name if has_tag else f"{name}:latest"


def not_allowed(name: str) -> Failure:
    what = f'"{name}"' if name else "the default model"
    return Failure(403, "model_not_allowed", f"this key may not use {what}", param="model")


def _bindings_in(config: Config, targets: Targets) -> dict[str, Binding]:
    """Bind each id and alias of a managed model, and each name of a peer's model."""
    bindings = {}
    for name, model in config.ids.items():
        bindings[name] = Binding.for_model(targets.managed[model], config.models[model], name)
    for name, (peer, model) in config.peer_models.items():
        filters = config.settings.peers[peer].filters
        # setParamsByID may spell a model, or a second name of it, with its peer or without.
        plain = name if name == model else name.removeprefix(f"{peer}/")
        spellings = (name, plain, f"{peer}/{plain}")
        filtered_as = next((each for each in spellings if each in filters.set_params_by_id), name)
        edits = edits_for(filters, filtered_as)
        bindings[name] = Binding(targets.of_peers[peer, model], model, edits, filters.system_prompt)
    return bindings
