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
_MARKER = re.compile(r"(?i:mmproj)|imatrix|(?:mtp|eagle3|dflash|dspark)(?=-)")
_USUAL = ("Q4_K_M", "UD-Q4_K_M", "Q8_0")
_ANY_FAMILY = ""
"""Every name holds the empty string."""


def is_gguf(name: str) -> bool:
    return name.lower().endswith(".gguf")


def stem(name: str) -> str:
    """Without the number of its part."""
    return PART.sub("", name)[: -len(".gguf")]


def is_first_part(name: str) -> bool:
    part = PART.search(name)
    return not part or int(part[1]) == 1


def quantisation(name: str) -> str:
    return "".join(_QUANTISATION.findall(stem(name))[-1:]).upper()


def tag_of(path: PurePath) -> str:
    """Its quantisation, which some repositories put into a folder's name."""
    names = [path.name, *(f"{folder}.gguf" for folder in reversed(path.parts[:-1]))]
    return next(filter(None, map(quantisation, names)), "")


def companion_marker(name: str) -> str:
    """The word by which llama.cpp takes a file for something that goes with a model."""
    found = _MARKER.search(name)
    return found[0].lower() if found else ""


def usual_choice(files: Sequence[_P]) -> _P:
    """Where no quantisation is named. It is llama.cpp's choice too."""
    usual = (file for wanted in _USUAL for file in files if tag_of(file) == wanted)
    return next(usual, files[0])


class Projectors(Generic[_P]):
    """Finds the projector for each of `models`, without going through all of them each time."""

    def __init__(self, projectors: Iterable[_P], models: Iterable[_P]) -> None:
        self._families: defaultdict[_P, set[str]] = defaultdict(set)
        """Those of the models in each folder."""
        for model in models:
            self._families[model.parent].add(_family(model.name))
        families = {_ANY_FAMILY}.union(*self._families.values())
        lengths = set(map(len, families))
        self._named: defaultdict[tuple[_P, str], dict[int, _P]] = defaultdict(dict)
        """By a folder and a family in their names: the first projector of each number of bits."""
        for projector in projectors:
            bits = _bits(projector.name)
            for family in families.intersection(_substrings(projector.name.lower(), lengths)):
                self._named[projector.parent, family].setdefault(bits, projector)

    def in_a_repository(self, model: _P) -> _P | None:
        """The nearest in its folder or above. Among those, one named after it, or most like it."""
        wanted = _bits(model.name)
        for folder in model.parents:
            for family in _family(model.name), _ANY_FAMILY:
                if by_bits := self._named.get((folder, family)):
                    return by_bits[min(by_bits, key=lambda bits: abs(bits - wanted))]
        return None

    def in_a_folder(self, model: _P) -> _P | None:
        """One that is named after the model, or any in a folder that holds only this model."""
        by_bits = self._named.get((model.parent, _family(model.name)), {})
        if not by_bits and len(self._families[model.parent]) == 1:
            by_bits = self._named.get((model.parent, _ANY_FAMILY), {})
        return next(iter(by_bits.values()), None)


def _substrings(text: str, lengths: Iterable[int]) -> Iterator[str]:
    for length in lengths:
        for start in range(len(text) - length + 1):
            yield text[start : start + length]


def _family(name: str) -> str:
    """A model's name without its quantisation."""
    return _QUANTISATION.split(stem(name).lower())[0]


def _bits(name: str) -> int:
    return int("".join(re.findall(r"\d+", quantisation(name))[:1]) or 0)
