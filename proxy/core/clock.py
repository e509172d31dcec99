"""The clock for durations and for the order of arrivals."""

import time

monotonic = time.perf_counter
"""This stands in for `time.monotonic`, which has 16 ms steps on Windows before Python 3.13."""
