"""What the names of GGUF files tell, on a disk or on the hub."""

import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import TypeVar

from proxy.models.gguf import PART

_P = TypeVar("_P", bound=PurePath)
_QUANTISATION = re.compile(
    r"""
    (?:^|[-._\s])
    (?!(?<!.)q\d[-.\s]|q\d\.\d)  # Q3-30B and Q2.5-14B are short for versions of Qwen.
    (
        (?:ud-|(?-i:smol-)(?=iq))?
        (?:[it]?q\d(?:_[a-z]{1,3})?|b?fp?16|fp?32|(?:mx|nv)fp4(?:_moe)?)
        (?:_(?:[a-z\d]|x+[sml]|nl|[rg]\d+))*
    )
    (?![a-z\d])
    """,
    re.IGNORECASE | re.VERBOSE,
)
_CUT_QUANTISATION = re.compile(
    r"(?:^|[-._ ])((?:ud-)?(?:[it]?q\d(?:_(?:\d|k|xxs|xs|xl|nl|[sml]))*"
    r"|b?fp?16|fp?32|(?:mx|nv)fp4(?:_moe)?))"
    r"(?![a-z0-9])",
    re.IGNORECASE,
)
"""Earlier releases named models by this, so it must never change."""
_PIECE = re.compile(
    r"(?<=\.gguf)(?:-split-[a-z]+|[-._]part-?\d+(?:of\d+)?|\.[a-z])$", re.IGNORECASE
)
_COMPANION_MARKER = re.compile(r"(?i:mmproj)|imatrix|(?:mtp|eagle3|dflash|dspark)(?=-)")
_USUAL_QUANTISATIONS = ("Q4_K_M", "UD-Q4_K_M", "Q8_0")
_WORD = re.compile(r"(?:[^\W_]|(?<=\d)\.(?=\d))+")
_WORDS_OF_ANY_MODEL = {"mmproj", "projector", "model", "ggml", "gguf", "i1", "imat", "imatrix"}
_MOST_WORDS = 32


def is_gguf(name: str) -> bool:
    return name.lower().endswith(".gguf")


def stem(name: str) -> str:
    """Take the extension, and any part number such as -00001-of-00003, off a GGUF file's name."""
    return PART.sub("", name)[: -len(".gguf")]


def is_first_part(name: str) -> bool:
    """Whether the file is the first of a model that is split, or the only one of its model."""
    part = PART.search(name)
    return not part or int(part[1]) == 1


def whole_of_piece(name: str) -> str:
    """Name the file that a piece such as a.gguf.part1of2 was cut from. It is empty for no piece."""
    piece = _PIECE.search(name)
    return name[: piece.start()] if piece else ""


def quantisation(name: str) -> str:
    """Find the last quantisation, such as Q4_K_M, in a file's name. It is empty if none is."""
    return _last_match(_QUANTISATION, [stem(name)])


def tag_of(path: PurePath) -> str:
    """Find a file's quantisation in its name, or else in the name of its nearest folder with one.

    Some repositories have a folder for each quantisation.
    """
    return _last_match(_QUANTISATION, [*path.parts[:-1], stem(path.name)])


def cut_tag_of(path: PurePath) -> str:
    """Find a file's quantisation as earlier releases did, which took IQ4_KS for IQ4."""
    return _last_match(_CUT_QUANTISATION, [*path.parts[:-1], stem(path.name)])


def plain_tag(tag: str) -> str:
    """Take its maker's mark off a tag, as users may leave it out."""
    return tag.removeprefix("UD-").removeprefix("SMOL-")


def family(name: str) -> tuple[str, ...]:
    """Give the words of a file's name that tell which model it is, or is the projector of.

    They are those before its last quantisation, or else those after it.
    """
    *before, after = _QUANTISATION.split(stem(name))[::2]
    return _telling_words(" ".join(before)) or _telling_words(after)


def companion_marker(name: str) -> str:
    """Find the word, such as mmproj, by which llama.cpp takes a file for a model's companion."""
    found = _COMPANION_MARKER.search(name)
    return found[0].lower() if found else ""


def usual_choice(files: Sequence[_P]) -> _P:
    """Choose among a repository's models where no quantisation is named, as llama.cpp does."""
    for wanted in _USUAL_QUANTISATIONS:
        for tag_in in (tag_of, cut_tag_of):  # A variant such as Q8_0_R8 is the next best.
            for file in files:
                if tag_in(file) == wanted:
                    return file
    return files[0]


def _last_match(pattern: re.Pattern[str], texts: Sequence[str]) -> str:
    for text in reversed(texts):
        if found := pattern.findall(text):
            return str(found[-1]).upper()
    return ""


def _telling_words(text: str) -> tuple[str, ...]:
    words = [word for word in _WORD.findall(text.lower()) if word not in _WORDS_OF_ANY_MODEL]
    return tuple(words[:_MOST_WORDS])
