"""`swapyard init`: writing a first config for the models that are found."""

import math
from dataclasses import replace
from pathlib import Path
from textwrap import indent
from typing import Any

import click

from proxy.app.found_engine import engine_for_found_models
from proxy.backends import vllm
from proxy.backends.llama_cpp import CONTEXT_FLAG
from proxy.cli.options import (
    config_with_found_models,
    context_option,
    nothing_found,
    source_for_found_models,
)
from proxy.config import Config, presets
from proxy.config.writing import as_yaml, quoted
from proxy.engines.llama_cpp.dry_runs import DryRunner
from proxy.engines.llama_cpp.programs import NO_ENGINE, llama_command
from proxy.models.stores.entries import entries_for_vllm
from proxy.models.stores.folders import NEEDS_VLLM
from proxy.models.stores.search import search


@click.command()
@click.argument(
    "folder",
    metavar="[DIR]...",
    nargs=-1,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
)
@click.option("-o", "--output", default="config.yaml", type=click.Path(path_type=Path))
@context_option
def init(folder: tuple[Path, ...], output: Path, ctx_size: int | None) -> None:
    """Write a config for the models on this machine, or for those under DIR."""
    config = config_with_found_models(source_for_found_models(folder, ctx_size), patience=math.inf)
    with DryRunner() as dry_runner:
        engine = engine_for_found_models(config.settings, dry_runner)
    findings = search(config.settings, (), replace(engine, command="${llama}"))
    llama_entries = dict(sorted(findings.entries.items()))
    vllm_entries = _vllm_entries(folder, config)
    if not llama_entries and not vllm_entries:
        raise nothing_found(config)
    _write_new(output, _config_text(engine.command, llama_entries, vllm_entries))

    findings = config.findings
    if vllm_entries:  # The search skipped these models, but the new config has entries for them.
        findings.skipped = [each for each in findings.skipped if each.reason != NEEDS_VLLM]
    for remark in findings.remarks():
        click.echo(remark, err=True)
    click.echo(f"Wrote {output} (models: {len(llama_entries) + len(vllm_entries)}). Serve it with:")
    click.echo(f"  swapyard --config {quoted(output)}")
    if llama_entries and not llama_command():
        click.echo(f"warning: {NO_ENGINE}", err=True)


def _vllm_entries(folders: tuple[Path, ...], config: Config) -> dict[str, Any]:
    """Make config entries for the folders' models that need vLLM, under names that are free."""
    entries = {}
    for folder in folders:
        for name, entry in entries_for_vllm(folder.absolute()).items():
            if name in config.ids:
                name = f"{name}-vllm"
            entries[name] = entry
    return entries


def _config_text(llama: str, llama_entries: dict[str, Any], vllm_entries: dict[str, Any]) -> str:
    """Lay out the new config file as YAML, with comments for its reader."""
    text = '# "swapyard check" tests this file, and docs/configuration.md describes its keys.\n\n'
    text += f"{presets.TIMES}\n"
    if llama_entries:
        text += as_yaml({"macros": {"llama": llama}}) + "\n"
    text += "models:\n"
    if llama_entries:
        advice = f"llama.cpp. A smaller {CONTEXT_FLAG} lets more of them stay loaded together."
        text += indent(f"# {advice}\n{as_yaml(llama_entries)}\n", "  ")
    if vllm_entries:
        text += indent(f"# {vllm.MEMORY_ADVICE}\n{as_yaml(vllm_entries)}\n", "  ")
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
