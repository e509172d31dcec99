"""The machine's own gauges, under llama-swap's names so that existing dashboards keep drawing."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import psutil
from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from proxy.config.schema import Performance
from proxy.machine.hardware import memory
from proxy.machine.hardware.gpus import read_gpus
from proxy.machine.hardware.reading import Gpu

log = logging.getLogger("swapyard")

_SHORTEST_INTERVAL = 0.1
_SAMPLES_KEPT = 720


class Sample(NamedTuple):
    time: float
    cpu_percent: list[float]
    memory: dict[str, int]
    """By the middle of their metrics' names, as in `swap_used`."""
    load: tuple[float, float, float]
    network: dict[str, tuple[int, int]]
    """Bytes received and sent, by interface."""
    gpus: list[Gpu]


class HostMonitor(Collector):
    def __init__(self, registry: CollectorRegistry) -> None:
        self.settings = Performance()
        self.memory: dict[str, memory.Level] = {}
        self.samples: deque[Sample] = deque(maxlen=_SAMPLES_KEPT)
        self._cpu_times = psutil.cpu_times(percpu=True)
        registry.register(self)

    def collect(self) -> list[Metric]:
        if self.settings.disabled or not self.samples:
            return []
        last = self.samples[-1]
        return [_cpu(last), *_memory(last), _load(last), _network(last), *_gpus(last.gpus)]

    async def run(self) -> None:
        while True:
            await asyncio.sleep(max(self.settings.every, _SHORTEST_INTERVAL))
            await self.sample()

    async def sample(self) -> None:
        if not self.settings.disabled:
            try:
                self.samples.append(await asyncio.to_thread(self._read))
            except OSError as error:  # Sandboxes hide parts of /proc.
                log.debug("cannot read the host's gauges: %s", error)

    def _read(self) -> Sample:
        gpus, ram, load = read_gpus(), psutil.virtual_memory(), (0.0, 0.0, 0.0)
        self.memory = memory.levels(gpus)
        amounts = {f"memory_{part}": getattr(ram, part) for part in ("total", "used", "free")}
        amounts |= {"swap_total": 0, "swap_used": 0}
        with suppress(OSError, RuntimeError):  # On Windows these need counters that may be off.
            swap = psutil.swap_memory()
            amounts |= {"swap_total": swap.total, "swap_used": swap.used}
            load = psutil.getloadavg()
        counters = psutil.net_io_counters(pernic=True).items()
        network = {name: (its.bytes_recv, its.bytes_sent) for name, its in counters}
        return Sample(time.time(), [*self._busy()], amounts, load, network, gpus)

    def _busy(self) -> Iterator[float]:
        # psutil's own percentages are kept for each thread, and ours is any of a pool.
        before, self._cpu_times = self._cpu_times, psutil.cpu_times(percpu=True)
        for old, new in zip(before, self._cpu_times, strict=False):
            spent = {name: b - a for name, a, b in zip(new._fields, old, new, strict=True)}
            idle = spent["idle"] + spent.get("iowait", 0)
            total = sum(time for name, time in spent.items() if not name.startswith("guest"))
            yield 100 * (1 - idle / total) if total > 0 else 0


def _gauge(name: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(f"llamaswap_{name}", name.replace("_", " "), labels=labels)


def _cpu(sample: Sample) -> Metric:
    family = _gauge("cpu_util_percent", "core")
    for core, percent in enumerate(sample.cpu_percent):
        family.add_metric([str(core)], percent)
    return family


def _memory(sample: Sample) -> Iterator[Metric]:
    for name, amount in sample.memory.items():
        family = _gauge(f"{name}_bytes")
        family.add_metric([], amount)
        yield family


def _load(sample: Sample) -> Metric:
    family = _gauge("load_average", "interval")
    for interval, load in zip(("1m", "5m", "15m"), sample.load, strict=True):
        family.add_metric([interval], load)
    return family


def _network(sample: Sample) -> Metric:
    labels = ["interface", "direction"]
    family = CounterMetricFamily("llamaswap_network_bytes", "network bytes", labels=labels)
    for interface, (received, sent) in sample.network.items():
        family.add_metric([interface, "recv"], received)
        family.add_metric([interface, "sent"], sent)
    return family


def _gpus(gpus: list[Gpu]) -> Iterator[Metric]:
    for name in sorted({name for gpu in gpus for name in gpu.readings}):
        family = _gauge(f"gpu_{name}", "id", "name", "uuid")
        for index, gpu in enumerate(gpus):
            if name in gpu.readings:
                family.add_metric([str(index), gpu.name, gpu.uuid], gpu.readings[name])
        yield family
