"""Apple silicon's GPU, through ioreg and sysctl."""

import re

from proxy.core.numbers import MIB, number
from proxy.machine.hardware.reading import BUSY, TOTAL, USED, Gpu, ask, readings
from proxy.machine.vendors import APPLE

_SMALL_MAC = 36 * 2**30


def read() -> list[Gpu]:
    text = ask("ioreg", "-r", "-d", "1", "-w", "0", "-c", "IOAccelerator")
    if not (name := re.search(r'"model" = "(Apple [^"]+)"', text)):
        return []
    stats = dict(re.findall(r'"([^"]+)"=(\d+)', text))
    ram = number(ask("sysctl", "-n", "hw.memsize")) or 0
    # Metal keeps the rest for the system, unless the user has set a limit.
    allowed = ram * (2 / 3 if ram < _SMALL_MAC else 3 / 4)
    found = {
        TOTAL: number(ask("sysctl", "-n", "iogpu.wired_limit_mb"), MIB) or allowed,
        USED: number(stats.get("In use system memory")),
        BUSY: number(stats.get("Device Utilization %")),
    }
    return [Gpu(APPLE, 0, name[1], "", readings(found), is_shared=True)]
