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


def _values(labels: Labels) -> list[str]:
    return [labels] if isinstance(labels, str) else list(map(str, labels))


class _Collecting(Collector):
    def __init__(self, instrument: "Counter | Histogram") -> None:
        self._instrument = instrument

    def collect(self) -> Iterator[Metric]:
        yield self._instrument.family()


class Counter(defaultdict[Labels, float]):
    """`counter[label, ...] += 1`"""

    def __init__(
        self, name: str, text: str, labels: Sequence[str], registry: CollectorRegistry
    ) -> None:
        super().__init__(int)
        self._name, self._text, self._labels = name, text, labels
        registry.register(_Collecting(self))

    def family(self) -> Metric:
        family = CounterMetricFamily(self._name, self._text, labels=self._labels)
        for labels, count in self.items():
            family.add_metric(_values(labels), count)
        return family


class Distribution:
    def __init__(self, bounds: Sequence[float]) -> None:
        self._bounds = bounds
        self.counts = [0] * (len(bounds) + 1)
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self._bounds, value)] += 1
        self.total += value

    def observe_all(self, values: list[float]) -> None:
        values.sort()
        below = 0
        for index, bound in enumerate([*self._bounds, math.inf]):
            within = bisect_right(values, bound)
            self.counts[index] += within - below
            if (below := within) == len(values):
                break
        self.total += sum(values)


class Histogram(defaultdict[Labels, Distribution]):
    """`histogram[label, ...].observe(value)`"""

    def __init__(
        self,
        name: str,
        text: str,
        labels: Sequence[str],
        registry: CollectorRegistry,
        bounds: Sequence[float],
    ) -> None:
        super().__init__(lambda: Distribution(bounds))
        self._name, self._text, self._labels = name, text, labels
        self._bounds = [*(str(float(bound)) for bound in bounds), "+Inf"]
        registry.register(_Collecting(self))

    def family(self) -> Metric:
        family = HistogramMetricFamily(self._name, self._text, labels=self._labels)
        for labels, seen in self.items():
            buckets = list(zip(self._bounds, accumulate(seen.counts), strict=True))
            family.add_metric(_values(labels), buckets, seen.total)
        return family
