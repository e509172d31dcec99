"""Every vendor's GPUs in one list. A GPU's place in it is its number, as in `gpu0`."""

import logging

from proxy.machine.hardware import amd, apple, intel, nvidia, vulkan
from proxy.machine.hardware.reading import Gpu

log = logging.getLogger("swapyard")


def read_gpus() -> list[Gpu]:
    """Read all the GPUs. A vendor whose tool prints something unexpected is left out."""
    gpus = []
    for vendor in nvidia, amd, intel, apple:
        try:
            gpus += vendor.read()
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            log.debug("%s got an answer that it does not know: %r", vendor.__name__, error)
    return gpus


def best_gpu() -> Gpu | None:
    """Find the GPU that models should run on: the largest card, or else an integrated one.

    Vulkan is asked too, as no vendor's tool may know of it.
    """
    gpus = read_gpus()
    if all(gpu.is_shared for gpu in gpus):
        gpus += vulkan.read()
    return min(gpus, key=lambda gpu: (gpu.is_shared, -gpu.total), default=None)
