"""The names that a config defines, and the settings that refer to them."""

from collections import Counter
from collections.abc import Collection, Mapping

from proxy.config.problems import Report, no_such_model
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Selector, Settings
from proxy.config.tree import KeyPath
from proxy.core.errors import suggestion


def local_names(
    model_ids: Collection[str], models: Mapping[str, ModelSpec], report: Report
) -> dict[str, str]:
    ids = {model_id: model_id for model_id in model_ids}
    for model in models.values():
        for alias in model.aliases:
            if (owner := ids.setdefault(alias, model.id)) != model.id:
                typed = model.settings.aliases
                where: KeyPath = ["filters", "setParamsByID", alias]
                where = ["aliases", typed.index(alias)] if alias in typed else where
                message = f'"{alias}" already names the model "{owner}"'
                report.error(["models", model.id, *where], message)
    return ids


def peer_names(settings: Settings, ids: Collection[str]) -> dict[str, tuple[str, str]]:
    offers = [(name, model) for name, peer in settings.peers.items() for model in set(peer.models)]
    offered = Counter(model for _, model in offers)
    names = {model: (peer, model) for peer, model in offers if offered[model] == 1}
    names |= {f"{peer}/{model}": (peer, model) for peer, model in offers}
    return {name: offer for name, offer in names.items() if name not in ids}


def check_references(
    settings: Settings, ids: Collection[str], peers: Collection[str], report: Report
) -> None:
    models = {*ids, *peers}
    _check_selectors(settings, models, report)
    names = {*models, *settings.selectors}
    for profile_id, profile in settings.profiles.items():
        for name, target in profile.pins.items():
            if target and target not in names:
                report.no_model(["profiles", profile_id, "pins", name], target, names)
    pinned = {name for profile in settings.profiles.values() for name in profile.pins}
    if settings.default_model and settings.default_model not in names | pinned:
        report.no_model(["defaultModel"], settings.default_model, names)
    _check_keys(settings, {*settings.models, *(name for name in peers if "/" in name)}, report)
    hooks = settings.hooks
    if (first := hooks.on_startup.profile) and first not in settings.profiles:
        message = f'there is no profile "{first}"{suggestion(first, settings.profiles)}'
        report.error(["hooks", "on_startup", "profile"], message)
    for hook, preload in (
        ("on_startup", hooks.on_startup.preload),
        ("on_idle", hooks.on_idle.preload),
    ):
        for index, name in enumerate(preload):
            if name not in ids:
                report.warn(["hooks", hook, "preload", index], no_such_model(name, ids))


def _check_keys(settings: Settings, models: Collection[str], report: Report) -> None:
    first_use: dict[str, int] = {}
    for index, key in enumerate(settings.api_keys):
        if first_use.setdefault(key.key, index) != index:
            report.warn(["apiKeys", index], "repeats an earlier key, whose settings apply")
        if "models" in key.model_fields_set and not any(map(key.may_use, models)):
            report.warn(["apiKeys", index, "models"], "matches no model's id; aliases do not count")


def _check_selectors(settings: Settings, models: Collection[str], report: Report) -> None:
    for name, selector in settings.selectors.items():
        if name in models:
            report.warn(["selectors", name], "hides the model of the same name")
        _check_ranges(selector, ["selectors", name, "targets"], report)
        for index, target in enumerate(selector.models):
            path: KeyPath = ["selectors", name, "targets", index]
            if target in settings.selectors:
                report.error(path, f'"{target}" is a selector, and a target must be a model')
            elif target not in models:
                report.no_model(path, target, models)


def _check_ranges(selector: Selector, path: KeyPath, report: Report) -> None:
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
