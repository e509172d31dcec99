"""GET /api/tags and /api/ps, and POST /api/show."""

import hashlib
import json
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from aiohttp import web

from proxy.backends import Abilities
from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.engines.model import READY, STARTING, Model
from proxy.gateway.names import likely_target, with_tag
from proxy.machine import disk
from proxy.memory.needs import on_gpus
from proxy.models import gguf
from proxy.models.files import WeightsDescription, describe, describe_all
from proxy.server.api.ollama.exchange import Exchange, read_common_fields
from proxy.server.api.openai.models import describe_names
from proxy.server.http.context import Context, json_response

Json = dict[str, Any]
_STARTED = time.time()
_LONGEST_TTL = 100 * 365 * 86400
"""A model that never expires is shown with so many seconds left."""
_INFILL_KEYS = ("tokenizer.ggml.fim_suf_token_id", "tokenizer.ggml.suffix_token_id")


class _Listing(NamedTuple):
    """What is known of a name before any file is read."""

    name: str
    spec: ModelSpec | None
    """A peer's model has none."""
    abilities: Abilities
    fingerprint: str


async def tags(context: Context) -> web.Response:
    """List every name that the request's key may use."""
    await context.services.capabilities.settle()
    listings = [
        _listing(context, name, _likely_spec(context, name))
        for name in sorted(describe_names(context))
    ]
    return json_response({"models": await disk.run(_tags_entries, listings)})


async def ps(context: Context) -> web.Response:
    """List the models that are loaded or loading, and that the request's key may use."""
    router = context.services.router
    entries = []
    for name, model in sorted(router.active.items()):
        is_visible = name in router.config.models and context.may_use(name)
        if is_visible and model.state in (READY, STARTING):
            entries.append(await _ps_entry(context, model))
    return json_response({"models": entries})


async def show(context: Context) -> web.Response:
    """Describe one model in full."""
    await context.services.capabilities.settle()
    exchange = Exchange(context, await read_common_fields(context))
    listing = _listing(context, exchange.name, exchange.spec)
    return json_response(await disk.run(_show_entry, listing))


async def _ps_entry(context: Context, model: Model) -> Json:
    """Describe a running model, with the memory that it holds and the time when it expires."""
    router = context.services.router
    listing = _listing(context, model.id, router.config.models[model.id])
    held = router.memory.holding.get(model.id) or router.memory.planner.placed.get(model.id, {})
    idle = 0.0
    if not model.in_flight and model.state is not STARTING:
        idle = monotonic() - model.last_used
    entry = await disk.run(_tags_entry, listing)
    ttl = min(model.ttl or _LONGEST_TTL, _LONGEST_TTL)
    size = int(on_gpus(held) + held.get("ram", 0)) or entry["size"]
    # Apps take the ratio of the two sizes for the share that runs on the GPU.
    gpu_part = router.memory.gpu_part(model.id)
    size_vram = on_gpus(held) if gpu_part is None else size * gpu_part
    return {
        "name": entry["name"],
        "model": entry["model"],
        "digest": entry["digest"],
        "details": entry["details"],
        "size": size,
        "size_vram": int(size_vram),
        "expires_at": _timestamp(time.time() + ttl - idle),
        "context_length": listing.abilities.context or 0,
    }


def _likely_spec(context: Context, name: str) -> ModelSpec | None:
    """Return the spec of the model that would answer to `name` now, or None for a peer's."""
    destination = context.services.gateway.names.find(name)
    target = likely_target(destination, name, context.key)
    return context.services.router.config.models.get(target.id)


def _listing(context: Context, name: str, spec: ModelSpec | None) -> _Listing:
    if not spec:
        return _Listing(name, None, Abilities(), "")
    abilities = context.services.capabilities.of(spec.id)
    return _Listing(name, spec, abilities, context.config.fingerprints.get(spec.id, ""))


def _tags_entries(listings: list[_Listing]) -> list[Json]:
    """Describe the models for /api/tags. This reads their files, so it blocks."""
    files_by_id = describe_all([listing.spec for listing in listings if listing.spec])
    entries = []
    for listing in listings:
        files = files_by_id[listing.spec.id] if listing.spec else None
        entries.append(_tags_entry(listing, files))
    return entries


