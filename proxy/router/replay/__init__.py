"""Recorded traffic, run through the real schedulers and swappers in simulated time."""
