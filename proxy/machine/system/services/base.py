"""What the service managers share, and the steps that install and remove. Every call blocks."""

import subprocess
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from proxy.core.errors import describe_os_error
from proxy.machine.caches import make_private_folder, state_folder
from proxy.machine.system import system

MARK = 'Written by "swapyard service install", which replaces it when it is run again.'
"""This tells our own file from one that the user wrote."""
STOP_TIMEOUT = 120
"""The server has so many seconds to finish its requests and stop its engines."""


class ServiceError(Exception):
    """A service cannot be installed or removed. The message is for the user."""


@dataclass(frozen=True)
class Service:
    """A command, with the folder and the variables that it is to run with."""

    argv: list[str]
    folder: str
    variables: dict[str, str]


def own_folder() -> Path:
    """Give the folder for those of the service's files that its manager has no place for."""
    return state_folder().absolute() / "service"


class Manager(ABC):
    """One system's way to keep this user's service."""

    program: str
    advice: str
    """This is said if the manager is missing, or does not answer."""
    encoding = "utf-8"
    """The service's definition is written in this."""
    output_encoding = "utf-8"
    file: Path
    """This holds the service's definition."""
    log: str
    """This is the log's file, or the command that shows it."""

    @property
    def paths(self) -> list[Path]:
        """All the files that an installed service has."""
        return [self.file]

    @abstractmethod
    def contents(self, service: Service) -> dict[Path, bytes]:
        """Give the content of each of `paths`."""

    @abstractmethod
    def probe(self) -> None:
        """Raise `ServiceError` unless the manager answers this user."""

    @abstractmethod
    def start(self) -> None:
        """Register the service's files, and start it now."""

    @abstractmethod
    def stop(self) -> None:
        """Stop the service, if it runs."""

    def remove(self) -> None:
        """Unregister a service that has stopped, and delete its files."""
        for path in self.paths:
            path.unlink(missing_ok=True)

    def check(self) -> None:
        """Raise `ServiceError` if the manager is out of reach, or the file is not ours."""
        try:
            self.probe()
        except ServiceError as error:
            raise ServiceError(f"{error}\n{self.advice}") from None
        if self.file.exists() and MARK not in self.file.read_text(self.encoding, "replace"):
            raise ServiceError(f"{self.file} was not written by swapyard, so move it away first")

    def install(
        self, service: Service, before_start: Callable[[], None], after_start: Callable[[], None]
    ) -> None:
        """Put a service in place of any earlier one, and start it.

        If a step fails, the two checks among them, the earlier service or none is left.
        """
        try:
            contents = self.contents(service)
        except ValueError as error:
            raise ServiceError(
                f"a path or a variable cannot go into {self.file}: {error}"
            ) from None
        earlier = {path: path.read_bytes() for path in self.paths if path.exists()}
        self.stop()
        try:
            before_start()
            _write(contents)
            self.start()
            after_start()
        except BaseException:
            self._go_back_to(earlier)
            raise

    def _go_back_to(self, earlier: Mapping[Path, bytes]) -> None:
        """Undo an installation. A manager that has just refused may refuse these steps too."""
        with suppress(ServiceError):
            self.stop()
        with suppress(ServiceError, OSError):
            if earlier:
                _write(earlier)
                self.start()
            else:
                self.remove()
        if not earlier:
            Manager.remove(self)

    def run(self, *arguments: str) -> None:
        """Run the manager's program. Raises `ServiceError` with its own words if it fails."""
        program = system.find_program(self.program)
        if not program:
            raise ServiceError(f"there is no {self.program} here")
        command = " ".join([self.program, *arguments])
        try:
            result = subprocess.run(
                [program, *arguments],
                stdin=subprocess.DEVNULL,
                capture_output=True,
                encoding=self.output_encoding,
                errors="replace",
                timeout=STOP_TIMEOUT + 30,
            )
        except OSError as error:
            raise ServiceError(f'"{command}" failed: {describe_os_error(error)}') from None
        except subprocess.TimeoutExpired:
            raise ServiceError(f'"{command}" did not end') from None
        if result.returncode:
            words = (result.stderr or result.stdout).strip() or f"exit code {result.returncode}"
            raise ServiceError(f'"{command}" failed: {words}')

    def succeeds(self, *arguments: str) -> bool:
        try:
            self.run(*arguments)
        except ServiceError:
            return False
        return True


def _write(contents: Mapping[Path, bytes]) -> None:
    """Write files that only this user can read, as a variable may hold a secret."""
    for path, content in contents.items():
        make_private_folder(path.parent)
        draft = path.with_name(f".{path.name}.draft")
        try:
            draft.touch(0o600)
            system.make_private(draft)
            draft.write_bytes(content)
            system.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
