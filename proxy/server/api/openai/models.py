"""GET /v1/models."""

import time
from collections.abc import Iterator, Sequence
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


async def list_models(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    entries = catalog(context)
    names = sorted(entries)
    ends = {"first_id": min(names, default=None), "last_id": max(names, default=None)}
    data = [_entry(context, name, entries[name]) for name in names]
    return json_response({"object": "list", "data": data, "has_more": False, **ends})


async def get_model(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    name = context.respelled(context.params["model"])
    if found := catalog(context, hidden_too=True).get(name):
        return json_response(_entry(context, name, found))
    context.services.gateway.names.explain_if_skipped(name, context.key)
    raise unknown_model(name, catalog(context))


def catalog(context: Context, *, hidden_too: bool = False) -> dict[str, "Description"]:
    """By name, all that this request's key may use."""
    names, described = context.services.gateway.names, dict(_described(context))
    shown = {name: its for name, its in described.items() if hidden_too or its.is_listed}
    for name, target in names.pins.items():
        if target:
            shown[name] = described[target]._replace(facts={"type": "profile"})
        else:
            shown.pop(name, None)
    return {name: its for name, its in shown.items() if names.is_open_to(name, context.key)}


class Description(NamedTuple):
    about: Listed
    facts: dict[str, object]
    """For `meta.llamaswap`."""
    is_listed: bool
    targets: Sequence[str] = ()
    """The names that it is loaded by."""
    can: Abilities = Abilities()


def _described(context: Context) -> Iterator[tuple[str, Description]]:
    """A later name hides an earlier one."""
    config = context.services.router.config
    for name, (peer, model) in config.peer_models.items():
        about, is_listed = Listed(name=f"{peer}: {model}"), name == f"{peer}/{model}"
        yield name, Description(about, {"type": "peer", "peerID": peer}, is_listed)
    for name, model in config.ids.items():
        spec = config.models[model]
        facts: dict[str, object] = {"type": "model", "aliases": spec.aliases}
        facts = facts if name == model else {"type": "alias", "modelID": model}
        is_listed = name == model or config.settings.include_aliases_in_list
        is_listed &= not spec.settings.unlisted
        can = context.services.capabilities.of(model)
        yield name, Description(spec.settings, facts, is_listed, [name], can)
    for name, selector in config.settings.selectors.items():
        strategy = selector.strategy
        facts = {"type": "selector", "strategy": strategy, "targets": selector.models}
        facts["spillover"] = selector.settings.spillover * (strategy == "spillover")
        targets = selector.models[:1] if strategy == "pin" else selector.models
        yield name, Description(selector, facts, not selector.unlisted, targets)


def _entry(context: Context, name: str, its: Description) -> Entry:
    about, conventions = its.about, context.config.conventions
    entry: Entry = {"id": name, "object": "model", "created": _STARTED}
    entry["owned_by"] = conventions.owner
    texts = {"name": about.name.strip(), "description": about.description.strip()}
    entry |= {key: text for key, text in texts.items() if text}
    # As Anthropic's clients read it.
    entry |= {
        "type": "model",
        "display_name": texts["name"] or name,
        "created_at": _STARTED_AS_TEXT,
    }
    entry["status"] = _status(context, its.targets)
    facts = {key: fact for key, fact in its.facts.items() if fact}
    if context.key and context.key.is_scoped and "targets" in facts:
        is_open_to = context.services.gateway.names.is_open_to
        facts["targets"] = [target for target in its.targets if is_open_to(target, context.key)]
    merged = facts | about.metadata if conventions.metadata_wins else about.metadata | facts
    entry["meta"] = {"llamaswap": merged}
    if its.can.context:
        entry["context_length"] = entry["context_window"] = entry["meta"]["n_ctx"] = its.can.context
    _add_capabilities(entry, its.can)
    return entry


def _status(context: Context, names: Sequence[str]) -> dict[str, object]:
    """At /models, the clients of llama.cpp's router poll until a load is over or has failed."""
    targets = [context.services.gateway.names.bindings[name].target for name in names]
    if context.route == "/models" and not any(t.state is ModelState.READY for t in targets):
        if any(target.is_warm or target.load for target in targets):
            return {"value": "loading"}
        if targets and all(target.backoff for target in targets):
            return {"value": "unloaded", "failed": True}
    return {"value": "loaded" if any(target.is_warm for target in targets) else "unloaded"}


def _add_capabilities(entry: Entry, can: Abilities) -> None:
    inputs, outputs = can.inputs or [], can.outputs or []
    if inputs or outputs:
        entry["architecture"] = {"input_modalities": inputs, "output_modalities": outputs}
        if inputs and outputs:
            entry["architecture"]["modality"] = f"{'+'.join(inputs)}->{'+'.join(outputs)}"
    if flags := capability_flags(can):
        entry["capabilities"] = flags
    if can.tools:
        entry["supported_parameters"] = ["tools", "tool_choice"]


def capability_flags(can: Abilities) -> dict[str, bool]:
    inputs, outputs = can.inputs or [], can.outputs or []
    flags = {
        "vision": "image" in inputs,
        "function_calling": can.tools,
        "reranker": can.reranker,
        "audio_transcriptions": "audio" in inputs and "text" in outputs,
        "audio_speech": "text" in inputs and "audio" in outputs,
        "image_generation": "text" in inputs and "image" in outputs,
        "image_to_image": "image" in inputs and "image" in outputs,
    }
    return {name: True for name, able in flags.items() if able}
