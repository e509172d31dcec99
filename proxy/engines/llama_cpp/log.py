"""What llama.cpp prints about devices and memory."""

import re
from collections import Counter

import msgspec

from proxy.backends.gpus import Device
from proxy.core.numbers import MIB

END_OF_A_DRY_RUN = re.compile(
    r"projected to use|fitting params to free memory took|load_tensors: |listening on http"
)

_LISTED = re.compile(r"^ +(\w+): (.*) \((\d{1,9}) MiB, (\d{1,9}) MiB free\)", re.MULTILINE)
_ON_A_DEVICE = re.compile(
    r"\| +- (\w+) \((.{0,200})\) +\| +(\d{1,9}) = +(\d{1,9}) \+ "
    r"\( *(\d{1,9}) = +(\d{1,9}) \+ +(\d{1,9}) \+ +(\d{1,9})\)"
)
_IN_A_BUFFER = re.compile(r"\| +- (\S+) +\| +(\d{1,9}) = +(\d{1,9}) \+ +\d+ \+ +\d+ +\|")
_PROJECTOR = re.compile(r"worst-case memory usage of mmproj is (\d{1,9}(?:\.\d+)?) MiB")


class DryRun(msgspec.Struct):
    """What a model takes with its flags as they are, before `--fit` shrinks it."""

    devices: list[Device]
    memory: dict[str, float]
    """By the devices' names."""
    host: float
    context: float
    """The part on the devices that a shorter context would make smaller."""
    working: float
    """The most that one device needs for computing. A further device would need it again."""
    projector: float | None


def listed_devices(text: str) -> list[Device] | None:
    """From `--list-devices`. None if this is no llama.cpp."""
    if "Available devices" not in text:
        return None
    found = (
        Device(n, about, int(a) * MIB, int(b) * MIB) for n, about, a, b in _LISTED.findall(text)
    )
    return [device for device in found if device.api != "BLAS"]


def dry_run(text: str, *, drafts_for_itself: bool = False) -> DryRun | None:
    """From the log at verbosity 4, whose first tables are of the flags as they were given.

    A model that drafts for itself has its weights in both tables, and holds them once.
    """
    text, *rest = END_OF_A_DRY_RUN.split(text, 1)
    main, _, draft = text.partition("for the extra model")
    if "memory breakdown" not in main or not rest:
        return None
    # A second table corrects the first, where slots have a cache each and no size was given.
    tables = [(main.rpartition("memory breakdown")[2], False), (draft, drafts_for_itself)]
    devices: dict[str, Device] = {}
    memory: Counter[str] = Counter()
    host = context = working = 0
    for table, shares_weights in tables:
        for name, about, *numbers in _ON_A_DEVICE.findall(table):
            total, free, own, weights, cache, compute = (int(n) * MIB for n in numbers)
            devices.setdefault(name, Device(name, about, total, free))
            memory[name] += own - weights * shares_weights
            context, working = context + cache, max(working, compute)
        for buffer, *numbers in _IN_A_BUFFER.findall(table):
            own, weights = (int(n) * MIB for n in numbers)
            # Rows that are split lie in a buffer named for their main device: "CUDA0_Split".
            if (name := buffer.partition("_")[0]) in devices and "Host" not in buffer:
                memory[name] += own - weights * shares_weights
            else:
                host += own - weights * shares_weights
    projector = float(found[1]) * MIB if (found := _PROJECTOR.search(text)) else None
    return DryRun(list(devices.values()), dict(memory), host, context, working, projector)
