"""Intel's GPUs, through xpu-smi."""

from collections.abc import Mapping
from typing import Any

from proxy.core.numbers import MIB, number
from proxy.machine.hardware import reading
from proxy.machine.hardware.reading import TOTAL, USED, Gpu, plausible_readings, run_tool_for_json
from proxy.machine.vendors import INTEL, is_built_into_a_cpu

_STATS = {
    "XPUM_STATS_MEMORY_USED": (USED, MIB),
    "XPUM_STATS_GPU_UTILIZATION": (reading.BUSY, 1),
    "XPUM_STATS_POWER": (reading.POWER, 1),
    "XPUM_STATS_GPU_CORE_TEMPERATURE": (reading.TEMPERATURE, 1),
    "XPUM_STATS_MEMORY_TEMPERATURE": (reading.MEMORY_TEMPERATURE, 1),
}
"""For each of xpu-smi's statistics, this has our name for it and its unit."""
_INTEGRATED_GPU_ADDRESS = "0000:00:02.0"


def read() -> list[Gpu]:
    """List Intel's GPUs, without the virtual functions into which one may be divided."""
    listed = run_tool_for_json("xpu-smi", "discovery", "-j").get("device_list", [])
    return [_read_card(card) for card in listed if card.get("device_function_type") != "virtual"]


def _read_card(listed: Mapping[str, Any]) -> Gpu:
    """Ask xpu-smi for the details and the statistics of a card that it has listed."""
    card_flags = ("-d", str(listed["device_id"]), "-j")
    card = {**listed, **run_tool_for_json("xpu-smi", "discovery", *card_flags)}
    total = number(card.get("memory_physical_size_byte"))
    free = number(card.get("memory_free_size_byte"))
    raw = {TOTAL: total, USED: None}
    if total and free is not None:
        raw[USED] = total - free
    for stat in run_tool_for_json("xpu-smi", "stats", *card_flags).get("device_level", []):
        if stat.get("metrics_type") in _STATS:
            key, unit = _STATS[stat["metrics_type"]]
            raw[key] = number(stat.get("value"), unit)
    name = card.get("device_name", "")
    uuid = card.get("uuid", "")
    # The name is not enough, as a card that xpu-smi does not know is "Intel(R) Graphics [0x...]".
    is_at_the_cpu = card.get("pci_bdf_address") == _INTEGRATED_GPU_ADDRESS
    is_shared = is_built_into_a_cpu(name) and is_at_the_cpu
    return Gpu(INTEL, int(card["device_id"]), name, uuid, plausible_readings(raw), is_shared)
