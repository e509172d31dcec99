"""Ollama's API, which is always translated."""
