"""What the names of GGUF files tell, on a disk or on the hub."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import PurePath
from typing import Generic, TypeVar

from proxy.models.gguf import PART

_P = TypeVar("_P", bound=PurePath)
_QUANTISATION = re.compile(
    r"(?:^|[-._ ])((?:ud-)?(?:[it]?q\d(?:_(?:\d|k|xxs|xs|xl|nl|[sml]))*"
    r"|b?fp?16|fp?32|(?:mx|nv)fp4(?:_moe)?))"
    r"(?![a-z0-9])",
    re.IGNORECASE,
)
_COMPANION_MARKER = re.compile(r"(?i:mmproj)|imatrix|(?:mtp|eagle3|dflash|dspark)(?=-)")
_USUAL_QUANTISATIONS = ("Q4_K_M", "UD-Q4_K_M", "Q8_0")
_ANY_FAMILY = ""
"""Every name contains the empty string, so every projector is named after this family."""


def is_gguf(name: str) -> bool:
    return name.lower().endswith(".gguf")


def stem(name: str) -> str:
    """Take the extension, and any part number such as -00001-of-00003, off a GGUF file's name."""
    return PART.sub("", name)[: -len(".gguf")]


def is_first_part(name: str) -> bool:
    """Whether the file is the first of a model that is split, or the only one of its model."""
    part = PART.search(name)
    return not part or int(part[1]) == 1


def quantisation(name: str) -> str:
    """Find the last quantisation, such as Q4_K_M, in a file's name. It is empty if none is."""
    found: list[str] = _QUANTISATION.findall(stem(name))
    if not found:
        return ""
    return found[-1].upper()


def tag_of(path: PurePath) -> str:
    """Find a file's quantisation in its name, or else in the name of its nearest folder with one.

    Some repositories have a folder for each quantisation.
    """
    if tag := quantisation(path.name):
        return tag
    for folder in reversed(path.parts[:-1]):
        if tag := quantisation(f"{folder}.gguf"):
            return tag
    return ""


def companion_marker(name: str) -> str:
    """Find the word, such as mmproj, by which llama.cpp takes a file for a model's companion."""
    found = _COMPANION_MARKER.search(name)
    return found[0].lower() if found else ""


def usual_choice(files: Sequence[_P]) -> _P:
    """Choose among a repository's models where no quantisation is named, as llama.cpp does."""
    for wanted in _USUAL_QUANTISATIONS:
        for file in files:
            if tag_of(file) == wanted:
                return file
    return files[0]


class Projectors(Generic[_P]):
    """Finds the projector for each of `models`, without going through all of them each time.

    A model's family is its name without the quantisation. A projector is named after a model
    if its name contains that family.
    """

    def __init__(self, projectors: Iterable[_P], models: Iterable[_P]) -> None:
        self._families_by_folder: defaultdict[_P, set[str]] = defaultdict(set)
        for model in models:
            self._families_by_folder[model.parent].add(_family(model.name))
        families = {_ANY_FAMILY}.union(*self._families_by_folder.values())
        lengths = {len(family) for family in families}
        self._named_after: defaultdict[tuple[_P, str], dict[int, _P]] = defaultdict(dict)
        """For a folder and a family, this has the first projector of each number of bits."""
        for projector in projectors:
            bits = _bits(projector.name)
            for family in families.intersection(_substrings(projector.name.lower(), lengths)):
                self._named_after[projector.parent, family].setdefault(bits, projector)

    def find_in_repository(self, model: _P) -> _P | None:
        """Find a projector in the model's folder, or else in the nearest one above that has any.

        One that is named after the model is preferred, and then the closest in its number of bits.
        """
        model_bits = _bits(model.name)
        for folder in model.parents:
            for family in (_family(model.name), _ANY_FAMILY):
                if by_bits := self._named_after.get((folder, family)):
                    closest = min(by_bits, key=lambda bits: abs(bits - model_bits))
                    return by_bits[closest]
        return None

    def find_beside(self, model: _P) -> _P | None:
        """Find a projector in the model's folder that is named after it.

        Any projector will do in a folder that holds only this family of models.
        """
        by_bits = self._named_after.get((model.parent, _family(model.name)), {})
        if not by_bits and len(self._families_by_folder[model.parent]) == 1:
            by_bits = self._named_after.get((model.parent, _ANY_FAMILY), {})
        return next(iter(by_bits.values()), None)


def _substrings(text: str, lengths: Iterable[int]) -> Iterator[str]:
    for length in lengths:
        for start in range(len(text) - length + 1):
            yield text[start : start + length]


def _family(name: str) -> str:
    """Give a model's file name up to its quantisation, in lower case."""
    return _QUANTISATION.split(stem(name).lower())[0]


def _bits(name: str) -> int:
    """Give the number in a file's quantisation, such as 4 for Q4_K_M, or 0 if it names none."""
    digits = re.search(r"\d+", quantisation(name))
    return int(digits[0]) if digits else 0
