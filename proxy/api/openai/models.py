"""GET /v1/models."""

import time
from collections.abc import Iterator
from typing import Any

from aiohttp import web

from proxy.config.model_schema import Capabilities, Listed
from proxy.errors import unknown_model
from proxy.web.context import Context, json_response

Entry = dict[str, Any]

_STARTED = int(time.time())
_STARTED_AS_TEXT = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(_STARTED))


async def list_models(context: Context) -> web.Response:
    entries = _entries(context, hidden_too=False)
    names = sorted(entries)
    ends = {"first_id": min(names, default=None), "last_id": max(names, default=None)}
    data = [entries[name] for name in names]
    return json_response({"object": "list", "data": data, "has_more": False, **ends})


async def get_model(context: Context) -> web.Response:
    name = context.params["model"]
    if entry := _entries(context, hidden_too=True).get(name):
        return json_response(entry)
    raise unknown_model(name, _entries(context, hidden_too=False))


def _entries(context: Context, *, hidden_too: bool) -> dict[str, Entry]:
    everything, shown = {}, {}
    for entry, listed in _described(context):
        everything[entry["id"]] = entry
        shown[entry["id"]] = listed
    entries = {name: entry for name, entry in everything.items() if hidden_too or shown[name]}
    for name, target in context.services.gateway.names.pins.items():
        if target:
            entries[name] = {**everything[target], "id": name}
            entries[name]["display_name"] = everything[target].get("name", name)
        else:
            entries.pop(name, None)
    is_open_to = context.services.gateway.names.is_open_to
    return {name: entry for name, entry in entries.items() if is_open_to(name, context.key)}


def _described(context: Context) -> Iterator[tuple[Entry, bool]]:
    """Each name's entry and whether it is listed. A later one hides an earlier one."""
    config, names = context.config, context.services.gateway.names

    def is_loaded(name: str) -> bool:
        return names.bindings[name].target.is_warm

    for name, (peer, model) in config.peer_models.items():
        about = Listed(name=f"{peer}: {model}", metadata={"peerID": peer})
        yield _entry(name, about, loaded=False), name == f"{peer}/{model}"
    for name, model in config.ids.items():
        settings = config.models[model].settings
        entry = _entry(name, settings, loaded=is_loaded(name))
        _add_capabilities(entry, settings.capabilities)
        listed = name == model or config.settings.include_aliases_in_list
        yield entry, listed and not settings.unlisted
    for name, selector in config.settings.selectors.items():
        targets = selector.models[:1] if selector.strategy == "pin" else selector.models
        yield _entry(name, selector, loaded=any(map(is_loaded, targets))), not selector.unlisted


def _entry(name: str, about: Listed, *, loaded: bool) -> Entry:
    entry: Entry = {"id": name, "object": "model", "created": _STARTED, "owned_by": "swapyard"}
    texts = {"name": about.name.strip(), "description": about.description.strip()}
    entry |= {key: text for key, text in texts.items() if text}
    # As Anthropic's clients read it.
    entry |= {
        "type": "model",
        "display_name": texts["name"] or name,
        "created_at": _STARTED_AS_TEXT,
    }
    entry["status"] = {"value": "loaded" if loaded else "unloaded"}
    if about.metadata:
        entry["meta"] = {"llamaswap": about.metadata}
    return entry


def _add_capabilities(entry: Entry, can: Capabilities) -> None:
    if can.context:
        entry["context_length"] = entry.setdefault("meta", {})["n_ctx"] = can.context
    if can.inputs or can.outputs:
        entry["architecture"] = {"input_modalities": can.inputs, "output_modalities": can.outputs}
        if can.inputs and can.outputs:
            entry["architecture"]["modality"] = f"{'+'.join(can.inputs)}->{'+'.join(can.outputs)}"
    flags = {
        "vision": "image" in can.inputs,
        "function_calling": can.tools,
        "reranker": can.reranker,
        "audio_transcriptions": "audio" in can.inputs and "text" in can.outputs,
        "audio_speech": "text" in can.inputs and "audio" in can.outputs,
        "image_generation": "text" in can.inputs and "image" in can.outputs,
        "image_to_image": "image" in can.inputs and "image" in can.outputs,
    }
    if any(flags.values()):
        entry["capabilities"] = {name: True for name, able in flags.items() if able}
    if can.tools:
        entry["supported_parameters"] = ["tools", "tool_choice"]
