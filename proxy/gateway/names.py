"""From the name that a client gives to what it stands for.

In order: the active profile's pins, selectors, model ids and aliases, peers.
"""

import re
from collections.abc import Iterator

from proxy.config import Config
from proxy.config.schema import ApiKey
from proxy.core.errors import Blame, Failure, ModelNotFound, unknown_model
from proxy.gateway.filters import Binding, edits_for
from proxy.gateway.selectors import Choice
from proxy.gateway.targets import Target, Targets

_OLLAMAS_PREFIXES = re.compile(
    r"^(https?://)?((hf|huggingface)\.co/|(registry\.ollama\.ai/)?(library/)?)", re.IGNORECASE
)


class Names:
    _config: Config

    def __init__(self) -> None:
        self.profile: str | None = None
        self._first_profile = ""
        self.bindings: dict[str, Binding] = {}
        """Of models, aliases and peers' models, whether or not a selector hides them."""
        self._meanings: dict[str, Binding | Choice] = {}

    def configure(self, config: Config, targets: Targets) -> None:
        """A reload keeps the active profile, unless it removes that or names another first one."""
        self._config, self.bindings = config, dict(_bindings_in(config, targets))
        self._meanings = dict(self.bindings)
        for name, selector in config.settings.selectors.items():
            self._meanings[name] = Choice(selector, [self.bindings[m] for m in selector.models])
        first = config.settings.hooks.on_startup.profile
        is_gone = self.profile and self.profile not in config.settings.profiles
        if is_gone or first not in ("", self._first_profile):
            self.profile = first or None
        self._first_profile = first

    @property
    def pins(self) -> dict[str, str | None]:
        return self._config.settings.profiles[self.profile].pins if self.profile else {}

    def knows(self, name: str) -> bool:
        return name in self._meanings or name in self.pins

    def find(self, name: str, key: ApiKey | None = None) -> Binding | Choice:
        """Raises `Failure` if there is no such name, or `key` may use nothing behind it."""
        return self.meaning(
            name if name and not self.profile else self.pinned(name, self.profile), key
        )

    def pinned(self, name: str, profile: str | None) -> str:
        """A name once the default model and a profile have spoken."""
        settings = self._config.settings
        name = name or settings.default_model
        pins = settings.profiles[profile].pins if profile and profile in settings.profiles else {}
        if (pinned := pins.get(name, name)) or not name:
            return pinned or ""
        raise ModelNotFound(f'"{name}" is switched off in the profile "{profile}"')

    def meaning(self, name: str, key: ApiKey | None) -> Binding | Choice:
        """Like `find`, whatever the profile."""
        if not (meaning := self._meanings.get(name)):
            self.explain_if_skipped(name, key)
            raise unknown_model(name, self.listed(key))
        if key and not any(key.may_use(target.id) for target in targets_of(meaning)):
            raise not_allowed(name)
        return meaning

    def explain_if_skipped(self, name: str, key: ApiKey | None) -> None:
        """Raises `Failure` for a model that was found, and cannot be served."""
        for skipped in self._config.findings.skipped if not (key and key.is_scoped) else ():
            if with_tag(skipped.name).casefold() == with_tag(name).casefold():
                raise ModelNotFound(f'"{name}" is not served: {skipped.reason}')

    def from_ollamas(self, name: str) -> str:
        """Ollama ignores case, takes no tag for `latest`, and puts the hub's host before a name."""
        if self.knows(name):
            return name
        known = [*self.pins, *self._meanings]
        for spelling in name, _OLLAMAS_PREFIXES.sub("", name):
            wanted = with_tag(spelling).casefold()
            for candidate in (spelling.removesuffix(":latest"), *known):
                if with_tag(candidate).casefold() == wanted and self.knows(candidate):
                    return candidate
        repository, _, file = spelling.partition(":")
        for model in (m for m in self._config.models.values() if m.id.startswith(f"{repository}:")):
            path = (model.backend.weights or "").replace("\\", "/")
            if path.endswith((f"/{file}", f"/{file}.gguf")):
                return model.id
        return name

    def as_before(self, name: str, model: str, key: ApiKey | None) -> Binding | Choice:
        """`name` if that still leads to `model`, and else the model itself."""
        meaning = self._meanings.get(name)
        if meaning and any(target.id == model for target in targets_of(meaning)):
            return self.meaning(name, key)
        if key and not key.may_use(model):
            raise not_allowed(model)
        if model not in self.bindings:
            raise ModelNotFound(f'"{model}" is not in the config', Blame.AWAY)
        return self.bindings[model]

    def likely_target(self, name: str) -> Target:
        return likely_target(self.find(name), name)

    def is_open_to(self, name: str, key: ApiKey | None) -> bool:
        try:
            return key is None or self.find(name, key) is not None
        except Failure:
            return False

    def listed(self, key: ApiKey | None) -> list[str]:
        """The names that may be suggested to a client."""
        config = self._config
        local = [n for n, model in config.ids.items() if not config.models[model].settings.unlisted]
        selectors = [
            n for n, selector in config.settings.selectors.items() if not selector.unlisted
        ]
        return [n for n in (*local, *selectors, *config.peer_models) if self.is_open_to(n, key)]


def likely_target(
    meaning: Binding | Choice, name: str, key: ApiKey | None = None, size: int | None = None
) -> Target:
    """Where a request of this size would go just now."""
    if isinstance(meaning, Binding):
        return meaning.target
    if not (options := meaning.open_to(key, size)):
        raise not_allowed(name)
    return meaning.pick(options).target


def targets_of(meaning: Binding | Choice) -> list[Target]:
    if isinstance(meaning, Binding):
        return [meaning.target]
    return [option.target for option in meaning.options]


def with_tag(name: str) -> str:
    return name if ":" in name.rpartition("/")[2] else f"{name}:latest"


def not_allowed(name: str) -> Failure:
    return Failure(403, "model_not_allowed", f'this key may not use "{name}"', param="model")


def _bindings_in(config: Config, targets: Targets) -> Iterator[tuple[str, Binding]]:
    for name, model in config.ids.items():
        settings = config.models[model].settings
        changes = edits_for(settings.filters, name), settings.filters.system_prompt
        yield name, Binding(targets.managed[model], settings.use_model_name or name, *changes)
    for name, (peer, model) in config.peer_models.items():
        filters = config.settings.peers[peer].filters
        spellings = (n for n in (name, model, f"{peer}/{model}") if n in filters.set_params_by_id)
        edits = edits_for(filters, next(spellings, name))
        yield name, Binding(targets.of_peers[peer, model], model, edits, filters.system_prompt)
