"""What a model's settings, command and files tell of its abilities before any load."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from proxy.backends import Abilities
from proxy.config import ModelSpec
from proxy.core.numbers import positive_count
from proxy.machine.files import text_of
from proxy.models.index import summary_if_any


def as_written(spec: ModelSpec) -> Abilities:
    """Give what the user wrote under the model's `capabilities`."""
    written = spec.settings.capabilities
    return Abilities(
        context=written.context or None,
        inputs=[*written.inputs] or None,
        outputs=[*written.outputs] or None,
        tools=written.tools if "tools" in written.model_fields_set else None,
        reranker=written.reranker if "reranker" in written.model_fields_set else None,
    )


def read(spec: ModelSpec) -> Abilities:
    """Have the model's backend judge by its command and its files. This blocks."""
    return spec.backend.abilities(_FilesOnDisk(spec))


class _FilesOnDisk:
    """The `ModelFiles` of one model."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec

    def abilities_in(self, name: str | None) -> Abilities:
        path = self._find(name)
        if path is None:
            return Abilities()
        if path.is_dir():
            return _abilities_in_folder(path)
        return _abilities_in_gguf(path)

    def text_of(self, name: str) -> str:
        path = self._find(name)
        return text_of(path) if path else ""

    def _find(self, name: str | None) -> Path | None:
        """Find a file or a folder on this machine. A pipe or a device could keep us waiting."""
        if not name or self._spec.settings.ray:
            return None
        with suppress(OSError, ValueError):
            if found := self._spec.command.host_path(name):
                path = Path(found)
                if path.is_file() or path.is_dir():
                    return path
        return None


def _abilities_in_gguf(file: Path) -> Abilities:
    summary = summary_if_any(file)
    found = Abilities(
        context=positive_count(summary.context),
        inputs=[*summary.senses] or None,
        embeds=summary.embeds,
    )
    if summary.template:
        found |= Abilities(tools=summary.template.tools, thinks=summary.template.thinks)
    return found


def _abilities_in_folder(folder: Path) -> Abilities:
    """Read the config.json of a model in Hugging Face's layout."""
    settings: dict[str, Any] = {}
    with suppress(ValueError, TypeError, RecursionError):
        settings = dict(json.loads(text_of(folder / "config.json")))
        settings |= settings.get("text_config") or {}
    return Abilities(
        context=positive_count(settings.get("max_position_embeddings")),
        inputs=["image"] if "vision_config" in settings else None,
    )
