"""The clock for durations and for the order of arrivals."""

import time

monotonic = time.perf_counter
"""On Windows before Python 3.13, `time.monotonic` moves only every 16 ms."""
