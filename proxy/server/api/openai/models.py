"""GET /v1/models, and the names behind it."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from aiohttp import web

from proxy.backends import Abilities
from proxy.config.model_schema import Listed
from proxy.core.errors import unknown_model
from proxy.server.http.context import Context, json_response
from schedulers import ModelState

Entry = dict[str, Any]

_STARTED = int(time.time())
_STARTED_AS_TEXT = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(_STARTED))


class Description(NamedTuple):
    """What is known of one name: a model, an alias, a selector, a pin or a peer's."""

    settings: Listed
    meta: dict[str, object]
    """These fields go into `meta.llamaswap`."""
    is_listed: bool
    targets: Sequence[str] = ()
    """The name counts as loaded if one of these is."""
    abilities: Abilities = Abilities()


async def list_models(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    descriptions = describe_names(context)
    names = sorted(descriptions)
    return json_response(
        {
            "object": "list",
            "data": [_model_object(context, name, descriptions[name]) for name in names],
            "has_more": False,
            "first_id": min(names, default=None),
            "last_id": max(names, default=None),
        }
    )


async def get_model(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    name = context.configured_name(context.params["model"])
    if description := describe_names(context, unlisted_too=True).get(name):
        return json_response(_model_object(context, name, description))
    context.services.gateway.names.explain_if_skipped(name, context.key)
    raise unknown_model(name, describe_names(context))


def describe_names(context: Context, *, unlisted_too: bool = False) -> dict[str, Description]:
    """Describe each name that this request's key may use under the active profile."""
    names = context.services.gateway.names
    # A later name hides an earlier one.
    configured = _peer_models(context) | _local_models(context) | _selectors(context)
    shown = {name: entry for name, entry in configured.items() if unlisted_too or entry.is_listed}
    for name, target in names.pins.items():
        if target:
            shown[name] = configured[target]._replace(meta={"type": "profile"})
        else:
            shown.pop(name, None)
    return {name: entry for name, entry in shown.items() if names.is_open_to(name, context.key)}


def _peer_models(context: Context) -> dict[str, Description]:
    """Describe the names of the peers' models. Only the form `peer/model` is listed."""
    descriptions = {}
    for name, (peer, model) in context.services.router.config.peer_models.items():
        descriptions[name] = Description(
            Listed(name=f"{peer}: {model}"),
            meta={"type": "peer", "peerID": peer},
            is_listed=name == f"{peer}/{model}",
        )
    return descriptions


def _local_models(context: Context) -> dict[str, Description]:
    """Describe our own models and their aliases."""
    config = context.services.router.config
    descriptions = {}
    for name, model in config.ids.items():
        spec = config.models[model]
        meta: dict[str, object]
        if name == model:
            meta = {"type": "model", "aliases": spec.aliases}
            is_listed = not spec.settings.unlisted
        else:
            meta = {"type": "alias", "modelID": model}
            is_listed = config.settings.include_aliases_in_list and not spec.settings.unlisted
        abilities = context.services.capabilities.of(model)
        descriptions[name] = Description(spec.settings, meta, is_listed, [name], abilities)
    return descriptions


def _selectors(context: Context) -> dict[str, Description]:
    """Describe the selectors. One with the strategy `pin` only ever uses its first target."""
    descriptions = {}
    for name, selector in context.services.router.config.settings.selectors.items():
        strategy = selector.strategy
        targets = selector.models
        meta: dict[str, object] = {"type": "selector", "strategy": strategy, "targets": targets}
        if strategy == "spillover":
            meta["spillover"] = selector.settings.spillover
        if strategy == "pin":
            targets = targets[:1]
        descriptions[name] = Description(selector, meta, not selector.unlisted, targets)
    return descriptions


def _model_object(context: Context, name: str, description: Description) -> Entry:
    """Make a name's entry in the list, with the fields that each kind of client looks for."""
    entry: Entry = {
        "id": name,
        "object": "model",
        "created": _STARTED,
        "owned_by": context.config.conventions.owner,
    }
    display_name = description.settings.name.strip()
    if display_name:
        entry["name"] = display_name
    if text := description.settings.description.strip():
        entry["description"] = text
    # Anthropic's clients read these three.
    entry["type"] = "model"
    entry["display_name"] = display_name or name
    entry["created_at"] = _STARTED_AS_TEXT

    entry["status"] = _status(context, description.targets)
    entry["meta"] = {"llamaswap": _llamaswap_meta(context, description)}
    if context_length := description.abilities.context:
        entry["context_length"] = context_length
        entry["context_window"] = context_length
        entry["meta"]["n_ctx"] = context_length
    _add_capabilities(entry, description.abilities)
    return entry


def _llamaswap_meta(context: Context, description: Description) -> dict[str, object]:
    """Merge our own fields with the config's `metadata`. A scoped key sees only its own targets."""
    meta = {field: value for field, value in description.meta.items() if value}
    key = context.key
    if key and key.is_scoped and "targets" in meta:
        names = context.services.gateway.names
        meta["targets"] = [name for name in description.targets if names.is_open_to(name, key)]
    if context.config.conventions.metadata_wins:
        return meta | description.settings.metadata
    return description.settings.metadata | meta


def _status(context: Context, names: Sequence[str]) -> dict[str, object]:
    """Say whether any of `names` that the request's key may use is loaded.

    At /models, the clients of llama.cpp's router poll until a load is over or has failed.
    """
    bindings = context.services.gateway.names.bindings
    targets = [bindings[name].target for name in names]
    targets = [target for target in targets if context.may_use(target.id)]
    is_ready = any(target.state is ModelState.READY for target in targets)
    if context.route == "/models" and not is_ready:
        if any(target.is_warm or target.load for target in targets):
            return {"value": "loading"}
        if targets and all(target.backoff for target in targets):
            return {"value": "unloaded", "failed": True}
    if any(target.is_warm for target in targets):
        return {"value": "loaded"}
    return {"value": "unloaded"}


def _add_capabilities(entry: Entry, abilities: Abilities) -> None:
    """Add to a model's entry what is known of its inputs, its outputs and its use of tools."""
    inputs = abilities.inputs or []
    outputs = abilities.outputs or []
    if inputs or outputs:
        entry["architecture"] = {"input_modalities": inputs, "output_modalities": outputs}
        if inputs and outputs:
            entry["architecture"]["modality"] = f"{'+'.join(inputs)}->{'+'.join(outputs)}"
    if flags := capability_flags(abilities):
        entry["capabilities"] = flags
    if abilities.tools:
        entry["supported_parameters"] = ["tools", "tool_choice"]


def capability_flags(abilities: Abilities) -> dict[str, bool]:
    """Return the flags for what a model is known to do, and leave all others out."""
    inputs = abilities.inputs or []
    outputs = abilities.outputs or []
    flags = {
        "vision": "image" in inputs,
        "function_calling": abilities.tools,
        "reranker": abilities.reranker,
        "audio_transcriptions": "audio" in inputs and "text" in outputs,
        "audio_speech": "text" in inputs and "audio" in outputs,
        "image_generation": "text" in inputs and "image" in outputs,
        "image_to_image": "image" in inputs and "image" in outputs,
    }
    return {name: True for name, is_able in flags.items() if is_able}
