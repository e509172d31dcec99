"""The machine's own gauges, under llama-swap's names so that existing dashboards keep drawing."""

import asyncio
import logging
from collections.abc import Iterator

import psutil
from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from proxy.config.schema import Performance
from proxy.hardware import memory
from proxy.hardware.gpus import read_gpus
from proxy.hardware.reading import Gpu

log = logging.getLogger("swapyard")

_SHORTEST_INTERVAL = 0.1


class HostMonitor(Collector):
    def __init__(self, registry: CollectorRegistry) -> None:
        self.settings = Performance()
        self.memory: dict[str, memory.Level] = {}
        self._families: list[Metric] = []
        self._cpu_times = psutil.cpu_times(percpu=True)
        registry.register(self)

    def collect(self) -> list[Metric]:
        return [] if self.settings.disabled else self._families

    async def run(self) -> None:
        while True:
            await asyncio.sleep(max(self.settings.every, _SHORTEST_INTERVAL))
            await self.sample()

    async def sample(self) -> None:
        if not self.settings.disabled:
            try:
                self._families = await asyncio.to_thread(self._read)
            except OSError as error:  # Sandboxes hide parts of /proc.
                log.debug("cannot read the host's gauges: %s", error)

    def _read(self) -> list[Metric]:
        gpus = read_gpus()
        self.memory = memory.levels(gpus)
        return [self._cpu(), *_memory(), _load(), _network(), *_gpus(gpus)]

    def _cpu(self) -> Metric:
        # psutil's own percentages are kept for each thread, and ours is any of a pool.
        family = _gauge("cpu_util_percent", "core")
        before, self._cpu_times = self._cpu_times, psutil.cpu_times(percpu=True)
        for core, (old, new) in enumerate(zip(before, self._cpu_times, strict=False)):
            spent = {name: b - a for name, a, b in zip(new._fields, old, new, strict=True)}
            idle = spent["idle"] + spent.get("iowait", 0)
            total = sum(time for name, time in spent.items() if not name.startswith("guest"))
            family.add_metric([str(core)], 100 * (1 - idle / total) if total > 0 else 0)
        return family


def _gauge(name: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"llamaswap_{name}", name.replace("_", " "), labels=labels)


def _memory() -> Iterator[Metric]:
    kinds = {
        "memory": (psutil.virtual_memory(), ["total", "used", "free"]),
        "swap": (psutil.swap_memory(), ["total", "used"]),
    }
    for kind, (reading, parts) in kinds.items():
        for part in parts:
            family = _gauge(f"{kind}_{part}_bytes")
            family.add_metric([], getattr(reading, part))
            yield family


def _load() -> Metric:
    family = _gauge("load_average", "interval")
    for interval, load in zip(("1m", "5m", "15m"), psutil.getloadavg(), strict=True):
        family.add_metric([interval], load)
    return family


def _network() -> Metric:
    labels = ["interface", "direction"]
    family = CounterMetricFamily("llamaswap_network_bytes", "network bytes", labels=labels)
    for interface, counters in psutil.net_io_counters(pernic=True).items():
        family.add_metric([interface, "recv"], counters.bytes_recv)
        family.add_metric([interface, "sent"], counters.bytes_sent)
    return family


def _gpus(gpus: list[Gpu]) -> Iterator[Metric]:
    for name in sorted({name for gpu in gpus for name in gpu.readings}):
        family = _gauge(f"gpu_{name}", "id", "name", "uuid")
        for index, gpu in enumerate(gpus):
            if name in gpu.readings:
                family.add_metric([str(index), gpu.name, gpu.uuid], gpu.readings[name])
        yield family
