"""What a running server has loaded, for the commands that otherwise read only a config."""

import os
from typing import Any

from proxy.cli.client import Client, Refused, Unreachable, is_a_swapyard
from proxy.cli.options import most_privileged_key, parse_address
from proxy.config import Config


def loaded_models(config: Config, listen: str) -> dict[str, dict[str, Any]] | None:
    """Give the state of each model that the server at `listen` or SWAPYARD_URL has loaded, by id.

    It is None if nothing is loaded, and empty if there is a server that will not tell.
    """
    clients = [Client.at(*parse_address(listen))]
    if url := os.environ.get("SWAPYARD_URL"):
        named = Client(url, None)
        if named.is_local:  # Another machine's server tells nothing of this one.
            clients.append(named)
    for client in filter(is_a_swapyard, clients):
        key = os.environ.get("SWAPYARD_API_KEY") or most_privileged_key(config)
        try:
            models = Client(client.url, key).call("GET", "/api/state", timeout=5)["models"]
        except (Refused, Unreachable):
            return {}
        return {model["id"]: model for model in models if model["state"] != "stopped"} or None
    return None
