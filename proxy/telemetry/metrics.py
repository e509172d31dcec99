"""swapyard's own metrics. Every label value comes from the config or from this code."""

from collections.abc import Callable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from schedulers import ModelState

_SECONDS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 40, 80, 160, 320, 640)
_M = TypeVar("_M", Counter, Histogram)

disable_created_metrics()  # type: ignore[no-untyped-call]


class ModelReading(NamedTuple):
    model: str
    state: ModelState
    in_flight: int
    waiting: int


class Labelled(dict[str | tuple[object, ...], _M], Generic[_M]):
    """A metric's children by label values, since `labels()` costs more than counting does."""

    def __init__(self, metric: _M) -> None:
        self._metric: _M = metric

    def __missing__(self, labels: str | tuple[object, ...]) -> _M:
        values = labels if isinstance(labels, tuple) else (labels,)
        child = self[labels] = self._metric.labels(*values)
        return child


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        counter, histogram = self._counter, self._histogram
        self.requests = counter("requests", "Requests that ended.", "route", "status")
        self.decisions = counter("decisions", "What the scheduler did on arrival.", "decision")
        self.swaps = counter("swaps", "Swaps begun for this model.")
        self.evictions = counter("evictions", "Times that a model was taken down.", "reason")
        self.tokens = counter("tokens", "Tokens; prompt includes cached.", "kind")
        self.duration = histogram("request_duration_seconds", "From arrival to the last byte.")
        self.first_token = histogram(
            "time_to_first_token_seconds", "From arrival to the first byte of the answer's body."
        )
        self.queue_wait = histogram("queue_wait_seconds", "From arrival until an engine was free.")
        self.swap_phase = histogram("swap_phase_seconds", "The steps of a swap.", "phase")

    def watch_models(self, read: Callable[[], Iterable[ModelReading]]) -> None:
        self.registry.register(_ModelGauges(read))

    def _counter(self, name: str, text: str, *labels: str) -> Labelled[Counter]:
        labels = ("model", *labels)
        return Labelled(Counter(f"swapyard_{name}", text, labels, registry=self.registry))

    def _histogram(
        self, name: str, text: str, *labels: str, buckets: tuple[float, ...] = _SECONDS
    ) -> Labelled[Histogram]:
        labels = ("model", *labels)
        return Labelled(
            Histogram(f"swapyard_{name}", text, labels, registry=self.registry, buckets=buckets)
        )


class _ModelGauges(Collector):
    """Read when scraped, so they cost a request nothing and cannot drift."""

    def __init__(self, read: Callable[[], Iterable[ModelReading]]) -> None:
        self._read = read

    def collect(self) -> Iterator[GaugeMetricFamily]:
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
        yield from (in_flight, depth, states)
