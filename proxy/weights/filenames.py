"""What the names of GGUF files tell, on a disk or on the hub."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from typing import TypeVar

from proxy.weights.gguf import PART

_P = TypeVar("_P", bound=PurePath)
_QUANTISATION = re.compile(
    r"(?:^|[-._ ])((?:ud-)?(?:[it]?q\d(?:_(?:\d|k|xxs|xs|xl|nl|[sml]))*"
    r"|b?fp?16|fp?32|(?:mx|nv)fp4(?:_moe)?))"
    r"(?![a-z0-9])",
    re.IGNORECASE,
)
_MARKER = re.compile(r"(?i:mmproj)|imatrix|(?:mtp|eagle3|dflash|dspark)(?=-)")
_USUAL = ("Q4_K_M", "UD-Q4_K_M", "Q8_0")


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


def projector_in_a_repository(model: _P, projectors: Iterable[_P]) -> _P | None:
    """The nearest in its folder or above. Among those, one named after it, or most like it."""
    return min(
        (projector for projector in projectors if model.is_relative_to(projector.parent)),
        key=lambda projector: (
            -len(projector.parts),
            _family(model.name) not in projector.name.lower(),
            abs(_bits(projector.name) - _bits(model.name)),
        ),
        default=None,
    )


def projector_in_a_folder(model: _P, models: Sequence[_P], projectors: Sequence[_P]) -> _P | None:
    """One that is named after the model, or any in a folder that holds only this model."""
    beside, family = [p for p in projectors if p.parent == model.parent], _family(model.name)
    named = [projector for projector in beside if family in projector.name.lower()]
    others = (other for other in models if other.parent == model.parent)
    if named or not beside:
        return next(iter(named), None)
    return beside[0] if all(_family(other.name) == family for other in others) else None


def _family(name: str) -> str:
    """A model's name without its quantisation."""
    return _QUANTISATION.split(stem(name).lower())[0]


def _bits(name: str) -> int:
    return int("".join(re.findall(r"\d+", quantisation(name))[:1]) or 0)
