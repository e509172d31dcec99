"""Bytes to and from an engine. Knows nothing of routes or models."""
