"""Text for a config that swapyard writes itself."""

import json
from typing import Any

import yaml

from proxy.config.tree import Unquoted
from proxy.machine.system import command_lines, system

_TEXT_TAG = "tag:yaml.org,2002:str"
_RESOLVER = yaml.resolver.Resolver()


def quoted(*words: object) -> str:
    """Join words into a `cmd` in which they stay as they are, even if they look like macros."""
    return command_lines.join(list(map(str, words)), system.COMMAND_DIALECT)


def as_yaml(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, width=10_000)


def tree_as_yaml(tree: dict[str, Any]) -> str:
    """Write a tree so that it reads the same again: a scalar has quotes unless it had none."""
    return str(yaml.serialize(_node_for(tree), allow_unicode=True, width=10_000))


def _node_for(value: Any) -> yaml.Node:
    if isinstance(value, dict):
        pairs = [(_key_node(key), _node_for(item)) for key, item in value.items()]
        return yaml.MappingNode("tag:yaml.org,2002:map", pairs)
    if isinstance(value, list):
        items = list(map(_node_for, value))
        return yaml.SequenceNode("tag:yaml.org,2002:seq", items, flow_style=True)
    if isinstance(value, str) and not isinstance(value, Unquoted):
        return yaml.ScalarNode(_TEXT_TAG, value, style='"')
    text = str(value) if isinstance(value, str) else json.dumps(value)
    # With the tag that a reader would give it anyway, it is written with neither tag nor quotes.
    tag = _RESOLVER.resolve(yaml.ScalarNode, text, (True, False))  # type: ignore[no-untyped-call]
    return yaml.ScalarNode(tag, text)


def _key_node(key: str) -> yaml.Node:
    return yaml.ScalarNode(_TEXT_TAG, str(key))
