"""Counters and histograms as plain numbers, handed to prometheus-client when it collects.

Its own instruments take a lock for each update. One thread needs none, and a request makes seven.
"""

import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client import CollectorRegistry
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

Labels = str | tuple[object, ...]


def _label_values(labels: Labels) -> list[str]:
    """Turn the key of a series, which is one label or a tuple of them, into a list of strings."""
    if isinstance(labels, str):
        return [labels]
    return [str(label) for label in labels]


class _InstrumentCollector(Collector):
    """Stands for an instrument in the registry, which needs something that it can hash."""

    def __init__(self, instrument: "Counter | Histogram") -> None:
        self._instrument = instrument

    def collect(self) -> Iterator[Metric]:
        yield self._instrument.as_metric()


class Counter(defaultdict[Labels, float]):
    """A Prometheus counter, which is used as in `counter[label, ...] += 1`."""

    def __init__(
        self, name: str, description: str, labels: Sequence[str], registry: CollectorRegistry
    ) -> None:
        super().__init__(int)
        self._name = name
        self._description = description
        self._labels = labels
        registry.register(_InstrumentCollector(self))

    def as_metric(self) -> Metric:
        """Give every series in the form that prometheus-client collects."""
        family = CounterMetricFamily(self._name, self._description, labels=self._labels)
        for labels, count in self.items():
            family.add_metric(_label_values(labels), count)
        return family


class Distribution:
    """One series of a histogram: how many values fell into each bucket, and their sum."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        """Count a value in the first bucket whose bound it does not exceed."""
        self.counts[bisect_left(self._bounds, value)] += 1
        self.total += value

    def observe_all(self, values: list[float]) -> None:
        """Count many values faster than `observe` would. This sorts the list in place."""
        values.sort()
        counted = 0
        for index, bound in enumerate([*self._bounds, math.inf]):
            up_to_bound = bisect_right(values, bound)
            self.counts[index] += up_to_bound - counted
            counted = up_to_bound
            if counted == len(values):
                break
        self.total += sum(values)


class Histogram(defaultdict[Labels, Distribution]):
    """A Prometheus histogram, which is used as in `histogram[label, ...].observe(value)`."""

    def __init__(
        self,
        name: str,
        description: str,
        labels: Sequence[str],
        registry: CollectorRegistry,
        bounds: Sequence[float],
    ) -> None:
        super().__init__(lambda: Distribution(bounds))
        self._name = name
        self._description = description
        self._labels = labels
        self._bucket_names = [str(float(bound)) for bound in bounds] + ["+Inf"]
        registry.register(_InstrumentCollector(self))

    def as_metric(self) -> Metric:
        """Give every series in the form that prometheus-client collects."""
        family = HistogramMetricFamily(self._name, self._description, labels=self._labels)
        for labels, distribution in self.items():
            buckets = list(zip(self._bucket_names, accumulate(distribution.counts), strict=True))
            family.add_metric(_label_values(labels), buckets, distribution.total)
        return family
