"""Names for found models. One that has been given is remembered, so no new file can take it."""

import hashlib
import os
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import islice

from proxy.machine.caches import recall, remember, state_folder
from proxy.models.stores.found import Found
from proxy.models.stores.places import FOLDER, Store

_MOST_AWAY = 10_000


def named(
    models: Sequence[Found], stores: Sequence[Store], reserved: Collection[str]
) -> dict[str, list[str]]:
    """By key: its id, and then its aliases. One whose id is `reserved` is left out."""
    folders = ascii([str(store.folder) for store in stores if store.kind == FOLDER])
    file = state_folder() / "names" / f"{hashlib.sha256(folders.encode()).hexdigest()[:16]}.json"
    before: dict[str, list[str]] = recall(file, dict[str, list[str]]) or {}
    given: dict[str, list[str]] = {model.key: [] for model in models}
    taken = set[str]()

    def give(model: Found, wanted: Iterable[str], most: int | None = None) -> None:
        safe = dict.fromkeys(name.replace("${", "{") for name in wanted if name)
        free = [name for name in safe if name not in taken][:most]
        given[model.key] += free
        taken.update(free)

    places = {key: place for place, key in enumerate(before)}
    for model in sorted(models, key=lambda model: places.get(ascii(model.key), 0)):
        give(model, before.get(ascii(model.key), ()))
    for model in models:
        give(model, model.names, 0 if given[model.key] else 1)
    # A file that is away may come back, so its names go only to one that has no other.
    present = set(map(ascii, given))
    away = {key: names for key, names in before.items() if key not in present}
    taken.update(name for names in away.values() for name in names)
    for model in sorted(models, key=_age):
        give(model, model.aliases if given[model.key] else ())
    now = {ascii(key): [*names] for key, names in given.items()} | dict(
        islice(away.items(), _MOST_AWAY)
    )
    if now != before or present - set(islice(before, len(present))):
        remember(file, now)
    for model in models:
        give(model, [model.passing_alias] if given[model.key] else ())
    return {
        key: [name for name in names if name not in reserved]
        for key, names in given.items()
        if names and names[0] not in reserved
    }


def _age(model: Found) -> float:
    with suppress(OSError):
        return os.lstat(model.file).st_mtime
    return 0
