"""Ollama's API, on a listener of its own: a translation in front of the same gateway."""
