"""What several commands share: finding the config, and the address to listen on."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import click

from proxy.config import ConfigError, Files, Source
from proxy.weights.folder import ModelFolder

_F = TypeVar("_F", bound=Callable[..., Any])
_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>.+)\]|(?P<host>[^:]*)):)?(?P<port>[0-9]{1,5})")


def flag(name: str, *more: str, **settings: Any) -> Callable[[_F], _F]:
    """An option that takes one dash or two, as llama-swap's do."""
    return click.option(f"--{name}", f"-{name}", *more, **settings)


def switch(name: str, **settings: Any) -> Callable[[_F], _F]:
    """Go's spelling, as in -watch-config=true, works too."""
    return flag(name, type=bool, is_flag=False, flag_value=True, **settings)


def config_options(command: _F) -> _F:
    path = click.Path(path_type=Path, readable=False)
    for option in (
        flag("models", type=path, metavar="DIR", help="Use a folder of GGUF files as the config."),
        flag("config-dir", type=path, metavar="DIR", help="More config files, merged by name."),
        flag("config", type=path, metavar="FILE", help="The config file.  [default: config.yaml]"),
    ):
        command = option(command)
    return command


def source_of(config: Path | None, config_dir: Path | None, models: Path | None) -> Source:
    if models:
        if config or config_dir:
            raise click.UsageError("--models takes the place of a config; give one or the other")
        return ModelFolder(models)
    if not config and not config_dir:
        config = Path("config.yaml")
        if not config.exists():
            raise click.UsageError(
                "there is no config.yaml here; give --config FILE or --models DIR, "
                'or try "swapyard demo"'
            )
    return Files(config, config_dir)


@contextmanager
def config_errors_end_the_command() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        click.echo(str(error), err=True)
        raise SystemExit(1) from None


def parse_address(text: str) -> tuple[str | None, int]:
    """`:8080` is every interface, and a port alone is loopback."""
    found = _ADDRESS.fullmatch(text)
    if not found or int(found["port"]) > 65535:
        raise click.BadParameter(
            f'expected HOST:PORT or :PORT, got "{text}"', param_hint="--listen"
        )
    host = found["v6"] or found["host"]
    return "127.0.0.1" if host is None else host or None, int(found["port"])
