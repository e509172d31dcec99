"""Writing the entry that a found model would have under a config's `models`."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from proxy.backends import llama_cpp, vllm
from proxy.config.tree import Place, as_tree, without_macros
from proxy.config.writing import quoted
from proxy.models.fitting import Capacity
from proxy.models.stores.folders import (
    holds_safetensors_model,
    hub_repository,
    skipped_for_its_name,
    walk,
    why_not_for_vllm,
)
from proxy.models.stores.found import FoundModel


@dataclass(frozen=True)
class Engine:
    """The llama.cpp that runs found models, as far as their entries depend on it."""

    command: str
    """Each `cmd` begins with this: the program, and its address."""
    capacity: Capacity
    can_draft: Callable[[Path], bool]
    """This tells whether it can draft tokens with the head in a model's file. It blocks."""


def entry_for(
    model: FoundModel, names: list[str], engine: Engine, context: int, *, prompt_cache: bool
) -> dict[str, Any]:
    """Write a found model's settings. `names` begin with its id."""
    model_id, *aliases = names
    summary = model.summary
    arguments = llama_cpp.model_arguments(model.file, model_id, context)
    if summary.embeds:
        arguments += llama_cpp.embedding_arguments(
            context, reranks=summary.ranks, reads_in_pieces=summary.embeds_by_last_token
        )
    else:
        drafts = summary.has_a_draft_head and engine.can_draft(model.file)
        arguments += llama_cpp.chat_arguments(model.projector, model.adapters, drafts=drafts)
    entry: dict[str, Any] = {"cmd": f"{engine.command} {quoted(*arguments)}"}
    if prompt_cache and not model.summary.embeds:
        entry["cmd"] += f" {llama_cpp.SAVE_CONVERSATIONS}"
        entry["promptCache"] = True
    if aliases:
        entry["aliases"] = aliases
    if filters := _filters_for(model):
        entry["filters"] = without_macros(as_tree(filters, Place(str(model.file))))
    return entry


def _filters_for(model: FoundModel) -> dict[str, Any]:
    """Turn the defaults and the system prompt of Ollama's Modelfile into filters."""
    filters: dict[str, Any] = {}
    if model.defaults:
        filters["setParams"] = {f"{key}?": value for key, value in model.defaults.items()}
    if model.system_prompt:
        filters["systemPrompt"] = model.system_prompt
    return filters


def entries_for_vllm(root: Path) -> dict[str, dict[str, Any]]:
    """Write a vLLM entry, by name, for each model below `root` in Hugging Face's layout."""
    entries = {}
    for folder, file_names in walk(root):
        if not holds_safetensors_model(file_names) or why_not_for_vllm(folder, file_names):
            continue
        if skipped_for_its_name(folder.relative_to(root).as_posix()):
            continue
        name = folder.name
        if repository := hub_repository(folder):
            name = repository.name
        if name in entries:
            name = folder.relative_to(root).as_posix()
        name = name.replace("${", "{")  # The config would read that as a macro.
        command = quoted(*vllm.serve_words(folder, name))
        entries[name] = {"cmd": f"{command} {vllm.ADDRESS}", "useModelName": name}
    return entries
