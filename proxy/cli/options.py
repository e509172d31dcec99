"""What several commands share: finding the config, and the address to listen on."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from proxy.app.loading import with_found_models
from proxy.cli.terminal import say
from proxy.config import Config, ConfigSource, Files, presets
from proxy.config.fields import address
from proxy.config.loader import GeneratedConfig
from proxy.config.recognising import is_a_config_of_ours
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.models.stores.search import BRIEF_PATIENCE

_F = TypeVar("_F", bound=Callable[..., Any])


def flag(name: str, *more: str, **settings: Any) -> Callable[[_F], _F]:
    """Declare an option that takes one dash or two, as llama-swap's do."""
    return click.option(f"--{name}", f"-{name}", *more, **settings)


def switch(name: str, **settings: Any) -> Callable[[_F], _F]:
    """Declare an on/off option that also takes Go's spelling, as in -watch-config=true."""
    return flag(name, type=bool, is_flag=False, flag_value=True, **settings)


def config_options(command: _F) -> _F:
    """Add the options that say where the config is. Pass their values on to `source_of`."""
    path = click.Path(path_type=Path, readable=False)
    for option in (
        context_option,
        flag(
            "models",
            type=path,
            multiple=True,
            metavar="DIR",
            help="Folders of GGUF files, in place of a config.",
        ),
        flag("config-dir", type=path, metavar="DIR", help="More config files, merged by name."),
        flag(
            "config",
            type=path,
            metavar="FILE",
            help="The config file.  [default: config.yaml, or else the models on this machine]",
        ),
    ):
        command = option(command)
    return command


context_option = flag(
    "ctx-size",
    type=click.IntRange(1),
    metavar="TOKENS",
    help="The context of found models that have none of their own.  "
    "[default: as large as fits, up to 32768]",
)


def source_of(
    config: Path | None = None,
    config_dir: Path | None = None,
    models: Sequence[Path] = (),
    ctx_size: int | None = None,
) -> ConfigSource:
    """Choose the config: the given files or folders, else ./config.yaml, else the found models."""
    if not (config or config_dir or models):
        config = _config_in_this_folder()
    if not (config or config_dir):
        return source_for_found_models(models, ctx_size)
    if models or ctx_size:
        raise click.UsageError(
            '--models and --ctx-size take the place of a config; in one, use "discover"'
        )
    return Files(config, config_dir)


def _config_in_this_folder() -> Path | None:
    """Find config.yaml here. Many programs have a file of that name, and theirs is passed over."""
    file = Path("config.yaml")
    if not os.path.lexists(file):
        return None
    if is_a_config_of_ours(file):
        return file
    say(f"{file} is passed over, as it seems to be another program's; --config reads it", err=True)
    return None


def source_for_found_models(folders: Sequence[Path], context: int | None) -> GeneratedConfig:
    """Make a config for the models in `folders`, or by default those in other programs' stores."""
    folders = [Path(os.path.expanduser(folder)) for folder in folders]  # cmd.exe leaves a ~.
    for folder in folders:
        if not os.path.isdir(folder):
            raise click.ClickException(f"{folder}: is not a folder")
        if "${" in str(folder):
            raise click.ClickException(f"{folder}: cannot have ${{ in its name")
    discover: dict[str, Any]
    if folders:
        paths = [str(folder) for folder in folders]
        name = ", ".join(paths)
        discover = {"folders": paths}
    else:
        name = "the models on this machine"
        discover = {"stores": presets.STORES}
    discover["context"] = context or 0
    return presets.for_found_models(name, discover)


def nothing_found(config: Config) -> click.ClickException:
    """Make the error for a search that found no model, with where it looked and what to try."""
    findings = config.findings
    folders = config.settings.discover.folders
    if folders:
        lines = [f"{folder}: holds no .gguf model" for folder in folders]
    else:
        lines = ["there is no config.yaml here for swapyard, and no model in any of these:"]
        lines += [f"  {folder}" for folder in findings.folders]
    advice = [
        "To get a model:     swapyard pull ggml-org/gemma-3-1b-it-GGUF",
        "To look for one:    swapyard search qwen",
        "To use your own:    swapyard --models DIR, or swapyard --config FILE",
        "To see a demo:      swapyard demo",
    ]
    return click.ClickException("\n".join([*lines, *findings.remarks(), "", *advice]))


def config_with_found_models(source: ConfigSource, patience: float = BRIEF_PATIENCE) -> Config:
    """Load a config with the models that it discovers, and with no budget."""
    with DryRunner(Freshness.NEW_DEVICES) as dry_runner:
        config, report = with_found_models(source.read(), os.environ, dry_runner, patience)
        report.raise_errors()
    return config


def parse_address(text: str, option: str = "--listen") -> tuple[str | None, int]:
    """Parse an option's HOST:PORT. A host of None means every interface."""
    try:
        return address(text)
    except ValueError as error:
        raise click.BadParameter(f'{error}, got "{text}"', param_hint=option) from None


def most_privileged_key(config: Config) -> str | None:
    """Pick the config's API key that may do most: an unscoped one, and of those an admin's."""
    keys = config.settings.api_keys
    if not keys:
        return None
    return min(keys, key=lambda key: (key.is_scoped, not key.admin)).key
