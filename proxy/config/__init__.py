"""From files that people typed to one checked, resolved `Config`."""

from proxy.config.loader import Files, Source, load, load_text
from proxy.config.problems import ConfigError, Problem
from proxy.config.resolved import Config, ModelSpec

__all__ = ["Config", "ConfigError", "Files", "ModelSpec", "Problem", "Source", "load", "load_text"]
