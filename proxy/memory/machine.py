"""This machine's devices: those that vendors' tools report, and those that only engines see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from proxy.backends.gpus import RPC, VENDORS, Device
from proxy.backends.llama_cpp import DEFAULT_FIT_MARGIN
from proxy.machine.hardware import memory, reading
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.hardware.memory import RAM, Level
from proxy.machine.hardware.reading import TOTAL, USED, Gpu
from proxy.machine.vendors import APPLE

_ALIKE = 0.15


@dataclass(frozen=True)
class Machine:
    gpus: Sequence[Gpu] = ()
    levels: Mapping[str, Level] = field(default_factory=dict)
    """Of `ram`, and of each GPU whose own memory has a known size."""
    listings: Mapping[str, Sequence[Device]] = field(default_factory=dict)
    """For each model whose engine is known to be llama.cpp, the devices that it can use."""

    def usable(self, device: str, others_hold: float = 0) -> float:
        total = self.levels[device].total
        if device == RAM:
            return max(min(0.9 * total, 0.98 * total - others_hold, self._shared_limit()), 1)
        return max(min(0.95 * total, total - others_hold - min(DEFAULT_FIT_MARGIN, total / 4)), 1)

    def gpu(self, device: str) -> Gpu | None:
        return next((gpu for n, gpu in enumerate(self.gpus) if f"gpu{n}" == device), None)

    def is_rpc(self, device: str) -> bool:
        return (gpu := self.gpu(device)) is not None and gpu.vendor == RPC

    def identify(self, devices: Sequence[Device], likely: Sequence[str] = ()) -> dict[str, str]:
        """Our name for each of an engine's devices. `likely` has them by the engine's numbers."""
        return {name: f"gpu{n}" for name, n in _identify(devices, self.gpus, likely).items()}

    def _shared_limit(self) -> float:
        """Where models run on a GPU that shares RAM, the pool is what that GPU may take."""
        is_used = any(self.listings.values()) or any(gpu.vendor == APPLE for gpu in self.gpus)
        if is_used and self.gpus and all(gpu.is_shared for gpu in self.gpus):
            return max(gpu.total or math.inf for gpu in self.gpus)
        return math.inf


def survey(listings: Mapping[str, Sequence[Device]]) -> Machine:
    """Blocks."""
    gpus = read_gpus()
    for devices in sorted(listings.values(), key=len, reverse=True):
        found = _identify(devices, gpus, ())
        for device in devices:
            if (index := found.get(device.name)) is None:
                gpus.append(_as_gpu(device))
            elif not gpus[index].total or gpus[index].vendor == APPLE:
                readings = {**gpus[index].readings, **_as_gpu(device).readings}
                gpus[index] = replace(gpus[index], readings=readings)
    return Machine(gpus, memory.levels(gpus), listings)


def _as_gpu(device: Device) -> Gpu:
    vendor = VENDORS.get(device.api, device.api.lower())
    number = int(device.name.removeprefix(device.api) or 0)
    is_shared = vendor == APPLE or (
        vendor != RPC and reading.is_built_into_a_cpu(device.description)
    )
    readings = {TOTAL: device.total, USED: max(device.total - device.free, 0)}
    return Gpu(vendor, number, device.description, "", readings, is_shared)


def _identify(
    devices: Sequence[Device], gpus: Sequence[Gpu], likely: Sequence[str]
) -> dict[str, int]:
    """Names and sizes decide before order does, as CUDA's own order puts the fastest first."""
    found: dict[str, int] = {}
    for device in devices:
        taken = {n for name, n in found.items() if name.startswith(device.api)}
        expected = likely[_as_gpu(device).number :][:1]
        options = [
            (
                device.description not in gpu.name,
                f"gpu{n}" not in expected,
                f"gpu{n}" not in likely,
                n,
            )
            for n, gpu in enumerate(gpus)
            if n not in taken and _may_be(_as_gpu(device), gpu)
        ]
        if options:
            found[device.name] = min(options)[-1]
    return found


def _may_be(seen: Gpu, known: Gpu) -> bool:
    if RPC in (seen.vendor, known.vendor):
        return seen.name == known.name  # Its server's address.
    if seen.vendor != known.vendor and {seen.vendor, known.vendor} <= set(VENDORS.values()):
        return False
    is_alike = math.isclose(seen.total, known.total, rel_tol=_ALIKE)
    return is_alike or not known.total or (seen.is_shared and known.is_shared)
