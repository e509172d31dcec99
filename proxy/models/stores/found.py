"""A model that was found, and whether a file can be used as one."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from proxy.core.clock import monotonic
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.index import index
from proxy.models.summary import Summary

# A file's type, its architecture or a word in its name can show that it only goes with a model.
_COMPANIONS = {
    "adapter": "an adapter",
    "imatrix": "an importance matrix",
    "controlvector": "a control vector",
    **dict.fromkeys(["mmproj", "clip"], "a projector"),
    **dict.fromkeys(["eagle3", "dflash", "dspark", "gemma4-assistant", "mtp"], "a draft head"),
}
_ARCHITECTURES_OF_OTHER_ENGINES = (
    *("flux", "sd1", "sdxl", "sd3", "aura", "hidream", "cosmos", "ltxv", "hyvid", "wan"),
    *("lumina2", "qwen_image", "whisper"),
)


@dataclass(frozen=True)
class FoundModel:
    """A model in a folder or a store, before it has been given its names."""

    key: str
    """This stays the same for the model, whatever other models come or go."""
    names: Sequence[str]
    """The first of these that is free becomes its id."""
    aliases: Sequence[str]
    """It gets all of these that are free."""
    file: Path
    size: int
    summary: Summary
    projector: Path | None = None
    name_in_its_folder: str = ""
    """Only a model in a plain folder has this, and its prompt cache goes by it."""
    repository_alias: str = ""
    """This is its repository's name, which passes to a more usual quantisation as for -hf."""
    adapters: Sequence[Path] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """These are values for the fields that a request leaves out."""
    system_prompt: str = ""
    context: int = 0
    """Its Modelfile asks for a context of this size."""
    caveat: str = ""
    """This tells the user how the model will differ here from in the program that stored it."""


class Unusable(Exception):
    """A file is not offered as a model, for the reason in the message."""


class Inspector:
    """Judges files by their headers during one search.

    It reads past vocabularies for only `patience` seconds in all. What it leaves unread is read
    later, in the background.
    """

    def __init__(self, patience: float) -> None:
        self._seconds_left = patience
        self._index = index()

    def inspect_file(self, file: Path, *, thorough: bool = False) -> Summary:
        """Summarise a file. Raises `Unusable` unless it is GGUF, and whole as far as is known."""
        began = monotonic()
        try:
            summary = self._index.summary_of(
                file, thorough=thorough, thorough_if_new=self._seconds_left > 0
            )
            size = file.stat().st_size
        except FileNotFoundError:
            if os.path.islink(file):
                raise Unusable(f"{file.name} is a link to nothing") from None
            raise Unusable(f"{file.name} is missing") from None
        except OSError as error:
            raise Unusable(f"it cannot be read: {error.strerror}") from None
        self._seconds_left -= monotonic() - began
        if size < (summary.least_size or 0) or os.path.exists(f"{file}.aria2"):
            raise Unusable("its download is unfinished")
        if summary == Summary():
            raise Unusable("it is no GGUF file")
        return summary

    def inspect_model(self, file: Path) -> tuple[Summary, int]:
        """Give a model's summary, and the size of all its parts.

        Raises `Unusable` unless it is a model for llama.cpp.
        """
        marker = filenames.companion_marker(file.name)
        summary = self.inspect_file(file, thorough=bool(marker))
        if summary.embeds and summary.is_partial:  # Its tensors say whether it ranks.
            summary = self.inspect_file(file, thorough=True)
        # Whole models are named after an importance matrix too, or hold their own draft head.
        if summary.has_first_layer and marker != "mmproj" and not file.name.startswith(marker):
            marker = ""
        for sign in (summary.kind, summary.architecture, marker):
            if sign in _COMPANIONS:
                raise Unusable(f"it is {_COMPANIONS[sign]}, and no model")
        if not summary.architecture:
            raise Unusable("it is no language model (no architecture)")
        if summary.architecture in _ARCHITECTURES_OF_OTHER_ENGINES:
            raise Unusable(f"it is no language model ({summary.architecture})")
        first, *others = parts_of(file)
        for part in others:
            self.inspect_file(part)
        return summary, sum(map(size_of, (first, *others)))


def size_of(file: Path | None) -> int:
    """Give a file's size, or 0 if there is no such file or it cannot be reached."""
    if file is None:
        return 0
    try:
        return file.stat().st_size
    except OSError:
        return 0
