"""The limits that a container or systemd puts on this process's memory, in cgroup v1 and v2."""

import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from proxy.core.numbers import number
from proxy.machine.files import text_of

OWN = Path("/proc/self")
_LIMIT_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")
_MEMBERSHIP = re.compile(r"^\d+:([^:]*):(.*)", re.MULTILINE)
"""A line of the file `cgroup` has a list of controllers, and the path of our group under them."""
_MOUNT = re.compile(r"^(?:\S+ ){3}(\S+) (\S+) .* - (cgroup2?) \S+ (\S+)", re.MULTILINE)
"""A line of the file `mountinfo` has a root, a mount point, a file system and its options."""


class Limit(NamedTuple):
    size: float
    used: float
    """This does not count the page cache, which gives way."""


def limits() -> Iterator[Limit]:
    """Yield the memory limit of our own group and of each above it, where there is one."""
    for folder in _group_folders():
        stats = dict(re.findall(r"(\w+) (\d+)", text_of(folder / "memory.stat")))
        sizes = [number(text_of(folder / name)) for name in _LIMIT_FILES]
        # In v1, this tells of the limits of groups above those that we can see.
        sizes.append(number(stats.get("hierarchical_memory_limit")))
        known_sizes = [size for size in sizes if size]
        if not known_sizes:
            continue
        used = text_of(folder / "memory.current") or text_of(folder / "memory.usage_in_bytes")
        page_cache = sum(
            int(stats.get(f"total_{name}") or stats.get(name) or 0)
            for name in ("active_file", "inactive_file")
        )
        yield Limit(min(known_sizes), max((number(used) or 0) - page_cache, 0))


def _group_folders() -> Iterator[Path]:
    """Yield the folder of the group that controls our memory, and those of the groups above it."""
    group_by_controller = {}
    for controllers, path in _MEMBERSHIP.findall(text_of(OWN / "cgroup")):
        for controller in controllers.split(","):
            group_by_controller[controller] = PurePosixPath(path)
    for root, mount_point, file_system, options in _MOUNT.findall(text_of(OWN / "mountinfo")):
        if file_system == "cgroup2":
            group = group_by_controller.get("")  # v2 has one tree, which names no controller.
        elif "memory" in options.split(","):
            group = group_by_controller.get("memory")
        else:
            continue
        if group is None:
            continue
        within_mount = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
        for folder in (within_mount, *within_mount.parents):
            yield Path(mount_point, folder)
