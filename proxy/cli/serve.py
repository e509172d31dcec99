"""swapyard serve"""

from pathlib import Path

import click

from proxy.app import Listen
from proxy.cli.options import config_options, flag, load_or_exit, parse_address, source_of
from proxy.cli.running import run_server


@click.command()
@config_options
@flag("listen", default="127.0.0.1:8080", help="HOST:PORT, or :PORT for every interface.")
@click.version_option(None, "--version", "-version", package_name="swapyard")
def serve(config: Path | None, config_dir: Path | None, models: Path | None, listen: str) -> None:
    """Serve the models of a config or a folder."""
    address = Listen(*parse_address(listen))
    run_server(load_or_exit(source_of(config, config_dir, models)), address)
