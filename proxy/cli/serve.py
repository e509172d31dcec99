"""swapyard serve"""

import ssl
from pathlib import Path

import click

from proxy.app import Listen
from proxy.cli.inspect import checked_config
from proxy.cli.options import (
    config_errors_end_the_command,
    config_options,
    flag,
    parse_address,
    source_of,
    switch,
)
from proxy.cli.running import run_server
from proxy.config import Source

_FILE = click.Path(exists=True, dir_okay=False)


@click.command()
@config_options
@flag("listen", help="HOST:PORT, or :PORT for every interface.  [default: 127.0.0.1:8080]")
@flag("tls-cert-file", type=_FILE, help="Serve HTTPS; the default port is then 8443.")
@flag("tls-key-file", type=_FILE)
@switch("watch-config", help="Reload when the config changes.")
@switch("validate", help='Only check the config, as "swapyard check" does.')
@click.version_option(None, "--version", "-version", package_name="swapyard")
def serve(
    config: Path | None,
    config_dir: Path | None,
    models: Path | None,
    listen: str | None,
    tls_cert_file: str | None,
    tls_key_file: str | None,
    watch_config: bool | None,
    validate: bool | None,
) -> None:
    """Serve the models of a config or a folder."""
    tls = _tls(tls_cert_file, tls_key_file)
    host, port = parse_address(listen or ("8443" if tls else "8080"))
    source = source_of(config, config_dir, models)
    if validate:
        _validate(source)
    else:
        run_server(source, Listen(host, port, tls), watch=bool(watch_config))


def _validate(source: Source) -> None:
    """Its last line is llama-swap's, which scripts may look for."""
    with config_errors_end_the_command():
        config = checked_config(source)
    click.echo(
        f"config is valid: {len(config.models)} model(s), {len(config.settings.peers)} peer(s)"
    )


def _tls(certificate: str | None, key: str | None) -> ssl.SSLContext | None:
    if not certificate and not key:
        return None
    if not certificate or not key:
        raise click.UsageError("--tls-cert-file and --tls-key-file go together")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        message = f"{certificate} and {key} are no PEM certificate and its unencrypted key"
        raise click.ClickException(f"{message} ({error.strerror})") from None
    return context
