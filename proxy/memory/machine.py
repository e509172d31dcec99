"""This machine's devices: those that vendors' tools report, and those that only engines see."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from proxy.backends.gpus import RPC, VENDORS, Device
from proxy.backends.llama_cpp import DEFAULT_FIT_MARGIN
from proxy.machine.hardware import memory
from proxy.machine.hardware.gpus import best_gpu, read_gpus
from proxy.machine.hardware.memory import RAM, Level
from proxy.machine.hardware.reading import TOTAL, USED, Gpu
from proxy.machine.vendors import APPLE, NVIDIA

_SIZE_TOLERANCE = 0.15
"""An engine and a vendor's tool may differ by this share on the size of one GPU."""


@dataclass(frozen=True)
class Machine:
    """The RAM and the GPUs that were found when the config was loaded."""

    gpus: Sequence[Gpu] = ()
    """A GPU's index here gives our name for it, as in `gpu0`."""
    levels: Mapping[str, Level] = field(default_factory=dict)
    """The used and total bytes of `ram`, and of each GPU whose own memory has a known size."""
    listings: Mapping[str, Sequence[Device]] = field(default_factory=dict)
    """For each model whose engine is known to be llama.cpp, the devices that it can use."""
    idle_gpu: Gpu | None = None
    """This is the machine's best GPU, if llama.cpp is in use and no build of it sees that."""

    def usable(self, device: str, others_hold: float = 0) -> float:
        """Give the bytes of a device that models may use, beside other programs and a margin."""
        if device == RAM:
            return max(min(self.usable_ram(others_hold), self.shared_gpu_limit), 1)
        total = self.levels[device].total
        margin = min(DEFAULT_FIT_MARGIN, total / 4)
        return max(min(0.95 * total, total - others_hold - margin), 1)

    def usable_ram(self, others_hold: float = 0) -> float:
        """Give the bytes of RAM that models may use, with the CPU and any GPU that shares it."""
        total = self.levels[RAM].total
        return min(0.9 * total, 0.98 * total - others_hold)

    @property
    def shared_gpu_limit(self) -> float:
        """The most RAM that a GPU may take, if models run on GPUs that all share RAM."""
        has_apples_gpu = any(gpu.vendor == APPLE for gpu in self.gpus)
        models_use_a_gpu = any(self.listings.values()) or has_apples_gpu
        if models_use_a_gpu and self.gpus and all(gpu.is_shared for gpu in self.gpus):
            return max(gpu.total or math.inf for gpu in self.gpus)
        return math.inf

    def gpus_used_by(self, model: str) -> list[str]:
        """List the GPUs that a listed engine takes by itself: its cards, or else the others."""
        names = list(dict.fromkeys(self.identify(self.listings[model]).values()))
        cards = [name for name in names if (gpu := self.gpu(name)) and not gpu.is_shared]
        return cards or names

    def gpu(self, device: str) -> Gpu | None:
        """Find the GPU that has a name such as `gpu0`."""
        for index, gpu in enumerate(self.gpus):
            if device == f"gpu{index}":
                return gpu
        return None

    def is_rpc(self, device: str) -> bool:
        """Whether a device is the GPU of an RPC server, which may be on another machine."""
        gpu = self.gpu(device)
        return gpu is not None and gpu.vendor == RPC

    def tells_what_a_process_holds(self, device: str) -> bool:
        """Whether a device's driver does. Only NVIDIA's is asked, which also gives each a UUID."""
        gpu = self.gpu(device)
        return gpu is not None and gpu.vendor == NVIDIA and bool(gpu.uuid)

    def identify(self, devices: Sequence[Device], likely: Sequence[str] = ()) -> dict[str, str]:
        """Map an engine's names for its devices to ours, as in `{"CUDA0": "gpu1"}`.

        `likely` has the GPUs that the engine is expected to see, in the order of its own numbers.
        """
        indexes = _match_devices(devices, self.gpus, likely)
        return {name: f"gpu{index}" for name, index in indexes.items()}


