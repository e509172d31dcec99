"""What a search of the folders under `discover` came back with."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Skipped(NamedTuple):
    name: str
    reason: str


class Provenance(NamedTuple):
    folder: str
    size: int
    cache_name: str
    """Its prompt cache goes by this."""
    caveat: str


@dataclass
class Findings:
    entries: dict[str, dict[str, Any]] = field(default_factory=dict)
    """For `models`."""
    provenance: dict[str, Provenance] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list, compare=False)
    """Names that the config refers to, and whose files may yet come. Their requests fail."""

    @property
    def with_stand_ins(self) -> dict[str, dict[str, Any]]:
        return self.entries | {
            name: {"cmd": "absent ${PORT}", "unlisted": True} for name in self.absent
        }

    def counts(self) -> Iterator[str]:
        for folder, count in Counter(its.folder for its in self.provenance.values()).items():
            yield f"found {count} model{'s' * (count > 1)} in {folder}"

    def remarks(self) -> list[str]:
        caveats = [f"{name}: {its.caveat}" for name, its in self.provenance.items() if its.caveat]
        return [*(f"skipped {name}: {reason}" for name, reason in self.skipped), *caveats]
