"""Names for found models. One that has been given is remembered, so no new file can take it."""

import hashlib
import os
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from proxy.machine.caches import read_cached, state_folder, write_cached
from proxy.models.stores.found import FoundModel
from proxy.models.stores.places import FOLDER, Store

_MOST_ABSENT_REMEMBERED = 10_000

_NamesByKey = dict[str, list[str]]
"""Each model's key leads to its id, and then its aliases. On disk, a key is `ascii(key)`."""


class _Assignment:
    """The names that have been given so far, each to one model at most."""

    def __init__(self, models: Sequence[FoundModel]) -> None:
        self.names: _NamesByKey = {model.key: [] for model in models}
        self.taken: set[str] = set()

    def has_id(self, model: FoundModel) -> bool:
        return bool(self.names[model.key])

    def give(self, model: FoundModel, wanted: Iterable[str], most: int | None = None) -> None:
        """Give a model those of the `wanted` names that are free, or only the first `most`."""
        safe = dict.fromkeys(_without_macros(name) for name in wanted if name)
        free = [name for name in safe if name not in self.taken][:most]
        self.names[model.key] += free
        self.taken.update(free)


def assign_names(
    models: Sequence[FoundModel], stores: Sequence[Store], reserved: Collection[str]
) -> _NamesByKey:
    """Give each model its id and its aliases, and remember them for the next search.

    `reserved` names are left out of the result, and so is a model whose id is one of them.
    Each model that has no `cache_name` gets its first id as that.
    """
    file = _names_file(stores)
    remembered: _NamesByKey = read_cached(file, _NamesByKey) or {}
    assignment = _Assignment(models)
    _assign_ids(assignment, models, remembered)

    # A file that is absent may come back, so its names go only to a model that has no other.
    present = {ascii(model.key) for model in models}
    absent = {key: names for key, names in remembered.items() if key not in present}
    for names in absent.values():
        assignment.taken.update(names)
    for model in sorted(models, key=_modified_time):
        if assignment.has_id(model):
            assignment.give(model, model.aliases)
    _remember_names(file, assignment.names, absent, remembered)

    # These are not remembered, so that each can pass to a more usual quantisation.
    for model in models:
        if assignment.has_id(model):
            assignment.give(model, [model.repository_alias])
    assigned = _without_reserved(assignment.names, reserved)
    for model in models:
        if model.key in assigned:
            _put_better_id_first(model, assigned[model.key])
    return assigned


def _put_better_id_first(model: FoundModel, names: list[str]) -> None:
    """Let a model go by its better id, spelt truly. Its prompt cache keeps the first."""
    first_id = names[0]
    better_id = _without_macros(model.better_id)
    if better_id in names:
        names.remove(better_id)
        names.insert(0, better_id)
    for name in (model.better_id, *model.names):
        if name != names[0] and _without_macros(name) == names[0]:
            names.insert(0, name)
    model.cache_name = model.cache_name or first_id


def _without_macros(name: str) -> str:
    """Spell a name as it is remembered, since earlier releases could not have "${" in one."""
    return name.replace("${", "{")


def _names_file(stores: Sequence[Store]) -> Path:
    """Give the file of remembered names. Each list of plain folders has one of its own."""
    folders = ascii([str(store.folder) for store in stores if store.kind == FOLDER])
    digest = hashlib.sha256(folders.encode()).hexdigest()[:16]
    return state_folder() / "names" / f"{digest}.json"


def _assign_ids(
    assignment: _Assignment, models: Sequence[FoundModel], remembered: _NamesByKey
) -> None:
    """Give models the names that they had before, and each of the rest its first free name.

    Where two models had the same name, the one that comes first in `remembered` gets it.
    """
    positions = {key: position for position, key in enumerate(remembered)}
    for model in sorted(models, key=lambda model: positions.get(ascii(model.key), 0)):
        assignment.give(model, remembered.get(ascii(model.key), ()))
    for model in models:
        if not assignment.has_id(model):
            assignment.give(model, model.names, most=1)


def _remember_names(
    file: Path, present: _NamesByKey, absent: _NamesByKey, remembered: _NamesByKey
) -> None:
    """Write the names of the present models and then of the absent, unless the file has that."""
    updated = {ascii(key): names for key, names in present.items()}
    leading_keys = set(islice(remembered, len(updated)))
    present_come_first = updated.keys() <= leading_keys
    updated.update(islice(absent.items(), _MOST_ABSENT_REMEMBERED))
    if updated != remembered or not present_come_first:
        write_cached(file, updated)


def _without_reserved(assigned: _NamesByKey, reserved: Collection[str]) -> _NamesByKey:
    """Drop each reserved alias, and each model that has a reserved id or none at all."""
    kept = {}
    for key, names in assigned.items():
        if names and names[0] not in reserved:
            kept[key] = [name for name in names if name not in reserved]
    return kept


def _modified_time(model: FoundModel) -> float:
    with suppress(OSError):
        return os.lstat(model.file).st_mtime
    return 0