def _tags_entry(listing: _Listing, files: WeightsDescription | None = None) -> Json:
    """Describe one model for /api/tags. Without `files`, this reads them, so it blocks.

    Strict clients want every field, so what is not known is empty.
    """
    if not files:
        files = describe(listing.spec) if listing.spec else WeightsDescription()
    summary = files.summary
    families = []
    if summary.architecture:
        families.append(summary.architecture)
    if "image" in (listing.abilities.inputs or ()):
        families.append("clip")
    return {
        "name": with_tag(listing.name),
        "model": with_tag(listing.name),
        "modified_at": _timestamp(files.changed or _STARTED),
        "size": files.size,
        "digest": hashlib.sha256(ascii((listing.name, listing.fingerprint)).encode()).hexdigest(),
        "details": {
            "parent_model": "",
            "format": "gguf" if summary.architecture else "",
            "family": summary.architecture,
            "families": families,
            "parameter_size": summary.size_label or _size_label(summary.parameters),
            "quantization_level": files.quantisation,
        },
        "capabilities": _capabilities(listing.abilities),
    }


def _show_entry(listing: _Listing) -> Json:
    """Describe one model for /api/show. This reads its files, so it blocks."""
    spec = listing.spec
    files = describe(spec) if spec else WeightsDescription()
    tags_entry = _tags_entry(listing, files)
    info = {}
    if files.file and files.summary.architecture:
        info = _gguf_metadata(files.file)
    template = str(info.pop("tokenizer.chat_template", ""))
    architecture = info.setdefault("general.architecture", "unknown")
    # Editors take these two for the model's label, and for how much they may send.
    label = spec.settings.name if spec else ""
    info["general.basename"] = label or listing.name
    if listing.abilities.context:
        info[f"{architecture}.context_length"] = listing.abilities.context
    capabilities = tags_entry["capabilities"]
    if "completion" in capabilities and any(key in info for key in _INFILL_KEYS):
        capabilities.append("insert")
    entry = {
        "details": tags_entry["details"],
        "modified_at": tags_entry["modified_at"],
        "capabilities": capabilities,
        "model_info": info,
        "template": template,
        "parameters": _parameter_lines(spec),
        "modelfile": f"FROM {with_tag(listing.name)}\n",
    }
    if spec and spec.settings.filters.system_prompt:
        entry["system"] = spec.settings.filters.system_prompt
    return entry


def _parameter_lines(spec: ModelSpec | None) -> str:
    """Write a discovered model's `setParams` as Ollama does, with a line for each value."""
    if not (spec and spec.found):
        return ""
    lines = []
    for name, setting in spec.settings.filters.set_params.items():
        values = setting if isinstance(setting, list) else [setting]
        for value in values:
            lines.append(f"{name.removesuffix('?')} {json.dumps(value)}")
    return "\n".join(lines)


def _gguf_metadata(file: Path) -> Json:
    """Return a copy of a GGUF file's metadata, which is empty if it cannot be read. This blocks."""
    with suppress(OSError):
        if header := disk.shared_or_default(("header", file), partial(gguf.read, file), None):
            metadata = dict(header.metadata)
            if "split.count" not in metadata:  # One part of a split model has only some of them.
                metadata["general.parameter_count"] = min(header.parameters, 2**62)
            return metadata
    return {}


def _capabilities(abilities: Abilities) -> list[str]:
    """List what a model can do, in Ollama's words."""
    if abilities.embeds or abilities.reranker:
        return ["embedding"]
    inputs = abilities.inputs or ()
    flags = {
        "completion": True,
        # Editors hide a model that cannot call tools, so where that is unknown it may try.
        "tools": abilities.tools is not False,
        "thinking": abilities.thinks,
        "vision": "image" in inputs,
        "audio": "audio" in inputs,
    }
    return [name for name, is_able in flags.items() if is_able]


def _size_label(parameters: int) -> str:
    """Write a count of parameters as in "8.0B" or "135M", or as "" if it is not known."""
    if parameters >= 1e9:
        return f"{parameters / 1e9:.1f}B"
    if parameters:
        return f"{parameters / 1e6:.0f}M"
    return ""


def _timestamp(seconds: float) -> str:
    """Format a Unix time with a fraction and a numeric zone, as some clients need."""
    within_range = min(max(seconds, 0), 2**34)
    return datetime.fromtimestamp(within_range, UTC).isoformat(timespec="microseconds")
