"""Every vendor's GPUs in one list. A GPU's place in it is its number, as in `gpu0`."""

import logging
from collections.abc import Iterator

from proxy.machine.hardware import amd, apple, intel, nvidia
from proxy.machine.hardware.reading import Gpu

log = logging.getLogger("swapyard")


def read_gpus() -> list[Gpu]:
    return list(_each())


def _each() -> Iterator[Gpu]:
    for vendor in nvidia, amd, intel, apple:
        try:
            yield from vendor.read()
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            log.debug("%s got an answer that it does not know: %r", vendor.__name__, error)
