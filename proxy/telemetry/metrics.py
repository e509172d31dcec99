"""swapyard's own metrics. Every label value comes from the config or from this code."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from proxy.telemetry.instruments import Counter, Histogram
from schedulers import ModelState
from schedulers.stop_reasons import StopReason

_SIZE_BUCKETS = tuple(2.0**power for power in range(12))
_SHORT_TIME_BUCKETS = (0.0001, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.5)
_TIME_BUCKETS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640)


class ModelReading(NamedTuple):
    """One model's state, and the counts of its requests, at the moment of a scrape."""

    model: str
    state: ModelState
    in_flight: int
    waiting: int


class Metrics:
    """Holds every counter and histogram. The first label of each is the model."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.before_scrape: list[Callable[[], None]] = []
        """These are called before each scrape, so that whoever counts in batches can catch up."""
        ProcessCollector(registry=self.registry)
        tasks = Gauge("swapyard_tasks", "Tasks in the event loop.", registry=self.registry)
        tasks.set_function(lambda: len(asyncio.all_tasks()))
        counter = self._counter
        histogram = self._histogram
        self.requests = counter("requests", "Requests that ended.", "route", "status")
        self.decisions = counter("decisions", "What the scheduler did on arrival.", "decision")
        self.swaps = counter("swaps", "Swaps begun for this model.")
        self.evictions = counter("evictions", "Times that a model was taken down.", "reason")
        self.tokens = counter("tokens", "Tokens; prompt includes cached.", "kind")
        self.key_requests = counter("key_requests", "Requests by the name of their key.", "key")
        self.key_tokens = counter("key_tokens", "Tokens by the name of their key.", "key", "kind")
        self.prompt_cache = counter(
            "prompt_cache", "Saves, restores, and whether they hit.", "event"
        )
        self.prompt_cache_tokens = counter(
            "prompt_cache_tokens", "Tokens restored, and reused by the next answer.", "kind"
        )
        self.guesses = counter("guesses", "Loads ahead of any request.")
        self.guess_hits = counter("guess_hits", "Guesses that a request then used.")
        self.guess_saved = counter("guess_saved_seconds", "Waiting that those spared.")
        self.sleep_failures = counter("sleep_failures", "Fallbacks to stop and start.", "step")
        self.engine_deaths = counter("engine_deaths", "Engines that ended by themselves.")
        self.batch_rejections = counter("batch_rejections", "Embedding requests refused.", "reason")
        self.batch_size = histogram(
            "batch_size", "Inputs in an embedding batch.", buckets=_SIZE_BUCKETS
        )
        self.batch_forming = histogram(
            "batch_forming_seconds",
            "How long a batch's oldest input waited.",
            buckets=_SHORT_TIME_BUCKETS,
        )
        self.batch_engine = histogram("batch_engine_seconds", "How long its engine took.")
        self.duration = histogram("request_duration_seconds", "From arrival to the last byte.")
        self.first_token = histogram(
            "time_to_first_token_seconds", "From arrival to the first byte of the answer's body."
        )
        self.queue_wait = histogram("queue_wait_seconds", "From arrival until an engine was free.")
        self.swap_phase = histogram("swap_phase_seconds", "The steps of a swap.", "phase")

    async def exposition(self) -> bytes:
        """Give all metrics in Prometheus's text format.

        They are read on the loop, where they change, and rendered in a thread, as that is slow.
        """
        for catch_up in self.before_scrape:
            catch_up()
        families = list(self.registry.collect())
        return await asyncio.to_thread(generate_latest, _Snapshot(families))

    def expect(self, models: Iterable[str]) -> None:
        """Begin each model's series of crashes and failed starts at 0.

        Prometheus sees no increase in a series that begins at 1.
        """
        for model in models:
            for reason in (StopReason.CRASH, StopReason.FAILED_START):
                self.evictions[model, reason] += 0

    def watch_models(self, read: Callable[[], Iterable[ModelReading]]) -> None:
        """Add gauges of each model's state and requests, for which each scrape calls `read`."""
        self.registry.register(_ModelGauges(read))

    def _counter(self, name: str, description: str, *labels: str) -> Counter:
        """Register a counter whose labels are the model and then `labels`."""
        return Counter(f"swapyard_{name}", description, ("model", *labels), self.registry)

    def _histogram(
        self, name: str, description: str, *labels: str, buckets: tuple[float, ...] = _TIME_BUCKETS
    ) -> Histogram:
        """Register a histogram whose labels are the model and then `labels`."""
        return Histogram(
            f"swapyard_{name}", description, ("model", *labels), self.registry, buckets
        )


@dataclass
class _Snapshot(Collector):
    """Metrics that have been collected already, so that another thread can render them."""

    families: list[Metric]

    def collect(self) -> list[Metric]:
        return self.families


class _ModelGauges(Collector):
    """Reads each model's gauges when scraped, so they cost a request nothing and cannot drift."""

    def __init__(self, read: Callable[[], Iterable[ModelReading]]) -> None:
        self._read = read

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Give the gauges of running requests, of waiting requests, and of the models' states."""
        in_flight = GaugeMetricFamily("swapyard_in_flight", "Requests running.", labels=["model"])
        depth = GaugeMetricFamily("swapyard_queue_depth", "Requests waiting.", labels=["model"])
        states = GaugeMetricFamily(
            "swapyard_model_state", "1 for the state that a model is in.", labels=["model", "state"]
        )
        for reading in self._read():
            in_flight.add_metric([reading.model], reading.in_flight)
            depth.add_metric([reading.model], reading.waiting)
            for state in ModelState:
                states.add_metric([reading.model, state], state is reading.state)
        yield in_flight
        yield depth
        yield states
