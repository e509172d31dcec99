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
from proxy.engines.model import READY, STARTING
from proxy.gateway.names import likely_target, with_tag
from proxy.machine import disk
from proxy.memory.needs import on_gpus
from proxy.models import gguf
from proxy.models.files import Described, describe, describe_all
from proxy.server.api.ollama.exchange import Exchange, read
from proxy.server.api.ollama.requests import Named
from proxy.server.api.openai.models import catalog
from proxy.server.http.context import Context, json_response

Json = dict[str, Any]
_STARTED = time.time()
_NEVER = 100 * 365 * 86400
_FILLS_IN = ("tokenizer.ggml.fim_suf_token_id", "tokenizer.ggml.suffix_token_id")


class _Model(NamedTuple):
    name: str
    spec: ModelSpec | None
    """None for a peer's."""
    can: Abilities
    mark: str


async def tags(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    models = [_model(context, name) for name in sorted(catalog(context))]
    return json_response({"models": await disk.run(_all_listed, models)})


async def ps(context: Context) -> web.Response:
    router, entries = context.services.router, []
    for name, running in sorted(router.active.items()):
        is_open = name in router.config.models and (not context.key or context.key.may_use(name))
        if is_open and running.state in (READY, STARTING):
            model = _described_as(context, name, router.config.models[name])
            held = router.memory.holding.get(name) or router.memory.planner.placed.get(name, {})
            idle = (
                0
                if running.in_flight or running.state is STARTING
                else monotonic() - running.last_used
            )
            entry = await disk.run(_listed, model)
            entries.append(
                {key: entry[key] for key in ("name", "model", "digest", "details")}
                | {
                    "size": int(on_gpus(held) + held.get("ram", 0)) or entry["size"],
                    "size_vram": int(on_gpus(held)),
                    "expires_at": _moment(time.time() + min(running.ttl or _NEVER, _NEVER) - idle),
                    "context_length": model.can.context or 0,
                }
            )
    return json_response({"models": entries})


async def show(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    exchange = Exchange(context, await read(context, Named))
    return json_response(
        await disk.run(_shown, _described_as(context, exchange.name, exchange.spec))
    )


def _model(context: Context, name: str) -> _Model:
    meaning = context.services.gateway.names.find(name)
    target = likely_target(meaning, name, context.key)
    return _described_as(context, name, context.services.router.config.models.get(target.id))


def _described_as(context: Context, name: str, spec: ModelSpec | None) -> _Model:
    can = context.services.capabilities.of(spec.id) if spec else Abilities()
    return _Model(name, spec, can, context.config.fingerprints.get(spec.id if spec else "", ""))


# These block


def _all_listed(models: list[_Model]) -> list[Json]:
    files = describe_all([model.spec for model in models if model.spec])
    return [_listed(model, files[model.spec.id] if model.spec else None) for model in models]


def _listed(model: _Model, files: Described | None = None) -> Json:
    """Strict clients want every field, so what is not known is empty."""
    files = files or (describe(model.spec) if model.spec else Described())
    summary, sees = files.summary, "image" in (model.can.inputs or ())
    return {
        "name": with_tag(model.name),
        "model": with_tag(model.name),
        "modified_at": _moment(files.changed or _STARTED),
        "size": files.size,
        "digest": hashlib.sha256(ascii((model.name, model.mark)).encode()).hexdigest(),
        "details": {
            "parent_model": "",
            "format": "gguf" if summary.architecture else "",
            "family": summary.architecture,
            "families": [*filter(None, [summary.architecture, "clip" * sees])],
            "parameter_size": summary.size_label or _rounded(summary.parameters),
            "quantization_level": files.quantisation,
        },
        "capabilities": _capabilities(model.can),
    }


def _shown(model: _Model) -> Json:
    spec = model.spec
    files = describe(spec) if spec else Described()
    listed, info = (
        _listed(model, files),
        _metadata(files.file if files.summary.architecture else None),
    )
    template = str(info.pop("tokenizer.chat_template", ""))
    architecture = info.setdefault("general.architecture", "unknown")
    # Editors take these two for the model's label, and for how much they may send.
    info["general.basename"] = (spec and spec.settings.name) or model.name
    info |= {f"{architecture}.context_length": model.can.context} if model.can.context else {}
    defaults = spec.settings.filters.set_params if spec and spec.found else {}
    lines = [
        f"{name.removesuffix('?')} {json.dumps(value)}"
        for name, values in defaults.items()
        for value in (values if isinstance(values, list) else [values])
    ]
    fills_in = "completion" in listed["capabilities"] and info.keys() & _FILLS_IN
    system = spec.settings.filters.system_prompt if spec else ""
    return {
        **{key: listed[key] for key in ("details", "modified_at")},
        "capabilities": [*listed["capabilities"], *["insert"] * bool(fills_in)],
        "model_info": info,
        "template": template,
        "parameters": "\n".join(lines),
        "modelfile": f"FROM {with_tag(model.name)}\n",
        **({"system": system} if system else {}),
    }


def _metadata(file: Path | None) -> Json:
    with suppress(OSError):
        if head := file and disk.or_else(("header", file), partial(gguf.read, file), None):
            return head.metadata | (
                {"general.parameter_count": min(head.parameters, 2**62)}
                if "split.count" not in head.metadata
                else {}
            )
    return {}


def _capabilities(can: Abilities) -> list[str]:
    """Editors hide a model that cannot call tools, so where that is unknown it may try."""
    if can.embeds or can.reranker:
        return ["embedding"]
    inputs = can.inputs or ()
    able = {"tools": can.tools is not False, "thinking": can.thinks}
    able |= {"vision": "image" in inputs, "audio": "audio" in inputs}
    return ["completion", *(name for name, is_able in able.items() if is_able)]


def _rounded(count: int) -> str:
    return f"{count / 1e9:.1f}B" if count >= 1e9 else f"{count / 1e6:.0f}M" if count else ""


def _moment(seconds: float) -> str:
    """With a fraction and a numeric zone, which is all that some clients can read."""
    return datetime.fromtimestamp(min(max(seconds, 0), 2**34), UTC).isoformat(
        timespec="microseconds"
    )
