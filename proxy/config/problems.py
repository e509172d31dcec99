"""Errors and warnings about a config, each with its file and line."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from proxy.config.tree import KeyPath, Place, Table, descend
from proxy.core.errors import suggestion

_SHORTEST_SECRET = 6


@dataclass(frozen=True, order=True)
class Problem:
    place: Place
    message: str
    is_error: bool = True

    @property
    def text(self) -> str:
        return f"{self.place}: {self.message}"

    def __str__(self) -> str:
        return self.text if self.is_error else f"{self.place}: warning: {self.message}"


class ConfigError(Exception):
    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = sorted(problems)
        super().__init__("\n".join(map(str, self.problems)))


def fatal(place: Place, message: str) -> ConfigError:
    """An error after which nothing more can be read."""
    return ConfigError([Problem(place, message)])


class Report:
    """Collects problems, so that the user sees them all at once."""

    def __init__(self, file: str, root: Table | None = None) -> None:
        self.root = Table() if root is None else root
        self.problems: set[Problem] = set()
        self.env_used: dict[str, str] = {}
        self.unknown_models: set[str] = set()
        self._file = file
        self._faulty: set[tuple[str | int, ...]] = set()

    def add(self, place: Place, message: str, *, is_error: bool = True) -> None:
        self.problems.add(Problem(place, redacted(message, self.env_used), is_error))

    def error(self, path: KeyPath, message: str) -> None:
        self._faulty.add(tuple(path))
        self.add(self._place_of(path), f"{_dotted(path)}: {message}")

    def no_model(self, path: KeyPath, name: str, known: Collection[str]) -> None:
        self.unknown_models.add(name)
        self.error(path, no_such_model(name, known))

    def warn(self, path: KeyPath, message: str) -> None:
        self.add(self._place_of(path), f"{_dotted(path)}: {message}", is_error=False)

    def has_error(self, path: KeyPath) -> bool:
        """Whether a setting is known to be wrong, so that what follows from it goes unsaid."""
        return tuple(path) in self._faulty

    def raise_errors(self) -> None:
        if any(problem.is_error for problem in self.problems):
            raise ConfigError(self.problems)

    def _place_of(self, path: KeyPath) -> Place:
        if steps := descend(self.root, path):
            container, key = steps[-1]
            place: Place = container.places[key]
            return place
        return Place(self._file)


def no_such_model(name: str, known: Collection[str]) -> str:
    return f'there is no model "{name}"{suggestion(name, known)}'


def redacted(text: str, environ: Mapping[str, str]) -> str:
    """With `${env.X}` in place of X's value, unless that is too short to be a secret."""
    for name, value in environ.items():
        if len(value) >= _SHORTEST_SECRET:
            text = text.replace(value, f"${{env.{name}}}")
    return text


def _dotted(path: KeyPath) -> str:
    return ".".join(map(str, path))
