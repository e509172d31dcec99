"""The names that a config defines, and the settings that refer to them."""

from collections import Counter
from collections.abc import Collection, Mapping

from proxy.config.model_schema import Peer
from proxy.config.problems import Report, no_such_model
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Selector, Settings
from proxy.config.tree import KeyPath
from proxy.core.errors import did_you_mean


def local_names(
    model_ids: Collection[str], models: Mapping[str, ModelSpec], report: Report
) -> dict[str, str]:
    """Map each model's id and aliases to its id, and report an alias that is already taken."""
    ids = {model_id: model_id for model_id in model_ids}
    for model in models.values():
        for alias in model.aliases:
            owner = ids.setdefault(alias, model.id)
            if owner != model.id:
                message = f'"{alias}" already names the model "{owner}"'
                report.error(_alias_path(model, alias), message)
    return ids


def _alias_path(model: ModelSpec, alias: str) -> KeyPath:
    """Give the path of the setting that defines one of a model's aliases."""
    if alias in model.settings.aliases:
        return ["models", model.id, "aliases", model.settings.aliases.index(alias)]
    return ["models", model.id, "filters", "setParamsByID", alias]


def peer_names(settings: Settings, ids: Collection[str]) -> dict[str, tuple[str, str]]:
    """Map each name that leads to a peer to that peer, and to the peer's own name for the model.

    A model goes by `peer/model`, and also by its plain name if only one peer offers it. The second
    names from `setParamsByID` do the same, but take no model's name. A name in `ids` hides any.
    """
    models: dict[tuple[str, str], str] = {}
    second_names = {}
    for name, peer in settings.peers.items():
        models |= {(name, model): model for model in peer.models}
        for key in peer.filters.set_params_by_id:
            second_name = key.removeprefix(f"{name}/")
            if key not in peer.models and (model := _model_behind(second_name, peer)):
                second_names[name, second_name] = model
    names = _spellings(models)
    plain_names = {model for _, model in models}
    for name, offer in _spellings(second_names).items():
        if name not in plain_names:
            names.setdefault(name, offer)
    return {name: offer for name, offer in names.items() if name not in ids}


def _spellings(offers: Mapping[tuple[str, str], str]) -> dict[str, tuple[str, str]]:
    """Spell each peer's name for a model as `peer/name`, and plainly if no other peer has it."""
    peer_counts = Counter(name for _, name in offers)
    plain = {
        name: (peer, model) for (peer, name), model in offers.items() if peer_counts[name] == 1
    }
    return plain | {f"{peer}/{name}": (peer, model) for (peer, name), model in offers.items()}


def _model_behind(name: str, peer: Peer) -> str | None:
    """Find a second name's model: the longest that it begins with, or else the peer's only one."""
    if len(set(peer.models)) == 1:
        return peer.models[0]
    models = [
        model
        for model in peer.models
        if name.startswith(model) and not name.removeprefix(model)[:1].isalnum()
    ]
    return max(models, key=len, default=None)


def check_references(
    settings: Settings, ids: Collection[str], peer_models: Collection[str], report: Report
) -> None:
    """Report selectors, profiles, keys, hooks and a default model that name what does not exist."""
    models = {*ids, *peer_models}
    _check_selectors(settings, models, report)
    names = {*models, *settings.selectors}
    _check_profiles(settings, names, report)
    _check_default_model(settings, names, report)
    qualified_peer_models = [
        f"{name}/{model}" for name, peer in settings.peers.items() for model in peer.models
    ]
    _check_api_keys(settings, {*settings.models, *qualified_peer_models}, report)
    _check_hooks(settings, ids, report)
    _check_second_names(settings, report)


def _check_second_names(settings: Settings, report: Report) -> None:
    """Warn of each key of a peer's `setParamsByID` that leads to none of its models."""
    for name, peer in settings.peers.items():
        for key in peer.filters.set_params_by_id:
            if key not in peer.models and not _model_behind(key.removeprefix(f"{name}/"), peer):
                message = f'is ignored; begin it with one of the models, as in "{peer.models[0]}:x"'
                report.warn(["peers", name, "filters", "setParamsByID", key], message)


def _check_profiles(settings: Settings, names: Collection[str], report: Report) -> None:
    """Report each pin whose target is none of `names`."""
    for profile_id, profile in settings.profiles.items():
        for name, target in profile.pins.items():
            if target and target not in names:
                report.unknown_model(["profiles", profile_id, "pins", name], target, names)


def _check_default_model(settings: Settings, names: Collection[str], report: Report) -> None:
    """Report a default model that is none of `names`, and that no profile pins."""
    default = settings.default_model
    is_pinned = any(default in profile.pins for profile in settings.profiles.values())
    if default and default not in names and not is_pinned:
        report.unknown_model(["defaultModel"], default, names)


def _check_hooks(settings: Settings, ids: Collection[str], report: Report) -> None:
    """Report a starting profile, and models to preload, that do not exist."""
    hooks = settings.hooks
    profile = hooks.on_startup.profile
    if profile and profile not in settings.profiles:
        message = f'there is no profile "{profile}"{did_you_mean(profile, settings.profiles)}'
        report.error(["hooks", "on_startup", "profile"], message)
    preloads = {"on_startup": hooks.on_startup.preload, "on_idle": hooks.on_idle.preload}
    for hook, preload in preloads.items():
        for index, name in enumerate(preload):
            if name not in ids:
                report.warn(["hooks", hook, "preload", index], no_such_model(name, ids))


def _check_api_keys(settings: Settings, models: Collection[str], report: Report) -> None:
    """Warn of a key that is repeated, or that may use none of `models`."""
    seen = set()
    for index, key in enumerate(settings.api_keys):
        if key.key in seen:
            report.warn(["apiKeys", index], "repeats an earlier key, whose settings apply")
        seen.add(key.key)
        if "models" in key.model_fields_set and not any(map(key.may_use, models)):
            report.warn(["apiKeys", index, "models"], "matches no model's id; aliases do not count")


def _check_selectors(settings: Settings, models: Collection[str], report: Report) -> None:
    """Report selectors that hide a model, or whose targets are not among `models`."""
    for name, selector in settings.selectors.items():
        if name in models:
            report.warn(["selectors", name], "hides the model of the same name")
        _check_ranges(selector, ["selectors", name, "targets"], report)
        for index, target in enumerate(selector.models):
            path: KeyPath = ["selectors", name, "targets", index]
            if target in settings.selectors:
                report.error(path, f'"{target}" is a selector, and a target must be a model')
            elif target not in models:
                report.unknown_model(path, target, models)


def _check_ranges(selector: Selector, path: KeyPath, report: Report) -> None:
    """Report targets' ranges that the strategy ignores, that are mixed, or that leave a gap."""
    tokens = [target.tokens for target in selector.targets if target.tokens]
    inputs = [target.inputs for target in selector.targets if target.inputs]
    if selector.strategy != "fit":
        if tokens or inputs:
            report.warn(path, "ranges are ignored, as the strategy is not fit")
    elif (tokens and inputs) or len(tokens + inputs) != len(selector.targets):
        report.error(path, "each needs a range, and all of one kind: tokens or inputs")
    elif inputs and min(inputs)[0] > 1:
        report.error(path, "no target takes a single input, so some sizes could not be served")
    else:
        covered = 0
        for least, most in sorted(tokens):
            if least > covered + 1:
                report.error(path, f"no target takes {covered + 1} to {least - 1} tokens")
            covered = max(covered, most)
