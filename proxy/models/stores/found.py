"""A model that was found, and whether a file can be used as one."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from proxy.core.clock import monotonic
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.index import index
from proxy.models.summary import Summary

# A file's type, or a word in its architecture or its name, can show that it only goes with a model.
_COMPANIONS = {
    "adapter": "an adapter",
    "imatrix": "an importance matrix",
    "controlvector": "a control vector",
    **dict.fromkeys(["mmproj", "clip"], "a projector"),
    **dict.fromkeys(["eagle3", "dflash", "dspark", "assistant", "mtp"], "a draft head"),
}
# These have all the keys of a language model, but llama.cpp's server cannot chat with them.
_FOR_OTHER_USES = {
    **dict.fromkeys(["t5", "t5encoder"], "needs its text encoded first"),
    **dict.fromkeys(["dream", "llada", "llada-moe", "rnd1"], "writes by diffusion"),
    **dict.fromkeys(["qwen3tts", "pockettts"], "makes speech"),
}


@dataclass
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
    cache_name: str = ""
    """Its prompt cache goes by this. Outside a plain folder, `assign_names` sets it."""
    better_id: str = ""
    """If it gets this among its aliases, this becomes its id, and the id becomes an alias."""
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
        if summary.fault:
            raise Unusable(summary.fault)
        if summary == Summary():
            raise Unusable("it is no GGUF file")
        return summary

    def inspect_model(self, file: Path) -> tuple[Summary, int]:
        """Give a model's summary, and the size of all its parts.

        Raises `Unusable` unless it is a model for llama.cpp.
        """
        marker = filenames.companion_marker(file.name)
        summary = self.inspect_file(file, thorough=bool(marker))
        # Only its tensors say whether it ranks, or whether a draft head is all that it holds.
        needs_tensors = summary.embeds or summary.has_a_draft_head
        # A key that seems to be missing may lie behind the vocabulary.
        if summary.is_partial and (needs_tensors or _missing_key(summary)):
            summary = self.inspect_file(file, thorough=True)
        files = parts_of(file)
        parts = [summary, *map(self.inspect_file, files[1:])]
        # Whole models are named after an importance matrix too, or hold their own draft head.
        has_first_layer = any(part.has_first_layer for part in parts)
        if has_first_layer and marker != "mmproj" and not file.name.startswith(marker):
            marker = ""
        _check_purpose(summary, marker)
        if missing := _missing_key(summary) or _missing_weights(parts):
            architecture = summary.architecture or "no architecture"
            raise Unusable(f"it is no language model ({architecture}), as it has no {missing}")
        return summary, sum(map(size_of, files))


def _check_purpose(summary: Summary, marker: str) -> None:
    """Raise `Unusable` if a file is known to be made for something else than being served."""
    for sign in (summary.kind, *re.split("[-_]", summary.architecture), marker):
        if sign in _COMPANIONS:
            raise Unusable(f"it is {_COMPANIONS[sign]}, and no model")
    if summary.only_drafts:
        raise Unusable("it is a draft head, and no model")
    if trait := _FOR_OTHER_USES.get(summary.architecture):
        raise Unusable(f"it is no chat model ({summary.architecture}), as it {trait}")


def _missing_key(summary: Summary) -> str:
    """Name something that llama.cpp needs in the header of every model, if this one lacks it."""
    needed = {
        "tokenizer": summary.has_a_tokenizer,
        "context length": summary.context,
        "embedding length": summary.width,
        "count of layers": summary.layers,
    }
    return next((name for name, value in needed.items() if not value), "")


def _missing_weights(parts: Sequence[Summary]) -> str:
    """Name the weights that every language model has, if they are known to be in no part."""
    with_tensors = [part for part in parts if part.has_tensors]
    if not with_tensors:
        return "weights"
    if not any(part.has_token_embeddings or part.is_partial for part in with_tensors):
        return "token embeddings"
    if not any(part.has_first_layer or part.is_partial for part in with_tensors):
        return "first layer"
    return ""


def size_of(file: Path | None) -> int:
    """Give a file's size, or 0 if there is no such file or it cannot be reached."""
    if file is None:
        return 0
    try:
        return file.stat().st_size
    except OSError:
        return 0
