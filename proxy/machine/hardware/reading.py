"""What every vendor's reader gives, and the helpers that they share."""

import json
import os
import subprocess
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from proxy.core.clock import monotonic
from proxy.machine.system import ProcessTree, system

# These are the keys of `Gpu.readings`. Each is the ending of its metric's name.
TOTAL = "memory_total_bytes"
USED = "memory_used_bytes"
BUSY = "util_percent"
POWER = "power_draw_watts"
FAN = "fan_speed_percent"
TEMPERATURE = "temperature_celsius"
MEMORY_TEMPERATURE = "vram_temperature_celsius"

_TOOL_TIMEOUT = 10.0
_LONGEST_OUTPUT = 2**20
_LONGEST_LABEL = 200
_IMPLAUSIBLY_LARGE = 2**50


@dataclass(frozen=True)
class Gpu:
    """One GPU, as it was when it was read."""

    vendor: str
    number: int
    """This is its number in its vendor's own variables, such as `CUDA_VISIBLE_DEVICES`."""
    name: str
    uuid: str
    readings: Mapping[str, float]
    """Its figures, under keys such as `TOTAL`. What a card cannot tell is left out."""
    is_shared: bool = False
    """Whether it has no memory of its own. Then `total` is the most that it may take of RAM."""
    borrowable: float = 0
    """An APU that has memory set aside for it, like a card, may take so much RAM besides."""

    def __post_init__(self) -> None:
        """Make the name and the UUID fit for metric labels, whatever a tool has printed."""
        for field, text in ("name", self.name), ("uuid", self.uuid):
            clean = "".join(filter(str.isprintable, str(text or "")[:_LONGEST_LABEL]))
            object.__setattr__(self, field, clean)

    @property
    def total(self) -> float:
        return self.readings.get(TOTAL, 0)

    @property
    def used(self) -> float:
        return self.readings.get(USED, 0)


def plausible_readings(raw: Mapping[str, float | None]) -> dict[str, float]:
    """Keep the readings that can be true, and add the percentage of memory that is in use.

    For "unknown", tools give such values as -1 or the largest number.
    """
    known = {
        name: value
        for name, value in raw.items()
        if value is not None and 0 <= value < _IMPLAUSIBLY_LARGE
    }
    if known.get(TOTAL, 0) >= 1 and USED in known:
        known["memory_util_percent"] = 100 * known[USED] / known[TOTAL]
    return known


def run_tool(tool: str, *arguments: str) -> str:
    """Run a vendor's tool and give its output.

    That is empty if the tool is missing, fails, hangs or never stops printing.
    """
    program = system.find_program(tool)
    if not program:
        return ""
    with suppress(OSError), closing(ProcessTree([program, *arguments], os.environ)) as tree:
        output = b""
        deadline = monotonic() + _TOOL_TIMEOUT
        while monotonic() < deadline and len(output) <= _LONGEST_OUTPUT:
            data = tree.read(patience=0.1)
            if data:
                output += data
            elif data == b"":
                with suppress(subprocess.TimeoutExpired):
                    exit_code = tree.leader.wait(1)
                    return "" if exit_code else output.decode(errors="replace")
        tree.kill()
        with suppress(subprocess.TimeoutExpired):  # A driver that hangs may not let it die.
            tree.leader.wait(1)
    return ""


def run_tool_for_json(tool: str, *arguments: str) -> dict[str, Any]:
    """Run a vendor's tool and give the JSON object that it prints, or else an empty one.

    These tools print their warnings around the object.
    """
    text = run_tool(tool, *arguments)
    with suppress(ValueError, RecursionError):
        document, _ = json.JSONDecoder().raw_decode(text, text.index("{"))
        return dict(document)
    return {}
