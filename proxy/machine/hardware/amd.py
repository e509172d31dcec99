"""AMD's GPUs, through the amdgpu driver's files or else rocm-smi."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from proxy.core.numbers import number
from proxy.machine.files import text_of
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import TOTAL, USED, Gpu, ask_for_json, readings
from proxy.machine.vendors import AMD

CLASSES, NODES = Path("/sys/class"), Path("/dev/dri")
_SMALLEST_CARD = 2**30
_SHOW = ["--showproductname", "--showuniqueid", "--showuse", "--showtemp", "--showpower"]

Pair = tuple[float | None, float | None]
"""Total and used."""


def read() -> list[Gpu]:
    # A container sees every card's files, though it can open only some.
    cards = [
        node
        for node in CLASSES.glob("drm/renderD*")
        if (node / "device/mem_info_vram_total").exists() and (NODES / node.name).exists()
    ]
    if cards:
        order = _rocm_order()
        cards.sort(key=lambda node: (order.get(node.name, math.inf), node.name))
        return [_from_files(index, node / "device") for index, node in enumerate(cards)]
    answer = ask_for_json("rocm-smi", *_SHOW, "--showmeminfo", "all", "--json")
    found = (fields for name, fields in answer.items() if re.fullmatch(r"card\d+", name))
    return [_from_json(index, fields) for index, fields in enumerate(found)]


def _rocm_order() -> dict[str, int]:
    """HIP counts GPUs in the order of the compute driver's nodes."""
    order = {}
    for file in CLASSES.glob("kfd/kfd/topology/nodes/*/properties"):
        if minor := re.search(r"^drm_render_minor (\d+)", text_of(file), re.MULTILINE):
            order[f"renderD{minor[1]}"] = int(file.parent.name)
    return order


def _from_files(index: int, device: Path) -> Gpu:
    def value(pattern: str, unit: float = 1) -> float | None:
        values = (number(text_of(file), unit) for file in device.glob(pattern))
        return next((found for found in values if found is not None), None)

    is_apu, found = False, {}
    if text_of(device / "power/runtime_status") != "suspended":  # Its sensors would wake it.
        with suppress(OSError, IndexError):
            is_apu = (device / "gpu_metrics").read_bytes()[2] > 1  # Format 1 is that of cards.
        power = (value(f"hwmon/*/power1_{kind}", 1e-6) for kind in ("average", "input"))
        found = {
            reading.BUSY: value("gpu_busy_percent"),
            reading.HEAT: value("hwmon/*/temp1_input", 1e-3),
            reading.MEMORY_HEAT: value("hwmon/*/temp3_input", 1e-3),
            reading.FAN: value("hwmon/*/pwm1", 100 / 255),
            reading.POWER: next(filter(None, power), None),
        }
    own, borrowed = (
        (value(f"mem_info_{kind}_total"), value(f"mem_info_{kind}_used"))
        for kind in ("vram", "gtt")
    )
    name, uuid = text_of(device / "product_name"), text_of(device / "unique_id")
    return _gpu(index, name, uuid, found, own, borrowed, is_apu=is_apu)


def _from_json(index: int, card: Mapping[str, Any]) -> Gpu:
    fields = {name.lower(): value for name, value in card.items()}  # Releases differ in case.
    power = next((value for name, value in fields.items() if "package power" in name), None)
    found = {
        reading.BUSY: number(fields.get("gpu use (%)")),
        reading.HEAT: number(fields.get("temperature (sensor edge) (c)")),
        reading.MEMORY_HEAT: number(fields.get("temperature (sensor memory) (c)")),
        reading.POWER: number(power),
    }
    own, borrowed = (
        (
            number(fields.get(f"{kind} total memory (b)")),
            number(fields.get(f"{kind} total used memory (b)")),
        )
        for kind in ("vram", "gtt")
    )
    name, uuid = fields.get("card series", ""), fields.get("unique id", "").removeprefix("0x")
    is_apu = reading.is_built_into_a_cpu(name)
    return _gpu(index, name, uuid.replace("N/A", ""), found, own, borrowed, is_apu=is_apu)


def _gpu(
    index: int,
    name: str,
    uuid: str,
    found: Mapping[str, float | None],
    own: Pair,
    borrowed: Pair,
    *,
    is_apu: bool,
) -> Gpu:
    """An APU whose firmware has set most of the memory aside for it is as good as a card."""
    total, used = own
    is_small = total is not None and total <= _SMALLEST_CARD
    if is_shared := is_small or (is_apu and (borrowed[0] or 0) > (total or 0)):
        total, used = ((a or 0) + (b or 0) for a, b in zip(own, borrowed, strict=True))
    found = readings({**found, TOTAL: total, USED: used})
    return Gpu(AMD, index, name or "AMD GPU", uuid and f"GPU-{uuid}", found, is_shared)
