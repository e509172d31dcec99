"""Text for a config that swapyard writes itself."""

from typing import Any

import yaml

from proxy.machine.system import command_lines, system


def quoted(*words: object) -> str:
    """Join words into a `cmd` in which they stay as they are, even if they look like macros."""
    return command_lines.join(list(map(str, words)), system.COMMAND_DIALECT)


def as_yaml(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, width=10_000)
