"""`swapyard serve`: running the server, which is also what happens with no command."""

import ssl
from typing import Any

import click

from proxy.app.listen import Listen
from proxy.cli.inspect import checked_config
from proxy.cli.options import (
    config_options,
    flag,
    parse_address,
    source_of,
    switch,
)
from proxy.cli.running import config_to_serve, run_server
from proxy.cli.terminal import say
from proxy.config import ConfigSource
from proxy.config.schema import OLLAMAS_ADDRESS

_FILE = click.Path(exists=True, dir_okay=False)


@click.command()
@config_options
@flag("listen", help="HOST:PORT, or :PORT for every interface.  [default: 127.0.0.1:8080]")
@flag(
    "ollama",
    is_flag=False,
    flag_value=OLLAMAS_ADDRESS,
    metavar="[HOST:PORT]",
    help=f"Also speak Ollama's API, by default at {OLLAMAS_ADDRESS}.",
)
@flag("tls-cert-file", type=_FILE, help="Serve HTTPS; the default port is then 8443.")
@flag("tls-key-file", type=_FILE, help="That certificate's key.")
@switch("watch-config", help="Reload when the config changes.")
@switch("validate", help='Only check the config, as "swapyard check" does.')
@switch("allow-empty", help="Start even if no model is found yet.")
@click.version_option(None, "--version", "-version", package_name="swapyard")
def serve(
    listen: str | None,
    ollama: str | None,
    tls_cert_file: str | None,
    tls_key_file: str | None,
    watch_config: bool | None,
    validate: bool | None,
    allow_empty: bool | None,
    **source_options: Any,
) -> None:
    """Serve the models of a config, of folders, or that are on this machine."""
    tls = _tls(tls_cert_file, tls_key_file)
    default_port = "8443" if tls else "8080"
    host, port = parse_address(listen or default_port)
    if ollama:
        parse_address(ollama, "--ollama")  # This only checks it, before any slow work.
    source = source_of(**source_options)
    if validate:
        _validate(source)
        return
    # Ollama's apps can pull a first model, so for them it may start with none.
    may_be_empty = bool(allow_empty or (ollama and not source_options["models"]))
    config = config_to_serve(source, may_be_empty=may_be_empty)
    run_server(source, config, Listen(host, port, tls, ollama=ollama), watch=bool(watch_config))


def _validate(source: ConfigSource) -> None:
    """Check a config, and end with the line that llama-swap prints, which scripts may look for."""
    config = checked_config(source)
    say(f"config is valid: {len(config.models)} model(s), {len(config.settings.peers)} peer(s)")


def _tls(certificate: str | None, key: str | None) -> ssl.SSLContext | None:
    """Make the TLS context for a certificate file and its key file, or None if neither is given."""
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
