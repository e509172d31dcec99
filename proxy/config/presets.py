"""The settings for people who write none: `swapyard init` puts them into a file."""

from collections.abc import Mapping
from typing import Any

from proxy.config.loader import GeneratedConfig
from proxy.config.resolved import HEARTBEAT
from proxy.config.writing import as_yaml

STORES = ["huggingface", "lmstudio", "ollama"]
TIMES = f"""\
healthCheckTimeout: 10m # How long a model may take to load.
heartbeat: {HEARTBEAT}s # Keep a stream alive while it waits.
globalTTL: 1h # Unload a model after so long without a request.
"""
ROUTING = """\
routing:
  scheduler:
    use: adaptive # Learns when a swap is worth putting off.
  router:
    use: budget # Keeps as many models loaded as fit. "swapyard plan" shows which do.
    # settings:
    #   budget: {devices: {gpu0: 24GiB, ram: 48GiB}, pinned: []}
"""


def for_found_models(name: str, discover: Mapping[str, Any]) -> GeneratedConfig:
    """Make a config of these presets that serves the models which `discover` finds."""
    return GeneratedConfig(name, TIMES + ROUTING + as_yaml({"discover": dict(discover)}))
