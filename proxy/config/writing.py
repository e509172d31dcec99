"""Text for a config that swapyard writes itself."""

import shlex
from typing import Any

import yaml


def quoted(*words: object) -> str:
    """Words for a `cmd` that stay as they are, even if they look like macros."""
    return shlex.join(map(str, words)).replace("${", "$''{")


def as_yaml(settings: dict[str, Any]) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, width=10_000)
