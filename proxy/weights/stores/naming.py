"""Names for found models. One that has been given is remembered, so no new file can take it."""

import hashlib
import os
from collections.abc import Collection, Sequence
from contextlib import suppress

from proxy.caches import recall, remember, state_folder
from proxy.weights.stores.found import Found
from proxy.weights.stores.places import Store


def named(
    models: Sequence[Found], stores: Sequence[Store], reserved: Collection[str]
) -> dict[str, list[str]]:
    """By key: its id, and then its aliases. One whose id is `reserved` is left out."""
    mark = hashlib.sha256(ascii([str(store.folder) for store in stores]).encode()).hexdigest()[:16]
    file = state_folder() / "names" / f"{mark}.json"
    before: dict[str, list[str]] = recall(file, dict[str, list[str]]) or {}
    given = {m.key: [*before.get(ascii(m.key), ())] for m in models}
    taken = {name for names in given.values() for name in names}

    def give(model: Found, wanted: Sequence[str], most: int | None = None) -> None:
        safe = dict.fromkeys(name.replace("${", "{") for name in wanted)
        free = [name for name in safe if name not in taken][:most]
        given[model.key] += free
        taken.update(free)

    for model in models:
        give(model, model.names, 0 if given[model.key] else 1)
    for model in sorted(models, key=_age):
        give(model, model.aliases if given[model.key] else ())
    if (now := {ascii(key): names for key, names in given.items()}) != before:
        remember(file, now)
    return {
        key: [name for name in names if name not in reserved]
        for key, names in given.items()
        if names and names[0] not in reserved
    }


def _age(model: Found) -> float:
    with suppress(OSError):
        return os.lstat(model.file).st_mtime
    return 0
