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
    abilities = Abilities(
        context=written.context or None,
        inputs=list(written.inputs) or None,
        outputs=list(written.outputs) or None,
    )
    if "tools" in written.model_fields_set:
        abilities |= Abilities(tools=written.tools)
    if "reranker" in written.model_fields_set:
        abilities |= Abilities(reranker=written.reranker)
    return abilities


def read(spec: ModelSpec) -> Abilities:
    """Have the model's backend tell its abilities from its command and files. This blocks."""
    return spec.backend.abilities(_FilesOnDisk(spec))


class _FilesOnDisk:
    """Reads the files that one model's command names, for a backend, which does no I/O itself."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec

    def abilities_in(self, name: str | None) -> Abilities:
        """Tell what a GGUF file's header, or the config.json in a model's folder, says."""
        path = self._find(name)
        if path is None:
            return Abilities()
        if path.is_dir():
            return _abilities_in_folder(path)
        return _abilities_in_gguf(path)

    def text_of(self, name: str) -> str:
        """Read a small text file. One that cannot be read counts as empty."""
        path = self._find(name)
        return text_of(path) if path else ""

    def _find(self, name: str | None) -> Path | None:
        """Find a regular file or a folder on this machine. A pipe or device could block a read."""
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
        inputs=list(summary.senses) or None,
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
    context = positive_count(settings.get("max_position_embeddings"))
    if "vision_config" in settings:
        return Abilities(context=context, inputs=["image"])
    return Abilities(context=context)
