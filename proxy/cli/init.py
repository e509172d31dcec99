"""swapyard init"""

import shlex
from pathlib import Path
from textwrap import indent

import click

from proxy.cli.options import config_errors_end_the_command
from proxy.config.resolved import HEARTBEAT
from proxy.config.writing import as_yaml
from proxy.weights.folder import NO_ENGINE, ModelFolder, llama_command, llama_macro

_ROUTING = """\
routing:
  scheduler:
    use: adaptive # Learns when a swap is worth putting off.
  router:
    use: budget # Keeps as many models loaded as fit. "swapyard plan" shows which do.
    # settings:
    #   budget: {devices: {gpu0: 24GiB, ram: 48GiB}, pinned: []}
"""


@click.command()
@click.argument(
    "folder", metavar="DIR", type=click.Path(exists=True, file_okay=False, path_type=Path)
)
@click.option("-o", "--output", default="config.yaml", type=click.Path(path_type=Path))
def init(folder: Path, output: Path) -> None:
    """Write a config for the GGUF files and Hugging Face folders under DIR."""
    with config_errors_end_the_command():
        ggufs, for_vllm = ModelFolder(folder).gguf_models(), ModelFolder(folder).vllm_models()
    for_vllm = {
        f"{name}-vllm" if name in ggufs else name: entry for name, entry in for_vllm.items()
    }
    if not ggufs and not for_vllm:
        raise click.ClickException(f"{folder} holds no .gguf file and no Hugging Face model")
    text = '# "swapyard check" tests this file, and docs/configuration.md describes its keys.\n\n'
    text += "healthCheckTimeout: 10m # How long a model may take to load.\n"
    text += f"heartbeat: {HEARTBEAT}s # Keep a stream alive while it waits.\n"
    text += "globalTTL: 1h # Unload a model after so long without a request.\n\n"
    if ggufs:
        text += (
            as_yaml({"macros": {"llama": llama_macro(llama_command() or ["llama-server"])}}) + "\n"
        )
    text += "models:\n"
    for models, note in (
        (ggufs, "llama.cpp. Raise --ctx-size for long conversations."),
        (for_vllm, "vLLM takes most of a GPU unless --gpu-memory-utilization says less."),
    ):
        text += indent(f"# {note}\n{as_yaml(models)}\n", "  ") if models else ""
    try:
        with output.open("x", encoding="utf-8") as file:
            file.write(text + _ROUTING)
    except FileExistsError:
        raise click.ClickException(
            f"{output} exists and is left as it is; name another with -o"
        ) from None
    except OSError as error:
        raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
    click.echo(f"Wrote {output} (models: {len(ggufs) + len(for_vllm)}). Serve it with:")
    click.echo(f"  swapyard --config {shlex.quote(str(output))}")
    if ggufs and not llama_command():
        click.echo(f"warning: {NO_ENGINE}", err=True)
