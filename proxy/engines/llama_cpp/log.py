"""What llama.cpp prints about devices and memory."""

import re

import msgspec

from proxy.backends.gpus import Device
from proxy.core.numbers import MIB

END_OF_THE_FITTING = re.compile(
    r"fitting params to free memory took|load_tensors: |listening on http"
)
END_OF_A_DRY_RUN = re.compile(f"projected to use|{END_OF_THE_FITTING.pattern}")

_LISTED = re.compile(r"^ +(\w+): (.*) \((\d{1,9}) MiB, (\d{1,9}) MiB free\)", re.MULTILINE)
_SAYS_IF_INTEGRATED = re.compile(r"(?:ggml_vulkan: (\d+) = .*|^(\w+)) \| uma: (\d)", re.MULTILINE)
"""Vulkan's backend names a device by its number, and the embedded engine by its name."""
_ON_A_DEVICE = re.compile(
    r"\| +- (\w+) \((.{0,200})\) +\| +(\d{1,9}) = +(\d{1,9}) \+ "
    r"\( *(\d{1,9}) = +(\d{1,9}) \+ +(\d{1,9}) \+ +(\d{1,9})\)"
)
_IN_A_BUFFER = re.compile(r"\| +- (\S+) +\| +(\d{1,9}) = +(\d{1,9}) \+ +\d+ \+ +\d+ +\|")
_TELLS_OF_AN_ERROR = re.compile(r"error|fail|assert", re.IGNORECASE)
_LONGEST_CAUSE = 300
_FITTED = re.compile(r" - (\w+) \(.{0,200}: +\d+ layers.{0,40}?, +(\d{1,9}) MiB used")
_PROJECTOR = re.compile(r"worst-case memory usage of mmproj is (\d{1,9}(?:\.\d+)?) MiB")


class DryRun(msgspec.Struct):
    """What a model takes with its flags as they are, before `--fit` shrinks it."""

    devices: list[Device]
    memory: dict[str, float]
    """This gives the bytes on each device, by the device's name."""
    host: float
    context: float
    """This is the part on the devices that a shorter context would make smaller."""
    working: float
    """This is the most that one device needs for computing. A further one would need it again."""
    projector: float | None
    lacks_its_draft: bool = False
    """Whether llama.cpp could not set up the draft model or head that it was told to use."""


def listed_devices(text: str) -> list[Device] | None:
    """Read the output of `--list-devices`. Gives None if it is not llama.cpp's."""
    if "Available devices" not in text:
        return None
    integrated = {
        name or f"Vulkan{number}": is_uma == "1"
        for number, name, is_uma in _SAYS_IF_INTEGRATED.findall(text)
    }
    devices = [
        Device(name, description, int(total) * MIB, int(free) * MIB, integrated.get(name))
        for name, description, total, free in _LISTED.findall(text)
    ]
    return [device for device in devices if device.api != "BLAS"]


def fitted_memory(text: str) -> list[float]:
    """Read what `--fit` has put on each device, in their order. It is empty if no layer moved."""
    used = {name: int(size) * MIB for name, size in _FITTED.findall(text)}
    names_in_order = dict.fromkeys(name for name, *_ in _ON_A_DEVICE.findall(text))
    return [used[name] for name in names_in_order if name in used]


def first_error(text: str) -> str:
    """Give the first line of a log that tells of an error, or else an empty one."""
    errors = [line for line in text.splitlines() if _TELLS_OF_AN_ERROR.search(line)]
    return errors[0][-_LONGEST_CAUSE:].strip() if errors else ""


def cause_of_failure(text: str) -> str:
    """Pick the line of a log that best tells why the engine gave no answer."""
    lines = text.strip().splitlines() or ["it printed nothing"]
    return first_error(text) or lines[-1][-_LONGEST_CAUSE:].strip()


def dry_run(text: str, *, drafts_for_itself: bool = False) -> DryRun | None:
    """Read a model's needs from a log at verbosity 4. Gives None if the log has no whole plan.

    The log's first tables are of the flags as they were given. A model that drafts for itself has
    its weights in both its own table and the draft's, and holds them once.
    """
    plan, *rest = END_OF_A_DRY_RUN.split(text, 1)
    main, _, draft = plan.partition("for the extra model")
    if "memory breakdown" not in main or not rest:
        return None
    run = DryRun(devices=[], memory={}, host=0, context=0, working=0, projector=None)
    # A second table corrects the first, where slots have a cache each and no size was given.
    _add_table(run, main.rpartition("memory breakdown")[2], shares_weights=False)
    _add_table(run, draft, shares_weights=drafts_for_itself)
    run.lacks_its_draft = "failed to measure the memory of the extra model" in draft
    if found := _PROJECTOR.search(plan):
        run.projector = float(found[1]) * MIB
    return run


def _add_table(run: DryRun, table: str, *, shares_weights: bool) -> None:
    """Add one table of memory to `run`. With `shares_weights`, its weights are counted already."""
    for name, description, *numbers in _ON_A_DEVICE.findall(table):
        total, free, size, weights, cache, compute = (int(number) * MIB for number in numbers)
        if shares_weights:
            size -= weights
        if name not in run.memory:
            run.devices.append(Device(name, description, total, free))
            run.memory[name] = 0
        run.memory[name] += size
        run.context += cache
        run.working = max(run.working, compute)
    for buffer, *numbers in _IN_A_BUFFER.findall(table):
        size, weights = (int(number) * MIB for number in numbers)
        if shares_weights:
            size -= weights
        # Rows that are split lie in a buffer named for their main device: "CUDA0_Split".
        name = buffer.partition("_")[0]
        if name in run.memory and "Host" not in buffer:
            run.memory[name] += size
        else:
            run.host += size
