"""A config as typed: mappings, lists and text that remember where they stand."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from proxy.backends.commands.words import Verbatim

KeyPath = Sequence[str | int]
"""The keys and list indexes that lead from the top of a config to one setting."""

_INTEGER = re.compile(r"[-+]?\d{1,30}")
_HEXADECIMAL = re.compile(r"0x[0-9a-fA-F]{1,30}")
_FLOAT = re.compile(r"[-+]?(\.\d+|\d{1,30}(\.\d*)?)([eE][-+]?\d{1,2})?")
_BOOLEANS = {
    "true": True,
    "True": True,
    "TRUE": True,
    "false": False,
    "False": False,
    "FALSE": False,
}


class Place(NamedTuple):
    """A file, and a line in it. Line 0 stands for the whole file."""

    file: str
    line: int = 0

    def __str__(self) -> str:
        return f"{self.file}:{self.line}" if self.line else self.file


class Unquoted(str):
    """A scalar without quotes. It stays as typed until a setting asks for a number or boolean."""


class Table(dict[str, Any]):
    """A YAML mapping that knows where each of its keys was typed."""

    def __init__(self) -> None:
        self.places: dict[str, Place] = {}

    def put(self, key: str, value: Any, place: Place) -> None:
        self[key] = value
        self.places[key] = place


class Items(list[Any]):
    """A YAML list that knows where each of its items was typed."""

    def __init__(self) -> None:
        self.places: list[Place] = []

    def put(self, value: Any, place: Place) -> None:
        self.append(value)
        self.places.append(place)


def descend(root: Table, path: KeyPath) -> list[tuple[Any, Any]]:
    """Follow `path` as far as it exists, and give the (container, key) pair of each step."""
    steps: list[tuple[Any, Any]] = []
    node: Any = root
    for key in path:
        in_table = isinstance(node, Table) and key in node
        in_list = isinstance(node, Items) and key in range(len(node))
        if not (in_table or in_list):
            break
        steps.append((node, key))
        node = node[key]
    return steps


def as_tree(value: Any, place: Place) -> Any:
    """Turn plain data into a tree, as if all of it had been typed at `place`. A `Table` stays."""
    if isinstance(value, Table):
        return value
    if isinstance(value, dict):
        table = Table()
        for key, item in value.items():
            table.put(key, as_tree(item, place), place)
        return table
    if isinstance(value, list):
        items = Items()
        for item in value:
            items.put(as_tree(item, place), place)
        return items
    if isinstance(value, str):
        return value
    return Unquoted(value)


def without_macros(value: Any) -> Any:
    """Copy a part of a tree, in which whatever looks like a macro stays text."""
    if isinstance(value, Table):
        table = Table()
        for key, item in value.items():
            table.put(key, without_macros(item), value.places[key])
        return table
    if isinstance(value, Items):
        items = Items()
        for item, place in zip(value, value.places, strict=True):
            items.put(without_macros(item), place)
        return items
    if isinstance(value, str) and "${" in value:
        return Verbatim(value)
    return value


def plain_data(value: Any) -> Any:
    """Turn a tree into plain data for a free-form setting, reading scalars as YAML 1.2 does."""
    if isinstance(value, dict):
        return {str(key): plain_data(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain_data(item) for item in value]
    if not isinstance(value, Unquoted):
        return str(value) if isinstance(value, str) else value
    if _INTEGER.fullmatch(value):
        return int(value)
    if _HEXADECIMAL.fullmatch(value):
        return int(value, 16)
    if _FLOAT.fullmatch(value):
        return float(value)
    return _BOOLEANS.get(value, str(value))
