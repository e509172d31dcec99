"""One look through every folder and store that a config names."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from proxy.backends.llama_cpp import ADDRESS, INSTALLED_PROGRAMS
from proxy.config.findings import Findings, Provenance, Skipped
from proxy.config.schema import Settings
from proxy.config.writing import quoted
from proxy.models.fitting import room_in
from proxy.models.index import index
from proxy.models.stores import folders, ollama
from proxy.models.stores.entries import LONGEST_INPUT, entry_for, llama_command
from proxy.models.stores.found import Found, Inspector
from proxy.models.stores.naming import named
from proxy.models.stores.places import FOLDER, OLLAMA, Store, stores_of

USUAL_CONTEXT = 32768
BRIEFLY = 0.4
"""Seconds for looking past the vocabularies of new files, where somebody waits."""


def engine_for(settings: Settings) -> str:
    """With no engine at all, a request says that llama-server is missing."""
    program = settings.discover.cmd.strip() or quoted(*llama_command() or INSTALLED_PROGRAMS[0])
    return f"{program} {ADDRESS}"


def search(
    settings: Settings, reserved: Collection[str], patience: float = BRIEFLY, engine: str = ""
) -> Findings:
    """`reserved` are the config's own names, which hide those of found models."""
    wanted, inspector = settings.discover, Inspector(patience)
    stores = [Store(FOLDER, Path(os.path.expanduser(name)).absolute()) for name in wanted.folders]
    stores += [store for kind in wanted.stores for store in stores_of(kind)]
    models: dict[str, tuple[Found, Store]] = {}
    findings = Findings(folders=[str(store.folder) for store in stores])
    for store in dict.fromkeys(stores):
        for item in _in(store, inspector):
            if isinstance(item, Skipped):
                findings.skipped.append(item)
            else:
                models.setdefault(item.key, (item, store))
    index().save()
    engine, room = (
        engine or engine_for(settings),
        room_in(settings.routing.router.settings.budget.devices),
    )
    prompt_cache = settings.prompt_cache or "prompt_cache" not in settings.model_fields_set
    for key, names in named([model for model, _ in models.values()], stores, reserved).items():
        model, store = models[key]
        most = min(
            wanted.context or USUAL_CONTEXT, LONGEST_INPUT if model.summary.embeds else 2**31
        )
        context = room.context_for(model.summary, model.size, most)
        context = min(model.summary.context or most, most) if wanted.context else context
        findings.entries[names[0]] = entry_for(
            model, names, engine, context, prompt_cache=prompt_cache
        )
        findings.provenance[names[0]] = Provenance(
            str(store.folder),
            model.size,
            model.name_in_its_folder or names[0],
            model.caveat,
        )
    return findings


def _in(store: Store, inspector: Inspector) -> Iterator[Found | Skipped]:
    if os.path.isdir(store.folder) and not os.access(store.folder, os.R_OK | os.X_OK):
        yield Skipped(str(store.folder), "this user may not read it")
    if store.kind == OLLAMA or ollama.is_a_store(store.folder):
        yield from ollama.models_in(store.folder, inspector)
    if store.kind != OLLAMA:
        yield from folders.models_in(store, inspector)
