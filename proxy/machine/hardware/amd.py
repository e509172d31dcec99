"""AMD's GPUs, through the amdgpu driver's files or else rocm-smi."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from proxy.core.numbers import number
from proxy.machine.files import text_of
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import TOTAL, USED, Gpu, plausible_readings, run_tool_for_json
from proxy.machine.vendors import AMD, is_built_into_a_cpu

CLASSES = Path("/sys/class")
NODES = Path("/dev/dri")
_SMALLEST_CARD = 2**30
"""A GPU with no more memory of its own than this is taken to share RAM."""
_SHOW = ["--showproductname", "--showuniqueid", "--showuse", "--showtemp", "--showpower"]


class _Pool(NamedTuple):
    """The bytes of a GPU's own memory (VRAM), or of the RAM that it may borrow (GTT)."""

    total: float | None
    used: float | None


def read() -> list[Gpu]:
    """List AMD's GPUs, in the order in which HIP counts them."""
    # A container sees every card's files, though it can open only some.
    cards = [
        node
        for node in CLASSES.glob("drm/renderD*")
        if (node / "device/mem_info_vram_total").exists() and (NODES / node.name).exists()
    ]
    if cards:
        order = _rocm_order()
        cards.sort(key=lambda node: (order.get(node.name, math.inf), node.name))
        return [_from_driver_files(index, node / "device") for index, node in enumerate(cards)]
    report = run_tool_for_json("rocm-smi", *_SHOW, "--showmeminfo", "all", "--json")
    entries = [fields for name, fields in report.items() if re.fullmatch(r"card\d+", name)]
    return [_from_rocm_smi(index, fields) for index, fields in enumerate(entries)]


def _rocm_order() -> dict[str, int]:
    """Map each render node's name to its number in the compute driver, by which HIP counts."""
    order = {}
    for file in CLASSES.glob("kfd/kfd/topology/nodes/*/properties"):
        if minor := re.search(r"^drm_render_minor (\d+)", text_of(file), re.MULTILINE):
            order[f"renderD{minor[1]}"] = int(file.parent.name)
    return order


def _from_driver_files(index: int, device: Path) -> Gpu:
    """Read one GPU from its folder in sysfs."""

    def value(pattern: str, unit: float = 1) -> float | None:
        """Give the first number in the files that match `pattern`."""
        for file in device.glob(pattern):
            if (found := number(text_of(file), unit)) is not None:
                return found
        return None

    is_apu = False
    sensors = {}
    if text_of(device / "power/runtime_status") != "suspended":  # Its sensors would wake it.
        with suppress(OSError, IndexError):
            metrics_format = (device / "gpu_metrics").read_bytes()[2]
            is_apu = metrics_format > 1  # Format 1 is that of cards.
        watts = value("hwmon/*/power1_average", 1e-6) or value("hwmon/*/power1_input", 1e-6)
        sensors = {
            reading.BUSY: value("gpu_busy_percent"),
            reading.TEMPERATURE: value("hwmon/*/temp1_input", 1e-3),
            reading.MEMORY_TEMPERATURE: value("hwmon/*/temp3_input", 1e-3),
            reading.FAN: value("hwmon/*/pwm1", 100 / 255),
            reading.POWER: watts or None,
        }
    own = _Pool(value("mem_info_vram_total"), value("mem_info_vram_used"))
    borrowed = _Pool(value("mem_info_gtt_total"), value("mem_info_gtt_used"))
    name = text_of(device / "product_name")
    unique_id = text_of(device / "unique_id")
    return _make_gpu(index, name, unique_id, sensors, own, borrowed, is_apu=is_apu)


def _from_rocm_smi(index: int, card: Mapping[str, Any]) -> Gpu:
    """Read one GPU from its entry in rocm-smi's JSON."""
    fields = {name.lower(): value for name, value in card.items()}  # Releases differ in case.

    def pool(kind: str) -> _Pool:
        total = number(fields.get(f"{kind} total memory (b)"))
        used = number(fields.get(f"{kind} total used memory (b)"))
        return _Pool(total, used)

    power = next((value for name, value in fields.items() if "package power" in name), None)
    sensors = {
        reading.BUSY: number(fields.get("gpu use (%)")),
        reading.TEMPERATURE: number(fields.get("temperature (sensor edge) (c)")),
        reading.MEMORY_TEMPERATURE: number(fields.get("temperature (sensor memory) (c)")),
        reading.POWER: number(power),
    }
    name = fields.get("card series", "")
    unique_id = fields.get("unique id", "").removeprefix("0x").replace("N/A", "")
    is_apu = is_built_into_a_cpu(name)
    return _make_gpu(index, name, unique_id, sensors, pool("vram"), pool("gtt"), is_apu=is_apu)


def _make_gpu(
    index: int,
    name: str,
    unique_id: str,
    sensors: Mapping[str, float | None],
    own: _Pool,
    borrowed: _Pool,
    *,
    is_apu: bool,
) -> Gpu:
    """Put a GPU's figures together. For one that shares RAM, what it may borrow counts too.

    An APU whose firmware has set most of the memory aside for it is as good as a card.
    """
    is_small = own.total is not None and own.total <= _SMALLEST_CARD
    mostly_borrows = is_apu and (borrowed.total or 0) > (own.total or 0)
    is_shared = is_small or mostly_borrows
    total, used = own
    if is_shared:
        total = (own.total or 0) + (borrowed.total or 0)
        used = (own.used or 0) + (borrowed.used or 0)
    readings = plausible_readings({**sensors, TOTAL: total, USED: used})
    uuid = f"GPU-{unique_id}" if unique_id else ""
    borrowable: float = 0
    if is_apu and not is_shared:
        borrowable = borrowed.total or 0
    return Gpu(AMD, index, name or "AMD GPU", uuid, readings, is_shared, borrowable)
