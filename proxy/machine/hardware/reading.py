"""What every vendor's reader gives, and the helpers that they share."""

import json
import os
import re
import subprocess
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from proxy.core.clock import monotonic
from proxy.machine.system import ProcessTree, system

TOTAL, USED = "memory_total_bytes", "memory_used_bytes"
BUSY, POWER, FAN = "util_percent", "power_draw_watts", "fan_speed_percent"
HEAT, MEMORY_HEAT = "temperature_celsius", "vram_temperature_celsius"

_TOOL_TIMEOUT = 10.0
_MOST, _LONGEST_TEXT = 2**50, 2**20
_BUILT_INTO_A_CPU = re.compile(
    r"^Apple|Intel.*\b(U?HD|Iris)\b|(Intel\(R\)|Arc\(TM\)|Radeon(\(TM\))?|Vega \d+) Graphics"
    r"|Arc\(TM\) 1\d0[VT]|Radeon \d{3}M|Radeon \d{4}S Graphics|GB10|Orin|Thor|Tegra|Mali|Adreno"
    r"|llvmpipe"
)
_A_CARD_OF_INTELS = re.compile(r"\((BMG|DG[12])|\[0x(e2|56)")
"""A driver that has no name for it gives its chip, or its PCI id."""


@dataclass(frozen=True)
class Gpu:
    vendor: str
    number: int
    """As its vendor's own variables count."""
    name: str
    uuid: str
    readings: Mapping[str, float]
    """By the ending of their metric's name. What a card cannot tell is left out."""
    is_shared: bool = False
    """It has no memory of its own, and `total` is the most that it may take of RAM."""

    def __post_init__(self) -> None:
        """These become labels, whatever a tool has printed in their place."""
        for field, text in ("name", self.name), ("uuid", self.uuid):
            clean = "".join(filter(str.isprintable, str(text or "")[:200]))
            object.__setattr__(self, field, clean)

    @property
    def total(self) -> float:
        return self.readings.get(TOTAL, 0)

    @property
    def used(self) -> float:
        return self.readings.get(USED, 0)


def readings(found: Mapping[str, float | None]) -> dict[str, float]:
    """Less those that cannot be true, such as -1 or the largest number for "unknown"."""
    known = {name: n for name, n in found.items() if n is not None and 0 <= n < _MOST}
    if known.get(TOTAL, 0) >= 1 and USED in known:
        known["memory_util_percent"] = 100 * known[USED] / known[TOTAL]
    return known


def is_built_into_a_cpu(name: str) -> bool:
    """For where nothing but its name is told."""
    return bool(_BUILT_INTO_A_CPU.search(name)) and not _A_CARD_OF_INTELS.search(name)


def ask(tool: str, *arguments: str) -> str:
    """Empty if the tool is missing, fails, hangs or never stops talking."""
    if not (program := system.find_program(tool)):
        return ""
    with suppress(OSError), closing(ProcessTree([program, *arguments], os.environ)) as tree:
        text, deadline = b"", monotonic() + _TOOL_TIMEOUT
        while monotonic() < deadline and len(text) <= _LONGEST_TEXT:
            if (data := tree.read(patience=0.1)) == b"":
                with suppress(subprocess.TimeoutExpired):
                    return "" if tree.leader.wait(1) else text.decode(errors="replace")
            text += data or b""
        tree.kill()
        with suppress(subprocess.TimeoutExpired):  # A driver that hangs may not let it die.
            tree.leader.wait(1)
    return ""


def ask_for_json(tool: str, *arguments: str) -> dict[str, Any]:
    """These tools print their warnings around it."""
    text = ask(tool, *arguments)
    with suppress(ValueError, RecursionError):
        return dict(json.JSONDecoder().raw_decode(text, text.index("{"))[0])
    return {}
