"""The limits that a container or systemd puts on this process's memory, in cgroup v1 and v2."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from proxy.core.numbers import number
from proxy.machine.files import text_of

OWN = Path("/proc/self")
_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")


class Limit(NamedTuple):
    size: float
    used: float
    """Not counting the page cache, which gives way."""


def limits() -> Iterator[Limit]:
    """Of our own group and of each above it."""
    for folder in _folders():
        stats = dict(re.findall(r"(\w+) (\d+)", text_of(folder / "memory.stat")))
        sizes = [number(text_of(folder / name)) for name in _LIMITS]
        sizes.append(number(stats.get("hierarchical_memory_limit")))  # From above what we see.
        if size := min(filter(None, sizes), default=None):
            used = text_of(folder / "memory.current") or text_of(folder / "memory.usage_in_bytes")
            cache = sum(
                int(stats.get(f"total_{name}") or stats.get(name) or 0)
                for name in ("active_file", "inactive_file")
            )
            yield Limit(size, max((number(used) or 0) - cache, 0))


def _folders() -> Iterator[Path]:
    memberships = re.findall(r"^\d+:([^:]*):(.*)", text_of(OWN / "cgroup"), re.MULTILINE)
    paths = {kind: PurePosixPath(path) for kinds, path in memberships for kind in kinds.split(",")}
    mounts = r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)"
    for root, at, version, options in re.findall(mounts, text_of(OWN / "mountinfo"), re.MULTILINE):
        kind = "" if version == "cgroup2" else "memory"
        if (path := paths.get(kind)) and kind in ("", *options.split(",")):
            inner = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(at, part) for part in (inner, *inner.parents))
