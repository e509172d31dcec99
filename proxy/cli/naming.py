"""From a part of a model's name, as a person types it, to the whole name."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from urllib.parse import quote

import click

from proxy.cli.client import Client, Refused

Names = Mapping[str, str]
"""This maps each name, an alias too, to the id of its model."""

_HUB_PREFIX = re.compile(r"^(https?://)?(hf|huggingface)\.co/")
_SEPARATORS = re.compile(r"[-_: ]")
_WHOLE_TAG = re.compile(r"(?<![a-z\d])[it]?q\d_\w+$")
_MOST_LISTED = 20


def match_name(typed: str, names: Names) -> str | None:
    """Find the name that `typed` is, or is a part of, in any case. It is None if there is none.

    A part that several models share ends the command.
    """
    if typed in names:
        return typed
    wanted = _HUB_PREFIX.sub("", typed).casefold()
    if not _bare(wanted):
        return None
    tests: list[Callable[[str], bool]] = [
        lambda name: name in (typed.casefold(), wanted, wanted.removesuffix(":latest")),
        lambda name: wanted in name,
        lambda name: _bare(wanted) in _bare(name),  # So llama3.2:3b finds Llama-3.2-3B.
    ]
    if tag := _WHOLE_TAG.search(
        wanted
    ):  # Q6_K is a quantisation of its own, and no part of Q6_K_L.
        names = {name: names[name] for name in names if name.casefold().endswith(tag[0])}
    for test in tests:
        matches = [name for name in names if test(name.casefold())]
        models = sorted({names[name] for name in matches})
        if len(models) > 1:
            raise _ambiguous(typed, models)
        if matches:
            # An alias may have settings of its own, so it stands only if the id does not match.
            return models[0] if models[0] in matches else matches[0]
    return None


def _bare(name: str) -> str:
    return _SEPARATORS.sub("", name)


def _ambiguous(typed: str, models: list[str]) -> click.ClickException:
    lines = [f"  {model}" for model in models[:_MOST_LISTED]]
    if len(models) > _MOST_LISTED:
        lines.append(f"  and {len(models) - _MOST_LISTED} more")
    return click.ClickException("\n".join([f'"{typed}" is part of several names:', *lines]))


def names_at(client: Client) -> Names:
    """List the names that a server shows to this key."""
    names: dict[str, str] = {}
    for entry in client.call("GET", "/v1/models")["data"]:
        meta = entry["meta"]["llamaswap"]
        model = meta.get("modelID", entry["id"])
        names |= dict.fromkeys([entry["id"], *meta.get("aliases", ())], model)
    with suppress(Refused):  # Only an admin key sees the unlisted ones.
        for model in client.call("GET", "/api/state")["models"]:
            names |= dict.fromkeys([model["id"], *model["aliases"]], model["id"])
    return names


def whole_name(client: Client, typed: str) -> str:
    """Complete a name by a server's models. One that matches none is left for it to refuse."""
    try:
        client.call("GET", f"/v1/models/{quote(typed, safe='')}")
    except Refused as refusal:
        if refusal.code == "model_not_found":
            return match_name(typed, names_at(client)) or typed
    return typed
