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
    """The machine's gauges at one moment."""

    time: float
    cpu_percent: list[float]
    memory: dict[str, int]
    """These bytes go by the middle of their metrics' names, as in `swap_used`."""
    load: tuple[float, float, float]
    network: dict[str, tuple[int, int]]
    """Each interface has received and sent this many bytes."""
    gpus: list[Gpu]


class HostMonitor(Collector):
    """Samples the machine's CPU, memory, network and GPUs, and gives Prometheus the latest."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self.settings = Performance()
        self.memory: dict[str, memory.Level] = {}
        """This is how full RAM and each GPU were at the latest sample."""
        self.samples: deque[Sample] = deque(maxlen=_SAMPLES_KEPT)
        self._cpu_times = psutil.cpu_times(percpu=True)
        registry.register(self)

    def collect(self) -> list[Metric]:
        """Give the latest sample as metrics. prometheus-client calls this at each scrape."""
        if self.settings.disabled or not self.samples:
            return []
        last = self.samples[-1]
        return [
            _cpu_metric(last),
            *_memory_metrics(last),
            _load_metric(last),
            _network_metric(last),
            *_gpu_metrics(last.gpus),
        ]

    async def run(self) -> None:
        """Take samples at the configured interval, until cancelled."""
        while True:
            await asyncio.sleep(max(self.settings.every, _SHORTEST_INTERVAL))
            await self.sample()

    async def sample(self) -> None:
        """Take one sample in a thread, unless the config has turned sampling off."""
        if not self.settings.disabled:
            try:
                self.samples.append(await asyncio.to_thread(self._read_sample))
            except OSError as error:  # Sandboxes hide parts of /proc.
                log.debug("cannot read the host's gauges: %s", error)

    def _read_sample(self) -> Sample:
        """Read all of the machine's gauges, and update `memory` on the way. This blocks."""
        gpus = read_gpus()
        ram = psutil.virtual_memory()
        self.memory = memory.levels(gpus)
        amounts = {
            "memory_total": ram.total,
            "memory_used": ram.used,
            "memory_free": ram.free,
            "swap_total": 0,
            "swap_used": 0,
        }
        load = (0.0, 0.0, 0.0)
        with suppress(OSError, RuntimeError):  # On Windows these need counters that may be off.
            swap = psutil.swap_memory()
            amounts["swap_total"] = swap.total
            amounts["swap_used"] = swap.used
            load = psutil.getloadavg()
        network = {
            interface: (counters.bytes_recv, counters.bytes_sent)
            for interface, counters in psutil.net_io_counters(pernic=True).items()
        }
        return Sample(time.time(), self._read_cpu_percents(), amounts, load, network, gpus)

    def _read_cpu_percents(self) -> list[float]:
        """Tell how busy each core has been since the last call.

        psutil's own percentages are kept for each thread, and this runs in any thread of a pool.
        """
        earlier_times = self._cpu_times
        self._cpu_times = psutil.cpu_times(percpu=True)
        percents = []
        for earlier, later in zip(earlier_times, self._cpu_times, strict=False):
            spent = {
                mode: end - start
                for mode, start, end in zip(later._fields, earlier, later, strict=True)
            }
            percents.append(_busy_percent(spent))
        return percents


def _busy_percent(spent: dict[str, float]) -> float:
    """Tell how busy a core was, from the seconds that it spent in each mode."""
    idle = spent["idle"] + spent.get("iowait", 0)
    # Linux counts the time of guests in the user's time too.
    total = sum(seconds for mode, seconds in spent.items() if not mode.startswith("guest"))
    if total > 0:
        return 100 * (1 - idle / total)
    return 0


def _gauge(name: str, *labels: str) -> GaugeMetricFamily:
    """Make an empty gauge under llama-swap's prefix."""
    return GaugeMetricFamily(f"llamaswap_{name}", name.replace("_", " "), labels=labels)


def _cpu_metric(sample: Sample) -> Metric:
    family = _gauge("cpu_util_percent", "core")
    for core, percent in enumerate(sample.cpu_percent):
        family.add_metric([str(core)], percent)
    return family


def _memory_metrics(sample: Sample) -> Iterator[Metric]:
    for name, amount in sample.memory.items():
        family = _gauge(f"{name}_bytes")
        family.add_metric([], amount)
        yield family


def _load_metric(sample: Sample) -> Metric:
    family = _gauge("load_average", "interval")
    for interval, load in zip(("1m", "5m", "15m"), sample.load, strict=True):
        family.add_metric([interval], load)
    return family


def _network_metric(sample: Sample) -> Metric:
    labels = ["interface", "direction"]
    family = CounterMetricFamily("llamaswap_network_bytes", "network bytes", labels=labels)
    for interface, (received, sent) in sample.network.items():
        family.add_metric([interface, "recv"], received)
        family.add_metric([interface, "sent"], sent)
    return family


def _gpu_metrics(gpus: list[Gpu]) -> Iterator[Metric]:
    """Make a gauge of each reading that any GPU has, with a series for each GPU that has it."""
    names = {name for gpu in gpus for name in gpu.readings}
    for name in sorted(names):
        family = _gauge(f"gpu_{name}", "id", "name", "uuid")
        for index, gpu in enumerate(gpus):
            if name in gpu.readings:
                family.add_metric([str(index), gpu.name, gpu.uuid], gpu.readings[name])
        yield family
