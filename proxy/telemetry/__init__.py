"""Metrics and logs: what operators get to see."""
