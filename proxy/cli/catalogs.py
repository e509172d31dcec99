"""The models that `show`, `set` and `rm` act on: the running server's, or else this folder's."""

import math
from contextlib import suppress
from typing import Any, Protocol
from urllib.parse import quote

import click

from proxy.app.loading import load_for_a_plan
from proxy.cli.client import Client, Refused
from proxy.cli.naming import Names, match_name
from proxy.cli.options import source_of
from proxy.cli.plan import planner_for
from proxy.cli.reaching import needs_own_server
from proxy.config import Config, ConfigError, ConfigSource
from proxy.config.findings import Skipped, why_skipped
from proxy.config.problems import fatal, no_such_model
from proxy.config.tree import Place
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.memory.catalog import Catalog, Json
from proxy.memory.planner import Planner
from proxy.memory.sizer import refine_estimates
from proxy.models.capabilities import from_files
from proxy.models.index import index
from proxy.models.removal import CannotRemove, may_pass_on, plan_removal, remove_unfinished
from proxy.models.stores.folders import UNFINISHED_TAG


class Models(Protocol):
    """Its methods raise `ClickException`, or `ConfigError` for a config that cannot be used."""

    is_on_this_machine: bool

    def rescan(self) -> None:
        """Take up the files and the saved settings as they are now."""

    def listing(self) -> Json: ...

    def details(self, model: str) -> Json: ...

    def remove(self, model: str) -> int:
        """Delete a model, and give the bytes that this has freed."""


def models_for(url: str, api_key: str | None, source_options: dict[str, Any]) -> Models:
    """Reach the models, by the values of `server_options` and `config_options`."""
    client = Client(url, api_key)
    if needs_own_server(client, source_options):
        return LocalModels(source_of(**source_options))
    models = _ServerModels(client)
    with suppress(ConfigError):  # It goes on serving what it has.
        models.rescan()
    return models


def id_of(typed: str, models: Models, *, to_delete: bool = False) -> str:
    """Find the model whose name is or holds `typed`, or else end the command."""
    listing = models.listing()
    names = _names_in(listing)
    if to_delete:
        names = {name: names[name] for name in names if not may_pass_on(name, names[name])}
    reason = why_skipped(typed, [Skipped(**entry) for entry in listing["skipped"]])
    if reason and typed not in names:
        raise click.ClickException(reason)
    if name := match_name(typed, names):
        return names[name]
    raise click.ClickException(no_such_model(typed, names))


def _names_in(listing: Json) -> Names:
    models = listing["models"]
    return {name: model["name"] for model in models for name in (model["name"], *model["aliases"])}


class LocalModels:
    """The models of a config, as a server that started now would have them."""

    is_on_this_machine = True
    config: Config
    planner: Planner

    def __init__(self, source: ConfigSource, listen: str = "8080") -> None:
        self._source = source
        self._listen = listen
        self.rescan()

    def rescan(self) -> None:
        with DryRunner(Freshness.NEW_DEVICES) as dry_runner:
            self.config = load_for_a_plan(self._source, dry_runner, patience=math.inf)
        self.planner = planner_for(self.config, self._listen)
        refine_estimates(self.planner)
        abilities = {
            model: from_files.read(spec) | from_files.as_written(spec)
            for model, spec in self.config.models.items()
        }
        index().save()
        self._catalog = Catalog(self.config, self.planner, abilities)

    def listing(self) -> Json:
        return self._catalog.listing()

    def details(self, model: str) -> Json:
        return self._catalog.details(model)

    def remove(self, model: str) -> int:
        try:
            if model.endswith(UNFINISHED_TAG):
                return remove_unfinished(model)
            removal = plan_removal(self.config.models[model], self.config)
            removal.carry_out()
        except CannotRemove as reason:
            raise click.ClickException(f'"{model}" is not deleted: {reason}') from None
        return removal.size


class _ServerModels:
    def __init__(self, client: Client) -> None:
        self._client = client
        self.is_on_this_machine = client.is_local

    def rescan(self) -> None:
        try:
            self._client.call("POST", "/api/rescan")
        except Refused as refusal:
            if refusal.code == "invalid_config":
                raise fatal(Place(self._client.url), refusal.message) from None
            raise

    def listing(self) -> Json:
        return dict(self._client.call("GET", "/api/catalog"))

    def details(self, model: str) -> Json:
        return dict(self._client.call("GET", f"/api/catalog/{quote(model, safe='')}"))

    def remove(self, model: str) -> int:
        return int(self._client.call("DELETE", f"/api/catalog/{quote(model, safe='')}")["freed"])
