"""One look through every folder and store that a config names."""

import os
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from proxy.backends.llama_cpp import ADDRESS, INSTALLED_PROGRAMS
from proxy.config.findings import Findings, Provenance, Skipped
from proxy.config.schema import Settings
from proxy.config.writing import quoted
from proxy.models.fitting import Capacity, capacity_of
from proxy.models.index import index
from proxy.models.stores import folders, ollama
from proxy.models.stores.entries import entry_for, llama_command
from proxy.models.stores.found import FoundModel, Inspector
from proxy.models.stores.naming import assign_names
from proxy.models.stores.places import FOLDER, OLLAMA, Store, stores_of

BRIEF_PATIENCE = 0.4
"""Where somebody waits, a search reads past new files' vocabularies for this many seconds."""
_USUAL_CONTEXT = 32768
_LONGEST_CONTEXT = 2**31
_LONGEST_EMBEDDING_CONTEXT = 8192
"""An embedding model's input must fit into one batch."""


def engine_for(settings: Settings) -> str:
    """Give the beginning of each found model's `cmd`: the engine, and its address.

    With no engine at all it names llama-server, so that a request says that this is missing.
    """
    program = settings.discover.cmd.strip()
    if not program:
        words = llama_command() or INSTALLED_PROGRAMS[0]
        program = quoted(*words)
    return f"{program} {ADDRESS}"


def search(
    settings: Settings,
    reserved: Collection[str],
    patience: float = BRIEF_PATIENCE,
    engine: str = "",
) -> Findings:
    """Find the models in the config's folders and stores, name them, and write their entries.

    `reserved` are the config's own names, which hide those of found models.
    """
    inspector = Inspector(patience)
    stores = _stores_to_search(settings)
    models, skipped = _collect(stores, inspector)
    index().save()

    findings = Findings(folders=[str(store.folder) for store in stores], skipped=skipped)
    engine = engine or engine_for(settings)
    room = capacity_of(settings.routing.router.settings.budget.devices)
    # Found models have a prompt cache unless the config turns it off in so many words.
    prompt_cache = settings.prompt_cache or "prompt_cache" not in settings.model_fields_set
    names_by_key = assign_names([model for model, _ in models.values()], stores, reserved)
    for key, names in names_by_key.items():
        model, store = models[key]
        model_id = names[0]
        context = _context_for(model, settings.discover.context, room)
        findings.entries[model_id] = entry_for(
            model, names, engine, context, prompt_cache=prompt_cache
        )
        findings.provenance[model_id] = Provenance(
            str(store.folder), model.size, model.name_in_its_folder or model_id, model.caveat
        )
    return findings


def _stores_to_search(settings: Settings) -> list[Store]:
    """List the config's plain folders, and then the stores of the programs that it names."""
    stores = []
    for name in settings.discover.folders:
        stores.append(Store(FOLDER, Path(os.path.expanduser(name)).absolute()))
    for kind in settings.discover.stores:
        stores += stores_of(kind)
    return stores


def _collect(
    stores: Sequence[Store], inspector: Inspector
) -> tuple[dict[str, tuple[FoundModel, Store]], list[Skipped]]:
    """Give each model by its key, with the first store that has it, and all that was skipped."""
    models: dict[str, tuple[FoundModel, Store]] = {}
    skipped = []
    for store in dict.fromkeys(stores):
        for item in _search_store(store, inspector):
            if isinstance(item, Skipped):
                skipped.append(item)
            else:
                models.setdefault(item.key, (item, store))
    return models, skipped


def _search_store(store: Store, inspector: Inspector) -> Iterator[FoundModel | Skipped]:
    """Yield what one store holds. Any folder may turn out to be laid out as Ollama's is."""
    if os.path.isdir(store.folder) and not os.access(store.folder, os.R_OK | os.X_OK):
        yield Skipped(str(store.folder), "this user may not read it")
    if store.kind == OLLAMA or ollama.is_a_store(store.folder):
        yield from ollama.models_in(store.folder, inspector)
    if store.kind != OLLAMA:
        yield from folders.models_in(store, inspector)


def _context_for(model: FoundModel, configured: int, room: Capacity) -> int:
    """Choose a model's context: the configured one, or else as much of the usual one as fits.

    Neither may be longer than the model was trained for.
    """
    limit = _LONGEST_EMBEDDING_CONTEXT if model.summary.embeds else _LONGEST_CONTEXT
    if configured:
        return min(configured, model.summary.context or limit, limit)
    return room.context_for(model.summary, model.size, min(_USUAL_CONTEXT, limit))
