"""What a model's command and files tell before any load. Blocks."""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from proxy.backends.abilities import Abilities, as_context, of_template
from proxy.backends.commands.command import EngineCommand, Kind
from proxy.config import ModelSpec
from proxy.machine.hardware.reading import number, text_of
from proxy.models.files import PROJECTOR, weights_named
from proxy.models.index import summary_if_any
from proxy.models.summary import Summary, template_of

_THOUSANDS = {"": 1, "k": 10**3, "m": 10**6, "K": 2**10, "M": 2**20}
_STRETCHES_THE_CONTEXT = ("--rope-scaling", "--rope-scale", "--rope-freq-scale", "--override-kv")


def read(spec: ModelSpec) -> Abilities:
    command = spec.command
    name = weights_named(command)
    weights = None if spec.settings.ray else _here(command, name)
    if command.kind is Kind.VLLM:
        return _of_vllm(command, weights)
    summary = summary_if_any(weights)
    seems_llama_cpp = summary.context or command.has("--ctx-size", "-hf", "--hf-repo")
    if command.kind is Kind.LLAMA_CPP or seems_llama_cpp:
        return _of_llama_cpp(command, summary)
    return Abilities()


def _of_llama_cpp(command: EngineCommand, summary: Summary) -> Abilities:
    found = Abilities(context=_context(command, as_context(summary.context)))
    pooling = command.option("--pooling", env="LLAMA_ARG_POOLING")
    if command.is_on("--rerank", "--reranking", env="RERANKING") or pooling == "rank":
        return found | Abilities(inputs=["text"], reranker=True)
    if command.is_on("--embedding", "--embeddings", env="EMBEDDINGS") or summary.embeds:
        return found | Abilities(inputs=["text"], embeds=True)
    found |= Abilities(inputs=["text", *_senses(command)], outputs=["text"])
    if command.has("--no-jinja"):
        return found | Abilities(tools=False)
    if file := command.option("--chat-template-file", env="LLAMA_ARG_CHAT_TEMPLATE_FILE"):
        path = _here(command, file)
        return found | of_template(template_of(text_of(path) if path else ""))
    template = command.option("--chat-template", env="LLAMA_ARG_CHAT_TEMPLATE")
    return found | of_template(template_of(template or "") or summary.template)


def _context(command: EngineCommand, trained: int | None) -> int | None:
    """Slots divide the context between them, unless they share one cache or none is given."""
    asked = number(command.option("-c", "--ctx-size", env="LLAMA_ARG_CTX_SIZE"))
    if most := number(command.option("--kv-unified-per-slot", env="LLAMA_ARG_KV_UNIFIED_PER_SLOT")):
        trained = as_context(int(min(most, trained or most)))
    if not asked:
        return trained
    slots = number(command.option("-np", "--parallel", env="LLAMA_ARG_N_PARALLEL")) or 1
    if slots > 1 and not command.is_on("-kvu", "--kv-unified", env="KV_UNIFIED"):
        asked //= slots
    is_capped = trained and not command.has(*_STRETCHES_THE_CONTEXT)
    return as_context(int(min(asked, trained or 0) if is_capped else asked))


def _senses(command: EngineCommand) -> list[str]:
    flags, variable = PROJECTOR
    if not (name := command.option(*flags, env=variable)) or command.has("--no-mmproj"):
        return []
    return [*summary_if_any(_here(command, name)).senses] or ["image"]


def _of_vllm(command: EngineCommand, folder: Path | None) -> Abilities:
    about: dict[str, Any] = {}
    with suppress(ValueError, TypeError, RecursionError):
        about = dict(json.loads(text_of(folder / "config.json") if folder else "{}"))
        about |= about.get("text_config") or {}
    context = about.get("max_position_embeddings")
    if given := re.fullmatch(
        r"(\d{1,9}(?:\.\d+)?)([kKmM]?)", command.option("--max-model-len") or ""
    ):
        context = int(float(given[1]) * _THOUSANDS[given[2]])
    found = Abilities(as_context(context), ["text", *["image"] * ("vision_config" in about)])
    if command.option("--task", "--runner", "--convert") in ("embed", "embedding", "pooling"):
        return found | Abilities(embeds=True)
    tools, thinks = command.has("--enable-auto-tool-choice"), command.has("--reasoning-parser")
    return found | Abilities(outputs=["text"], tools=tools, thinks=thinks)


def _here(command: EngineCommand, name: str | None) -> Path | None:
    """Not a pipe or a device, which could keep us waiting."""
    with suppress(OSError, ValueError):
        if (found := name and command.host_path(name)) and (path := Path(found)):
            return path if path.is_file() or path.is_dir() else None
    return None
