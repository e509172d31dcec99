"""Whether a folder of safetensors is whole."""

import json
from contextlib import suppress
from pathlib import Path

_LONGEST_HEADER = 16 * 2**20
_MALFORMED = (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError)


def shards_in(folder: Path) -> list[Path]:
    """Those that its index lists, whether they are there or not."""
    with (
        suppress(OSError, *_MALFORMED),
        (folder / "model.safetensors.index.json").open("rb") as file,
    ):
        names = set(json.loads(file.read(_LONGEST_HEADER))["weight_map"].values())
        return sorted(folder / name for name in names)
    return []


def least_size(path: Path) -> int | None:
    """How long the file must at least be, by its own header. None if that cannot be told."""
    with suppress(*_MALFORMED), path.open("rb") as file:
        length = int.from_bytes(file.read(8), "little")
        if not 0 < length <= _LONGEST_HEADER:
            return None
        if len(header := file.read(length)) < length:
            return 8 + length
        tensors = (about for name, about in json.loads(header).items() if name != "__metadata__")
        return 8 + length + max((int(about["data_offsets"][1]) for about in tensors), default=0)
    return None
