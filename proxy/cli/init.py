"""swapyard init"""

import math
from pathlib import Path
from textwrap import indent

import click

from proxy.backends import vllm
from proxy.backends.llama_cpp import CONTEXT_FLAG
from proxy.cli.options import (
    config_with_found_models,
    context_option,
    found_in,
    nothing_found,
)
from proxy.config import presets
from proxy.config.writing import as_yaml, quoted
from proxy.models.stores.entries import NO_ENGINE, entries_for_vllm, llama_command
from proxy.models.stores.search import engine_for, search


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
    config = config_with_found_models(found_in(folder, ctx_size), patience=math.inf)
    ggufs = dict(sorted(search(config.settings, (), engine="${llama}").entries.items()))
    for_vllm = {
        f"{name}-vllm" if name in config.ids else name: entry
        for each in folder
        for name, entry in entries_for_vllm(each.absolute()).items()
    }
    if not ggufs and not for_vllm:
        raise nothing_found(config)

    text = '# "swapyard check" tests this file, and docs/configuration.md describes its keys.\n\n'
    text += f"{presets.TIMES}\n"
    if ggufs:
        text += as_yaml({"macros": {"llama": engine_for(config.settings)}}) + "\n"
    text += "models:\n"
    for models, note in (
        (ggufs, f"llama.cpp. A smaller {CONTEXT_FLAG} lets more of them stay loaded together."),
        (for_vllm, vllm.MEMORY_ADVICE),
    ):
        text += indent(f"# {note}\n{as_yaml(models)}\n", "  ") if models else ""
    _write_new(output, text + presets.ROUTING)

    for remark in config.findings.remarks():
        if not (for_vllm and "vLLM" in remark):
            click.echo(remark, err=True)
    click.echo(f"Wrote {output} (models: {len(ggufs) + len(for_vllm)}). Serve it with:")
    click.echo(f"  swapyard --config {quoted(output)}")
    if ggufs and not llama_command():
        click.echo(f"warning: {NO_ENGINE}", err=True)


def _write_new(output: Path, text: str) -> None:
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        message = f"{output} exists and is left as it is; name another with -o"
        raise click.ClickException(message) from None
    except OSError as error:
        raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
