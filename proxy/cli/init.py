"""`swapyard init`: writing a first config, which goes on finding models as they come."""

import math
from pathlib import Path
from textwrap import indent
from typing import Any

import click

from proxy.app.loading import load_text
from proxy.backends import vllm
from proxy.cli.options import (
    config_with_found_models,
    context_option,
    nothing_found,
    source_for_found_models,
)
from proxy.cli.terminal import say, warn
from proxy.config import Config, ConfigError, presets
from proxy.config.writing import as_yaml, quoted
from proxy.engines.llama_cpp.programs import NO_ENGINE, llama_command
from proxy.models.stores.entries import entries_for_vllm
from proxy.models.stores.folders import NEEDS_VLLM

_HEADING = '# "swapyard check" tests this file, and docs/reference/keys.md lists its keys.\n\n'
_EXAMPLE = """\
  # cmd: llama-server -fa on # The default is the llama.cpp that swapyard finds.
  # models: # Settings by name or pattern. "swapyard ls" lists the names.
  #   "*Qwen*": {context: 65536, ttl: 5m, aliases: [qwen], flags: "-fa on"}
"""


@click.command()
@click.argument(
    "folder",
    metavar="[DIR]...",
    nargs=-1,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
)
@click.option(
    "-o",
    "--output",
    default="config.yaml",
    type=click.Path(path_type=Path),
    help="The file to write.",
)
@context_option
def init(folder: tuple[Path, ...], output: Path, ctx_size: int | None) -> None:
    """Write a config for the models on this machine, or for those under DIR."""
    folders = [each.absolute() for each in folder]
    config = config_with_found_models(source_for_found_models(folders, ctx_size), math.inf)
    vllm_entries = _vllm_entries(folders, config)
    if not config.models and not vllm_entries:
        raise nothing_found(config)
    refused = [name for name, entry in vllm_entries.items() if not _is_accepted(name, entry)]
    _write_new(output, _config_text(config, vllm_entries, refused))

    findings = config.findings
    if vllm_entries:  # The search skipped these models, but the new config has entries for them.
        findings.skipped = [each for each in findings.skipped if each.reason != NEEDS_VLLM]
    for remark in findings.remarks():
        say(remark, err=True)
    count = len(config.models) + len(vllm_entries) - len(refused)
    say(f"Wrote {output} (models: {count}). Serve it with:")
    say(f"  swapyard --config {quoted(output)}")
    if config.models and not llama_command():
        warn(NO_ENGINE)


def _vllm_entries(folders: list[Path], config: Config) -> dict[str, Any]:
    """Make config entries for the folders' models that need vLLM, under names that are free."""
    entries = {}
    for folder in folders:
        for name, entry in entries_for_vllm(folder).items():
            if name in config.ids:
                name = f"{name}-vllm"
            entries[name] = entry
    return entries


def _is_accepted(name: str, entry: dict[str, Any]) -> bool:
    """Whether a config with this model would start. If not, the user is told why."""
    text = presets.ROUTING + as_yaml({"models": {name: entry}})
    try:
        load_text({name: text})
    except ConfigError as error:
        warn(f"{name} is written as a comment: {error.problems[0].message}")
        return False
    return True


def _config_text(config: Config, vllm_entries: dict[str, Any], refused: list[str]) -> str:
    """Lay out the new config file as YAML, with comments for its reader."""
    discover = config.settings.discover.model_dump(exclude_defaults=True)
    text = f"{_HEADING}{presets.TIMES}\n{as_yaml({'discover': discover})}{_EXAMPLE}\n"
    if vllm_entries:
        text += f"models:\n  # {vllm.MEMORY_ADVICE}\n"
        for name, entry in vllm_entries.items():
            text += indent(as_yaml({name: entry}), "  # " if name in refused else "  ")
        text += "\n"
    return text + presets.ROUTING


def _write_new(output: Path, text: str) -> None:
    """Write a file that must not exist yet."""
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        message = f"{output} exists and is left as it is; name another with -o"
        raise click.ClickException(message) from None
    except OSError as error:
        raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
