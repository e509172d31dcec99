"""A model that was found, and whether a file is fit to be one."""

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

_COMPANIONS = {
    "adapter": "an adapter",
    "imatrix": "an importance matrix",
    "controlvector": "a control vector",
    **dict.fromkeys(["mmproj", "clip"], "a projector"),
    **dict.fromkeys(["eagle3", "dflash", "dspark", "gemma4-assistant", "mtp"], "a draft head"),
}
_FOR_OTHER_ENGINES = (
    *("flux", "sd1", "sdxl", "sd3", "aura", "hidream", "cosmos", "ltxv", "hyvid", "wan"),
    *("lumina2", "qwen_image", "whisper"),
)


@dataclass(frozen=True)
class Found:
    key: str
    """What stays the same for this model, whatever else comes or goes."""
    names: Sequence[str]
    """It gets the first that is free."""
    aliases: Sequence[str]
    """It gets those that are free."""
    file: Path
    size: int
    summary: Summary
    projector: Path | None = None
    name_in_its_folder: str = ""
    passing_alias: str = ""
    """Its repository's name, which passes to a more usual quantisation as it does for -hf."""
    adapters: Sequence[Path] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """For the fields of a request."""
    system_prompt: str = ""
    caveat: str = ""


class Unfit(Exception):
    """It says why a file is not offered as a model."""


class Inspector:
    """Looks past a vocabulary only for so long. What it leaves is read in the background."""

    def __init__(self, patience: float) -> None:
        self._left = patience
        self._index = index()

    def summary_of(self, file: Path, *, thorough: bool = False) -> Summary:
        """Raises `Unfit` unless it is a GGUF file, and whole as far as is known."""
        began = monotonic()
        try:
            summary = self._index.summary_of(
                file, thorough=thorough, thorough_if_new=self._left > 0
            )
            size = file.stat().st_size
        except FileNotFoundError:
            is_link = os.path.islink(file)
            raise Unfit(f"{file.name} is {'a link to nothing' if is_link else 'missing'}") from None
        except OSError as error:
            raise Unfit(f"it cannot be read: {error.strerror}") from None
        self._left -= monotonic() - began
        if size < (summary.least_size or 0) or os.path.exists(f"{file}.aria2"):
            raise Unfit("its download is unfinished")
        if summary == Summary():
            raise Unfit("it is no GGUF file")
        return summary

    def weights(self, file: Path) -> tuple[Summary, int]:
        """With the size of all its parts. Raises `Unfit` unless it is a model for llama.cpp."""
        marker = filenames.companion_marker(file.name)
        summary = self.summary_of(file, thorough=bool(marker))
        if summary.embeds and summary.is_partial:  # Its tensors say whether it ranks.
            summary = self.summary_of(file, thorough=True)
        # Whole models are named after an importance matrix too, or hold their own draft head.
        if summary.has_first_layer and marker != "mmproj" and not file.name.startswith(marker):
            marker = ""
        for sign in summary.kind, summary.architecture, marker:
            if sign in _COMPANIONS:
                raise Unfit(f"it is {_COMPANIONS[sign]}, and no model")
        if summary.architecture in _FOR_OTHER_ENGINES or not summary.architecture:
            raise Unfit(f"it is no language model ({summary.architecture or 'no architecture'})")
        first, *others = parts_of(file)
        for part in others:
            self.summary_of(part)
        return summary, sum(map(size_of, (first, *others)))


def size_of(file: Path | None) -> int:
    try:
        return file.stat().st_size if file else 0
    except OSError:
        return 0