def survey(listings: Mapping[str, Sequence[Device]]) -> Machine:
    """Read the machine's devices, and add what only the engines' `listings` show. It blocks."""
    gpus = read_gpus()
    distinct_listings = dict.fromkeys(map(tuple, listings.values()))
    for devices in sorted(distinct_listings, key=len, reverse=True):
        indexes = _match_devices(devices, gpus, ())
        for device in devices:
            if device.name in indexes:
                index = indexes[device.name]
                gpus[index] = _as_the_engine_sees_it(gpus[index], device)
            else:
                gpus.append(_as_gpu(device))
    levels = memory.levels(gpus)
    if any(distinct_listings) and all(gpu.is_shared for gpu in gpus):
        # Memory that the firmware sets aside for the GPU is missing from the system's RAM.
        pool = max(levels[RAM].total, *(gpu.total for gpu in gpus))
        levels[RAM] = Level(levels[RAM].used, pool)
    idle_gpu = None
    if listings:
        idle_gpu = gpu_missing_from([device for devices in distinct_listings for device in devices])
    return Machine(gpus, levels, listings, idle_gpu)


def gpu_missing_from(devices: Sequence[Device]) -> Gpu | None:
    """Find the machine's best GPU, unless an engine's devices have one as good. It blocks."""
    if any(not device.shares_ram for device in devices):
        return None
    best = best_gpu()
    if devices and best and (best.is_shared or best.borrowable):
        return None
    return best


def _as_gpu(device: Device) -> Gpu:
    """Describe a device that an engine has listed as a vendor's tool would."""
    vendor = VENDORS.get(device.api, device.api.lower())
    number = int(device.name.removeprefix(device.api) or 0)
    readings = {TOTAL: device.total, USED: max(device.total - device.free, 0)}
    return Gpu(vendor, number, device.description, "", readings, device.shares_ram)


def _as_the_engine_sees_it(known: Gpu, device: Device) -> Gpu:
    """Correct what a vendor's tool has told of a GPU by an engine's listing of it."""
    listed = _as_gpu(device)
    readings = {**known.readings, **listed.readings}
    if known.borrowable and listed.total > known.total * (1 + _SIZE_TOLERANCE):
        # The engine takes an APU's own memory and what it may borrow as one pool.
        return replace(known, readings=readings, is_shared=True)
    if not known.total or known.vendor == APPLE:
        return replace(known, readings=readings)
    return known


def _match_devices(
    devices: Sequence[Device], gpus: Sequence[Gpu], likely: Sequence[str]
) -> dict[str, int]:
    """Find the index in `gpus` of each of an engine's devices, by the engine's name for it.

    Names and sizes decide before order does, as CUDA's own order puts the fastest GPU first.
    """
    indexes: dict[str, int] = {}
    has_no_namesake = {
        device: not any(device.description in gpu.name for gpu in gpus) for device in devices
    }
    for device in sorted(devices, key=has_no_namesake.__getitem__):
        listed = _as_gpu(device)
        # An engine may list one GPU once for each API, such as CUDA and Vulkan.
        taken = {index for name, index in indexes.items() if name.startswith(device.api)}
        expected = likely[listed.number] if listed.number < len(likely) else None
        mismatches = {}
        for index, gpu in enumerate(gpus):
            if index not in taken and _may_be_the_same(listed, gpu):
                has_another_name = device.description not in gpu.name
                our_name = f"gpu{index}"
                mismatches[index] = (has_another_name, our_name != expected, our_name not in likely)
        if mismatches:
            indexes[device.name] = min(mismatches, key=mismatches.__getitem__)
    return {device.name: indexes[device.name] for device in devices if device.name in indexes}


def _may_be_the_same(listed: Gpu, known: Gpu) -> bool:
    """Whether a GPU that an engine has listed could be one that is known already."""
    if RPC in (listed.vendor, known.vendor):
        return listed.name == known.name  # An RPC device's name is its server's address.
    vendors_are_known = {listed.vendor, known.vendor} <= set(VENDORS.values())
    if vendors_are_known and listed.vendor != known.vendor:
        return False
    if listed.is_shared and (known.is_shared or known.borrowable):
        return True
    if listed.is_shared and listed.name not in known.name:
        return False  # An integrated GPU may by chance be as large as the card beside it.
    return not known.total or math.isclose(listed.total, known.total, rel_tol=_SIZE_TOLERANCE)
