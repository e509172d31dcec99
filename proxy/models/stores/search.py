"""One look through every folder and store that a config names."""

import os
from collections.abc import Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from proxy.config.findings import Findings, Provenance, Skipped
from proxy.config.found_settings import Rule, Rules, flags_of, saved_rules, unmatched_rules
from proxy.config.model_schema import FoundModelSettings
from proxy.config.schema import Settings
from proxy.models.fitting import Capacity
from proxy.models.index import index
from proxy.models.stores import folders, ollama
from proxy.models.stores.aliases import with_typed_aliases
from proxy.models.stores.entries import Engine, entry_for
from proxy.models.stores.found import FoundModel, Inspector
from proxy.models.stores.naming import assign_names
from proxy.models.stores.places import FOLDER, OLLAMA, Store, stores_of

BRIEF_PATIENCE = 0.4
"""Where somebody waits, a search reads past new files' vocabularies for this many seconds."""
_USUAL_CONTEXT = 32768
_LONGEST_CONTEXT = 2**31
_LONGEST_EMBEDDING_CONTEXT = 8192


def search(
    settings: Settings,
    config_rules: Sequence[Rule],
    reserved: Collection[str],
    engine: Engine,
    patience: float = BRIEF_PATIENCE,
) -> Findings:
    """Find the models in the config's folders and stores, name them, and write their entries.

    `reserved` are the config's own names, which hide those of found models.
    """
    inspector = Inspector(patience)
    stores = _stores_to_search(settings)
    models, skipped = _collect(stores, inspector)
    index().save()

    findings = Findings(folders=[str(store.folder) for store in stores], skipped=skipped)
    findings.search_again = partial(search, settings, config_rules, reserved, engine)
    saved, findings.problems = saved_rules()
    names_by_key = assign_names([model for model, _ in models.values()], stores, reserved)
    rules = Rules({names[0] for names in names_by_key.values()}, config_rules, saved)
    findings.rules = {names[0]: rules.matching(names) for names in names_by_key.values()}
    findings.problems += unmatched_rules(config_rules, findings.rules)
    names_by_key = with_typed_aliases(names_by_key, findings.rules, rules.all, reserved)
    for key, names in names_by_key.items():
        model, store = models[key]
        model_id = names[0]
        own_rules = findings.rules[model_id]
        launch_settings = _launch_settings(model, own_rules)
        configured = launch_settings.get("context", settings.discover.context)
        context = _context_for(model, configured, engine.capacity)
        findings.entries[model_id] = entry_for(
            model, names, engine, context, prompt_cache=_has_prompt_cache(settings, own_rules)
        )
        findings.provenance[model_id] = Provenance(
            store=store.kind,
            folder=str(store.folder),
            size=model.size,
            cache_name=model.cache_name,
            caveat=model.caveat,
            follows_setup=not settings.discover.cmd,
            launch_settings=launch_settings,
        )
    return findings


def _launch_settings(model: FoundModel, rules: Sequence[Rule]) -> dict[str, Any]:
    """Gather the `context` and the `flags` that a model's Modelfile or its rules set."""
    contexts = [model.context, *(rule.settings.context for rule in rules)]
    launch_settings = {
        "context": next(filter(None, reversed(contexts)), 0),
        "flags": " ".join(filter(None, map(flags_of, rules))),
    }
    return {key: value for key, value in launch_settings.items() if value}


def _has_prompt_cache(settings: Settings, rules: Sequence[Rule]) -> bool:
    """A found model has a prompt cache, unless that is turned off in so many words."""
    sections: list[Settings | FoundModelSettings] = [settings, *(rule.settings for rule in rules)]
    for section in reversed(sections):
        if "prompt_cache" in section.model_fields_set:
            return section.prompt_cache
    return True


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
