"""Which projector belongs to which model, on a disk or on the hub."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Generic, TypeVar

from proxy.models import filenames

_P = TypeVar("_P", bound=PurePath)
_Family = tuple[str, ...]
_Claim = tuple[str, _Family]
"""This is a way in which a projector's name bears on models, and the family that it bears on."""
_NAMELESS: _Claim = ("nameless", ())
_FOREIGN: _Claim = ("foreign", ())
_UNKNOWN_WIDTH = 0


def pair(
    models: Sequence[_P], projectors: Sequence[_P], widths: Mapping[_P, int], *, in_repository: bool
) -> dict[_P, _P]:
    """Find the projector of each model that has one, with work in line with the number of files.

    `widths` has what is known of the files' embedding lengths, which must agree within a pair.
    """
    models_by_folder: defaultdict[_P, list[_P]] = defaultdict(list)
    for model in models:
        for folder in _folders_to_search(model, in_repository):
            models_by_folder[folder].append(model)
    projectors_by_folder: defaultdict[_P, list[_P]] = defaultdict(list)
    for projector in projectors:
        projectors_by_folder[projector.parent].append(projector)
        if projector.parent.name.lower() == "mmproj":
            projectors_by_folder[projector.parent.parent].append(projector)

    pairs: dict[_P, _P] = {}
    for folder in sorted(projectors_by_folder, key=lambda folder: -len(folder.parts)):
        seekers = models_by_folder[folder]
        shelf = _Shelf(folder, seekers, projectors_by_folder[folder], widths, in_repository)
        for model in seekers:
            if model not in pairs and (found := shelf.projector_for(model)):
                pairs[model] = found
    return pairs


def _folders_to_search(model: _P, in_repository: bool) -> Sequence[_P]:
    """List where a model's projector may lie. A folder for one quantisation has it just above."""
    if in_repository:
        return model.parents
    if filenames.quantisation(f"{model.parent.name}.gguf"):
        return [model.parent, model.parent.parent]
    return [model.parent]


class _Shelf(Generic[_P]):
    """The projectors in one folder, sorted by which of the models that look there they may suit."""

    def __init__(
        self,
        folder: _P,
        models: Sequence[_P],
        projectors: Sequence[_P],
        widths: Mapping[_P, int],
        in_repository: bool,
    ) -> None:
        self._folder = folder
        self._widths = widths
        self._in_repository = in_repository
        self._family_of = {model: filenames.family(model.name) for model in models}
        self._families = set(self._family_of.values())
        self._families_here = {self._family_of[each] for each in models if each.parent == folder}
        self._parts_of_families = {part for each in self._families for part in _parts(each)}
        self._families_by_width: defaultdict[int, set[_Family]] = defaultdict(set)
        for model, family in self._family_of.items():
            self._families_by_width[widths.get(model, _UNKNOWN_WIDTH)].add(family)

        self._offers: defaultdict[tuple[_Claim, int], dict[int, _P]] = defaultdict(dict)
        """For a claim and a width, this has the first projector of each number of bits."""
        for projector in projectors:
            width = widths.get(projector, _UNKNOWN_WIDTH)
            for claim in self._claims_on(filenames.family(projector.name)):
                self._offers[claim, width].setdefault(_bits(projector), projector)

    def projector_for(self, model: _P) -> _P | None:
        """Choose among the projectors to which a model has the best claim."""
        for offer in self._offers_for(model):
            if offer and self._in_repository:  # This is the choice of llama.cpp's -hf.
                return min(offer, key=lambda projector: abs(_bits(projector) - _bits(model)))
            if offer:
                return offer[0]
        return None

    def _claims_on(self, family: _Family) -> list[_Claim]:
        """List the claims that models may have on a projector of this family."""
        if not family:
            return [("same", family), _NAMELESS]
        if family in self._families and not self._in_repository:
            return [("same", family)]
        if family in self._parts_of_families:
            return [("same", family), ("shorter", family)]
        # Only a projector that is named after no model may go to one of a shorter name.
        return [("longer", part) for part in _parts(family) if part in self._families] or [_FOREIGN]

    def _offers_for(self, model: _P) -> Iterator[list[_P]]:
        """Yield the projectors that a model may take, those of its best claim first."""
        family = self._family_of[model]
        width = self._widths.get(model, _UNKNOWN_WIDTH)
        rivals = self._families_here if model.parent == self._folder else self._families
        claims = [("same", family), *(("shorter", part) for part in _parts(family))]
        claims.append(("longer", family))
        if self._in_repository:
            claims += [_NAMELESS, _FOREIGN]
        elif len(rivals) == 1:
            claims.append(_NAMELESS)
        for claim in claims:
            yield self._offer(claim, width)
            yield self._offer(claim, _UNKNOWN_WIDTH)

        # Where the names leave a doubt, a width or a common word must speak for the pair.
        if len(rivals) == 1:
            yield self._offer(_FOREIGN, width)
            unchecked = self._offer(_FOREIGN, _UNKNOWN_WIDTH)
            yield [each for each in unchecked if _may_be_kin(family, filenames.family(each.name))]
        elif len(self._families_by_width[width]) == 1:
            yield self._offer(_NAMELESS, width)

    def _offer(self, claim: _Claim, width: int) -> list[_P]:
        return list(self._offers.get((claim, width), {}).values())


def _parts(family: _Family) -> Iterator[_Family]:
    """Yield each run of a family's words, the longest first."""
    for length in range(len(family), 0, -1):
        for start in range(len(family) - length + 1):
            yield family[start : start + length]


def _may_be_kin(model: _Family, projector: _Family) -> bool:
    """Whether a model's name tells nothing, or shares a word such as llava with the other."""
    words = re.findall(r"[a-z]{3,}", " ".join(model))
    return not words or any(word in "".join(projector) for word in words)


def _bits(file: PurePath) -> int:
    """Give the number in a file's quantisation, such as 4 for Q4_K_M, or 0 if it names none."""
    digits = re.search(r"\d+", filenames.quantisation(file.name))
    return int(digits[0]) if digits else 0
