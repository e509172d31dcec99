"""What `KEY=VALUE` means, in `swapyard set` and in a chat's `/set`."""

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import click

from proxy.config import ConfigError, yaml_reader
from proxy.config.model_schema import FoundModelSettings
from proxy.config.problems import Report
from proxy.config.tree import Unquoted
from proxy.core.errors import did_you_mean
from proxy.models.stores.ollama_options import OPTIONS_BY_FIELD, sampling_fields

_SHORT_KEYS = {"alias": "aliases", "num_ctx": "context", "system": "filters.systemPrompt"}
_TEXT_KEYS = ("filters.systemPrompt", "flags", "name", "description")
_DEFAULTS = "filters.setParams"
_ONE_WORD = re.compile(r"[\w.+-]+", re.ASCII)


class Assignment(NamedTuple):
    """The keys that lead to one setting of a model, and its new value. None takes it away."""

    path: list[str]
    value: Any


def parse_assignments(texts: Iterable[str]) -> list[Assignment]:
    """Read several. Where one key is given lists or flags more than once, they are joined."""
    values: dict[tuple[str, ...], Any] = {}
    for path, value in map(_parse_assignment, texts):
        earlier = values.get(tuple(path))
        if isinstance(earlier, list) and isinstance(value, list):
            value = [*earlier, *value]
        elif path == ["flags"] and earlier and value:
            value = f"{earlier} {value}"
        values[tuple(path)] = value
    return [Assignment(list(path), value) for path, value in values.items()]


def _parse_assignment(text: str) -> Assignment:
    """Read KEY=VALUE, where KEY is a model's key, a short one, or a parameter of sampling."""
    key, equals, value = text.partition("=")
    if not equals:
        raise click.ClickException(f'expected KEY=VALUE, such as context=65536, got "{text}"')
    if field := sampling_field(key):
        return Assignment([*_DEFAULTS.split("."), f"{field}?"], sampling_value(field, value))
    key = _SHORT_KEYS.get(key, key)
    path = key.split(".")
    known = FoundModelSettings.known_keys()
    if path[0] not in known:
        hint = did_you_mean(key, [*_SHORT_KEYS, *OPTIONS_BY_FIELD, *known])
        raise click.ClickException(f'there is no setting "{key}"{hint}')
    if not value:
        return Assignment(path, None)
    if key in _TEXT_KEYS:
        return Assignment(path, value)
    if value.startswith(("[", "{")):
        return Assignment(path, _as_yaml_reads(key, value))
    if key == "aliases":
        return Assignment(path, [alias.strip() for alias in value.split(",") if alias.strip()])
    if key == "env":
        return Assignment(path, [value])
    return Assignment(path, Unquoted(value) if _ONE_WORD.fullmatch(value) else value)


def short_key(dotted_key: str) -> str:
    """Give the shortest way to write a setting's key."""
    if dotted_key == _SHORT_KEYS["system"]:
        return "system"
    field = dotted_key.removeprefix(f"{_DEFAULTS}.").removesuffix("?")
    if dotted_key == f"{_DEFAULTS}.{field}?" and field in OPTIONS_BY_FIELD:
        return field
    return dotted_key


def sampling_field(name: str) -> str | None:
    """Give the field of a request that a parameter of sampling is, by our name or Ollama's."""
    for field, option in OPTIONS_BY_FIELD.items():
        if name in (field, option):
            return field
    return None


def sampling_value(field: str, text: str) -> Any:
    """Read the value for a parameter of sampling. An empty text gives None."""
    if not text:
        return None
    value: Any = text
    if field != "stop" or text.startswith("["):
        with suppress(ValueError, RecursionError):
            value = float(text) if "." in text and field != "stop" else json.loads(text)
    fields = sampling_fields({OPTIONS_BY_FIELD[field]: value})
    if field not in fields:
        raise click.ClickException(f'{field} cannot be "{text}"; with no value it is the default')
    return fields[field]


def _as_yaml_reads(key: str, text: str) -> Any:
    """Read a list or a mapping that is written on one line."""
    try:
        return yaml_reader.parse(f"value: {text}", key, Report(key))["value"]
    except ConfigError as error:
        raise click.ClickException(f"{key}: {error.problems[0].message}") from None
