"""Errors and warnings about a config, each with its file and line."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from proxy.config.tree import KeyPath, Place, Table, descend
from proxy.core.errors import BadFile, did_you_mean

_MIN_SECRET_LENGTH = 6


@dataclass(frozen=True, order=True)
class Problem:
    """One error or warning. Problems sort by file and line."""

    place: Place
    message: str
    is_error: bool = True

    @property
    def text(self) -> str:
        """The place and the message, without the word that marks a warning."""
        return f"{self.place}: {self.message}"

    def __str__(self) -> str:
        return self.text if self.is_error else f"{self.place}: warning: {self.message}"


class ConfigError(BadFile):
    """A config cannot be used. Its message lists all the problems, one to a line."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = sorted(problems)
        super().__init__("\n".join(map(str, self.problems)))


def fatal(place: Place, message: str) -> ConfigError:
    """Make the exception for an error after which nothing more can be read."""
    return ConfigError([Problem(place, message)])


class Report:
    """Collects problems, so that the user sees them all at once."""

    def __init__(self, file: str, root: Table | None = None) -> None:
        self.root = Table() if root is None else root
        """This is the config as typed, in which the line of each setting is looked up."""
        self.problems: set[Problem] = set()
        self.env_used: dict[str, str] = {}
        """The config uses these environment variables, whose values no message may show."""
        self.unknown_models: set[str] = set()
        """The config refers to these names, and no model has them."""
        self.hidden_keys = 0
        """Messages leave out so many keys at the start of a path, which the file does not have."""
        self._file = file
        self._paths_with_errors: set[tuple[str | int, ...]] = set()

    def add(self, place: Place, message: str, *, is_error: bool = True) -> None:
        """Add a problem at a file and line, with the values of environment variables hidden."""
        self.problems.add(Problem(place, redacted(message, self.env_used), is_error))

    def error(self, path: KeyPath, message: str) -> None:
        self._paths_with_errors.add(tuple(path))
        self.add(self._place_of(path), f"{self._dotted(path)}: {message}")

    def unknown_model(self, path: KeyPath, name: str, known: Collection[str]) -> None:
        """Add the error that a setting names a model which does not exist."""
        self.unknown_models.add(name)
        self.error(path, no_such_model(name, known))

    def warn(self, path: KeyPath, message: str) -> None:
        self.add(self._place_of(path), f"{self._dotted(path)}: {message}", is_error=False)

    def has_error(self, path: KeyPath) -> bool:
        """Whether a setting is known to be wrong, so that what follows from it goes unsaid."""
        return tuple(path) in self._paths_with_errors

    def raise_errors(self) -> None:
        """Raise `ConfigError` with all the problems, unless they are only warnings."""
        if any(problem.is_error for problem in self.problems):
            raise ConfigError(self.problems)

    def _place_of(self, path: KeyPath) -> Place:
        """Find where a setting was typed, or else the nearest section around it that was."""
        if steps := descend(self.root, path):
            container, key = steps[-1]
            place: Place = container.places[key]
            return place
        return Place(self._file)

    def _dotted(self, path: KeyPath) -> str:
        return ".".join(map(str, path[self.hidden_keys :]))


def no_such_model(name: str, known: Collection[str]) -> str:
    """Word the message for an unknown model, with the nearest known name as a suggestion."""
    return f'there is no model "{name}"{did_you_mean(name, known)}'


def redacted(text: str, environ: Mapping[str, str]) -> str:
    """Put `${env.X}` in place of X's value, unless that is too short to be a secret."""
    for name, value in environ.items():
        if len(value) >= _MIN_SECRET_LENGTH:
            text = text.replace(value, f"${{env.{name}}}")
    return text
