"""Apple silicon's GPU, through ioreg and sysctl."""

import re

from proxy.core.numbers import MIB, number
from proxy.machine.hardware.reading import BUSY, TOTAL, USED, Gpu, plausible_readings, run_tool
from proxy.machine.vendors import APPLE

_SMALL_MAC = 36 * 2**30


def read() -> list[Gpu]:
    """List the one GPU of a Mac with Apple silicon, or none on any other machine."""
    text = run_tool("ioreg", "-r", "-d", "1", "-w", "0", "-c", "IOAccelerator")
    name = re.search(r'"model" = "(Apple [^"]+)"', text)
    if not name:
        return []
    stats = dict(re.findall(r'"([^"]+)"=(\d+)', text))
    ram = number(run_tool("sysctl", "-n", "hw.memsize")) or 0
    # Metal keeps the rest for the system, unless the user has set a limit.
    default_share = 2 / 3 if ram < _SMALL_MAC else 3 / 4
    users_limit = number(run_tool("sysctl", "-n", "iogpu.wired_limit_mb"), MIB)
    raw = {
        TOTAL: users_limit or ram * default_share,
        USED: number(stats.get("In use system memory")),
        BUSY: number(stats.get("Device Utilization %")),
    }
    return [Gpu(APPLE, 0, name[1], "", plausible_readings(raw), is_shared=True)]
