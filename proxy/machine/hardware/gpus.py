"""Every vendor's GPUs in one list. A GPU's place in it is its number, as in `gpu0`."""

import logging

from proxy.machine.hardware import amd, apple, intel, nvidia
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
