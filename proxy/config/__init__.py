"""Turns the files that people typed into one checked, resolved `Config`. It opens no other file."""

from proxy.config.loader import ConfigSource, Files
from proxy.config.problems import ConfigError, Problem
from proxy.config.resolved import Config, ModelSpec

__all__ = ["Config", "ConfigError", "ConfigSource", "Files", "ModelSpec", "Problem"]
