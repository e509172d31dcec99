"""Telling a config of ours, even a faulty one, from another program's config.yaml. It blocks."""

import re
from pathlib import Path

from proxy.config import yaml_reader
from proxy.config.problems import ConfigError, Report
from proxy.config.tree import Table
from proxy.machine.files import text_of

_TELLING_KEYS = {"discover", "peers", "apiKeys", "healthCheckTimeout", "startPort", "globalTTL"}
_TELLING_MODEL_KEYS = {"cmd", "command", "proxy", "ttl", "aliases"}
_TELLING_TEXT = re.compile(rf"""\b(cmd|{"|".join(_TELLING_KEYS)})["']?\s*:""")


def is_a_config_of_ours(file: Path) -> bool:
    """Whether a file has keys that only ours would. One that cannot be read is taken for ours."""
    try:
        root = yaml_reader.parse(yaml_reader.read_text(file), str(file), Report(str(file)))
    except ConfigError:
        text = text_of(file).replace("\0", "")
        return not text or bool(_TELLING_TEXT.search(text))
    if root.keys() & _TELLING_KEYS or ("models" in root and not root["models"]):
        return True
    for entry in _entries_in(root.get("models")):
        if entry.keys() & _TELLING_MODEL_KEYS or "${PORT}" in str(entry):
            return True
    # The key `models` may be misspelt.
    commands = [entry.get("cmd") for section in root.values() for entry in _entries_in(section)]
    return any("${PORT}" in str(command) for command in commands)


def _entries_in(section: object) -> list[Table]:
    if not isinstance(section, Table):
        return []
    return [entry for entry in section.values() if isinstance(entry, Table)]
