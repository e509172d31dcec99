"""The server for a command that needs one: the one that is running, or else one of its own."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from time import sleep
from typing import Any, NamedTuple
from urllib.parse import quote

import click
from click.core import ParameterSource

from proxy.cli.client import Client, Refused, is_a_swapyard
from proxy.cli.options import source_of
from proxy.core.clock import monotonic

_TIME_TO_NOTICE_A_NEW_FILE = 3.0
_HUB_PREFIX = re.compile(r"^(https?://)?(hf|huggingface)\.co/")


class Server(NamedTuple):
    """A server that a command has reached."""

    client: Client
    is_own: bool
    """The command has started it, and it ends with the command."""

    def listed_name(self, model: str) -> str:
        """Find the name by which it knows a model: as typed, or without the hub's host.

        A running server is asked for a while, since the model may have been pulled a moment ago.
        """
        deadline = monotonic()
        if not self.is_own:
            deadline += _TIME_TO_NOTICE_A_NEW_FILE
        while True:
            for name in dict.fromkeys([model, _HUB_PREFIX.sub("", model)]):
                try:
                    self.client.call("GET", f"/v1/models/{quote(name, safe='')}")
                    return name
                except Refused as error:
                    refusal = error
            if refusal.code != "model_not_found" or monotonic() >= deadline:
                raise refusal
            sleep(0.2)

    def state(self) -> dict[str, Any]:
        """Get its state, or nothing if the key is good for chat alone."""
        with suppress(Refused):
            return dict(self.client.call("GET", "/api/state"))
        return {}


@contextmanager
def running_or_own_server(
    url: str, api_key: str | None, source_options: dict[str, Any]
) -> Iterator[Server]:
    """Reach a server, by the values of `server_options` and `config_options`."""
    client = Client(url, api_key)
    if not _needs_own_server(client, source_options):
        yield Server(client, is_own=False)
        return
    from proxy.cli.running import own_server  # It is slow to import.

    with own_server(source_of(**source_options), api_key) as (own_url, own_key):
        yield Server(Client(own_url, own_key), is_own=True)


def _needs_own_server(client: Client, source_options: dict[str, Any]) -> bool:
    """Whether no URL was given, and either a config was or no swapyard is at the default URL."""
    if click.get_current_context().get_parameter_source("url") is not ParameterSource.DEFAULT:
        return False
    return any(source_options.values()) or not is_a_swapyard(client)
