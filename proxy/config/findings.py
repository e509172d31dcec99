"""What a search of the folders under `discover` came back with."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from proxy.config.found_settings import Rule
from proxy.config.problems import Problem


class Skipped(NamedTuple):
    """Something that the search found and that is not served."""

    name: str
    reason: str


def why_skipped(name: str, skipped: Iterable[Skipped]) -> str | None:
    """Explain a name that was found and is not served. Its tag `latest` may be left out."""
    wanted = name.casefold().removesuffix(":latest")
    for each in skipped:
        if each.name.casefold().removesuffix(":latest") == wanted:
            return f'"{name}" is not served: {each.reason}'
    return None


class Provenance(NamedTuple):
    """Where a found model came from, and what else the search learnt of it."""

    store: str
    """This names the program that keeps it, or else says that it lies in a plain folder."""
    folder: str
    size: int
    cache_name: str
    """The model's prompt cache is kept under this name."""
    caveat: str
    follows_setup: bool
    """Whether swapyard chooses its engine, as the config names none."""
    launch_settings: Mapping[str, object]
    """These are the `context` and the `flags` that were set for it, which went into its `cmd`."""


@dataclass
class Findings:
    """The models that one search found, and what the user should hear about that search."""

    entries: dict[str, dict[str, Any]] = field(default_factory=dict)
    """These are the found models' settings by id, as they would be typed under `models`."""
    rules: dict[str, list[Rule]] = field(default_factory=dict)
    """These are laid over each model's entry."""
    problems: list[Problem] = field(default_factory=list)
    provenance: dict[str, Provenance] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list, compare=False)
    """The config refers to these names, whose files may yet come. Their requests fail."""
    search_again: "Callable[[], Findings] | None" = field(default=None, compare=False)
    """This repeats the search, for the same engine and devices. It blocks."""

    @property
    def entries_with_placeholders(self) -> dict[str, dict[str, Any]]:
        """The entries, and an unlisted one for each absent name so that references to it hold."""
        placeholders = {name: {"cmd": "absent ${PORT}", "unlisted": True} for name in self.absent}
        return self.entries | placeholders

    def counts(self) -> Iterator[str]:
        """Yield a line for each folder that says how many models were found in it."""
        per_folder = Counter(model.folder for model in self.provenance.values())
        for folder, count in per_folder.items():
            noun = "models" if count > 1 else "model"
            yield f"found {count} {noun} in {folder}"

    def remarks(self) -> list[str]:
        """Give a line for each thing that was skipped, and for each model that has a caveat."""
        lines = [f"skipped {name}: {reason}" for name, reason in self.skipped]
        for name, model in self.provenance.items():
            if model.caveat:
                lines.append(f"{name}: {model.caveat}")
        return lines
