"""Intel's GPUs, through xpu-smi."""

from collections.abc import Mapping
from typing import Any

from proxy.core.numbers import MIB, number
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import TOTAL, USED, Gpu, ask_for_json, readings
from proxy.machine.vendors import INTEL

_STATS = {
    "XPUM_STATS_MEMORY_USED": (USED, MIB),
    "XPUM_STATS_GPU_UTILIZATION": (reading.BUSY, 1),
    "XPUM_STATS_POWER": (reading.POWER, 1),
    "XPUM_STATS_GPU_CORE_TEMPERATURE": (reading.HEAT, 1),
    "XPUM_STATS_MEMORY_TEMPERATURE": (reading.MEMORY_HEAT, 1),
}


def read() -> list[Gpu]:
    listed = ask_for_json("xpu-smi", "discovery", "-j").get("device_list", [])
    return [_gpu(card) for card in listed if card.get("device_function_type") != "virtual"]


def _gpu(card: Mapping[str, Any]) -> Gpu:
    which = "-d", str(card["device_id"]), "-j"
    card = {**card, **ask_for_json("xpu-smi", "discovery", *which)}
    total, free = (number(card.get(f"memory_{kind}_size_byte")) for kind in ("physical", "free"))
    found = {TOTAL: total, USED: total - free if total and free is not None else None}
    for stat in ask_for_json("xpu-smi", "stats", *which).get("device_level", []):
        if stat.get("metrics_type") in _STATS:
            kind, unit = _STATS[stat["metrics_type"]]
            found[kind] = number(stat.get("value"), unit)
    name, uuid = card.get("device_name", ""), card.get("uuid", "")
    # A card that it has no name for is "Intel(R) Graphics [0x...]" too.
    is_shared = reading.is_built_into_a_cpu(name) and card.get("pci_bdf_address") == "0000:00:02.0"
    return Gpu(INTEL, int(card["device_id"]), name, uuid, readings(found), is_shared)
