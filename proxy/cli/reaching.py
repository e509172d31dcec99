"""The server for a command that needs one: the one that is running, or else one of its own."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import sleep
from typing import Any, NamedTuple
from urllib.parse import quote

import click
from click.core import ParameterSource

from proxy.cli.client import Client, Refused, Unreachable, is_a_swapyard
from proxy.cli.naming import whole_name
from proxy.cli.options import source_of
from proxy.core.clock import monotonic

_TIME_TO_NOTICE_A_NEW_FILE = 3.0


class Server(NamedTuple):
    """A server that a command has reached."""

    client: Client
    is_own: bool
    """The command has started it, and it ends with the command."""

    def listed_name(self, typed: str) -> str:
        """Find the whole name by which it knows a model. Raises `Refused` if there is none."""
        self._rescan(typed)
        name = whole_name(self.client, typed)
        self.model_entry(name)
        return name

    def _rescan(self, typed: str) -> None:
        """Have it notice a model that was pulled, or a setting that was saved, a moment ago."""
        try:
            self.client.call("POST", "/api/rescan", timeout=_TIME_TO_NOTICE_A_NEW_FILE)
        except (Refused, Unreachable):
            deadline = monotonic() + _TIME_TO_NOTICE_A_NEW_FILE
            while monotonic() < deadline and not self._knows(typed):
                sleep(0.2)

    def _knows(self, typed: str) -> bool:
        try:
            self.model_entry(whole_name(self.client, typed))
        except Refused as refusal:
            return refusal.code != "model_not_found"
        return True

    def model_entry(self, name: str) -> dict[str, Any]:
        return dict(self.client.call("GET", f"/v1/models/{quote(name, safe='')}"))

    def must_load(self, name: str) -> bool:
        """Whether a request for this name would wait for a load. A peer's loads are not known."""
        entry = self.model_entry(name)
        is_a_peers = entry["meta"]["llamaswap"].get("type") == "peer"
        return entry["status"]["value"] != "loaded" and not is_a_peers

    def serves_what_is_pulled_here(self) -> bool:
        with suppress(Refused):
            return self.client.is_local and self.client.call("GET", "/api/catalog")["can_pull"]
        return False

    def state(self) -> dict[str, Any]:
        """Get its state, or nothing if the key is good for chat alone."""
        with suppress(Refused):
            return dict(self.client.call("GET", "/api/state"))
        return {}


@contextmanager
def running_or_own_server(
    url: str, api_key: str | None, source_options: dict[str, Any], *, may_be_empty: bool = False
) -> Iterator[Server]:
    """Reach a server, by the values of `server_options` and `config_options`."""
    client = Client(url, api_key)
    if not needs_own_server(client, source_options):
        yield Server(client, is_own=False)
        return
    from proxy.cli.running import own_server  # It is slow to import.

    source = source_of(**source_options)
    with own_server(source, api_key, may_be_empty=may_be_empty) as (own_url, own_key):
        yield Server(Client(own_url, own_key), is_own=True)


def needs_own_server(client: Client, source_options: dict[str, Any]) -> bool:
    """Whether no URL was given, and either a config was or no swapyard is at the default URL."""
    if click.get_current_context().get_parameter_source("url") is not ParameterSource.DEFAULT:
        return False
    return any(source_options.values()) or not is_a_swapyard(client)
