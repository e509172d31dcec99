"""Whether a folder of safetensors is whole."""

import json
from contextlib import suppress
from pathlib import Path

_LENGTH_BYTES = 8
"""A file begins with the length of its header, in this many bytes."""
_LONGEST_HEADER = 16 * 2**20
_MALFORMED = (AttributeError, LookupError, OverflowError, RecursionError, TypeError, ValueError)


def shards_in(folder: Path) -> list[Path]:
    """List the files that a model folder's index names, whether they are there or not."""
    index = folder / "model.safetensors.index.json"
    with suppress(OSError, *_MALFORMED), index.open("rb") as file:
        names = set(json.loads(file.read(_LONGEST_HEADER))["weight_map"].values())
        return sorted(folder / name for name in names)
    return []


def least_size(path: Path) -> int | None:
    """Tell from its header how long a file must at least be. Gives None if that cannot be told."""
    with suppress(*_MALFORMED), path.open("rb") as file:
        header_size = int.from_bytes(file.read(_LENGTH_BYTES), "little")
        if not 0 < header_size <= _LONGEST_HEADER:
            return None
        data_start = _LENGTH_BYTES + header_size
        header = file.read(header_size)
        if len(header) < header_size:
            return data_start
        tensor_ends = [
            int(tensor["data_offsets"][1])
            for name, tensor in json.loads(header).items()
            if name != "__metadata__"
        ]
        return data_start + max(tensor_ends, default=0)
    return None
