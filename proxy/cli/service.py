"""`swapyard service install` and `uninstall`: running the server at each login."""

import os
import re
import socket
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from proxy.cli.options import parse_address, source_of
from proxy.cli.running import config_to_serve
from proxy.cli.serve import serve
from proxy.cli.terminal import say
from proxy.config import Config, Files
from proxy.config.loader import resolve
from proxy.core.errors import describe_os_error
from proxy.machine.caches import make_private_folder
from proxy.machine.system import system
from proxy.machine.system.services.base import Manager, Service, ServiceError, own_folder
from proxy.models.stores.places import path_from_environment

_Address = tuple[str, int]

_OPTIONS = [
    each for each in serve.params if each.name not in ("validate", "version", "allow_empty")
]
_FOLDER_VARIABLE = re.compile(
    r"XDG_(STATE|CACHE|DATA|CONFIG)_HOME|HF_(HOME|HUB_CACHE|TOKEN_PATH)|HUGGINGFACE_HUB_CACHE"
    r"|LLAMA_CACHE|OLLAMA_MODELS"
)
_OTHER_VARIABLE = re.compile(
    r"PATH|PYTHONPATH|(DY)?LD_LIBRARY_PATH|MODEL_ENDPOINT|HUGGING_FACE_HUB_TOKEN"
    r"|(?i:(https?|all|no)_proxy)|SSL_CERT_(FILE|DIR)"
    r"|(HF|LLAMA|GGML|CUDA|HIP|HSA|ROCR|ZES?|ONEAPI|VK)_\w+"
)
"""These say where programs are, how to reach the hub, and which GPUs engines use."""
_START_TIMEOUT = 90
_RELEASE_TIMEOUT = 5
_POLL = 0.1


@click.group()
def service() -> None:
    """Run the server at each login, or stop doing so."""


@service.command(params=list(_OPTIONS))
@click.pass_context
def install(context: click.Context, /, **options: Any) -> None:
    """Start the server now and at each login, with these options.

    Run it again to change them.
    """
    with _manager() as manager:
        context.invoke(serve, validate=True, **options)
        source = source_of(
            options["config"], options["config_dir"], options["models"], options["ctx_size"]
        )
        config = config_to_serve(source, may_be_empty=True)
        addresses = _addresses(options, config)
        if isinstance(source, Files):
            options["config"] = source.file
            folder = Path.cwd()  # A config's relative paths start here.
        else:
            folder = own_folder()  # No config.yaml will turn up here.
            make_private_folder(folder)
        argv = [sys.executable, "-P", "-m", "proxy", "serve", "--allow-empty", *_words(options)]
        variables = _variables(config)
        is_replaced = manager.file.exists()
        say("Restarting the service..." if is_replaced else "Starting the service...")
        manager.install(
            Service(argv, str(folder), variables),
            before_start=lambda: _require_free(addresses, _RELEASE_TIMEOUT if is_replaced else 0),
            after_start=lambda: _wait_for_server(addresses, manager.log),
        )
    say(f"swapyard listens on {_text(addresses[0])}, and will start at each login.")
    say(f"Its models:     {source}")
    say(f"Its file:       {manager.file}")
    say(f"Its log:        {manager.log}")
    say(f"Its variables:  {', '.join(variables)}")


@service.command()
def uninstall() -> None:
    """Stop the service and remove it. Models, settings and logs stay."""
    with _manager() as manager:
        was_installed = manager.file.exists()
        manager.stop()
        manager.remove()
    say(f"Removed {manager.file}" if was_installed else "No service is installed.")


@contextmanager
def _manager() -> Iterator[Manager]:
    """Give this system's service manager once it has answered, and word what goes wrong."""
    try:
        manager = system.service_manager()
        manager.check()
        yield manager
    except ServiceError as error:
        raise click.ClickException(str(error)) from None
    except OSError as error:
        raise click.ClickException(f"{error.filename}: {describe_os_error(error)}") from None


def _words(options: Mapping[str, Any]) -> Iterator[str]:
    """Spell the server's options again, with every path made absolute."""
    for option in _OPTIONS:
        given = options[str(option.name)]
        for value in given if option.multiple else [given]:
            if not value:
                continue
            if isinstance(option.type, click.Path):
                value = Path(os.path.expanduser(value)).absolute()
            yield option.opts[0] if value is True else f"{option.opts[0]}={value}"


def _variables(config: Config) -> dict[str, str]:
    """Choose the variables that the server needs from this shell, which a login does not run."""
    _, report = resolve(config.texts, os.environ)
    variables = dict(report.env_used)
    for name, value in os.environ.items():
        if value.strip() and _FOLDER_VARIABLE.fullmatch(name):
            variables[name] = str(path_from_environment(name))
        elif _OTHER_VARIABLE.fullmatch(name):
            variables[name] = value
    return dict(sorted(variables.items()))


def _addresses(options: Mapping[str, Any], config: Config) -> list[_Address]:
    """List where the server will listen: its own address, and any for Ollama's API."""
    texts = [options["listen"] or ("8443" if options["tls_cert_file"] else "8080")]
    if ollama := options["ollama"] or config.settings.ollama:
        texts.append(ollama)
    addresses = [(host or "0.0.0.0", port) for host, port in map(parse_address, texts)]
    ports = {port for _, port in addresses}
    if 0 in ports or len(set(addresses)) < len(addresses):
        raise ServiceError("a service needs a fixed port of its own for each of its addresses")
    return addresses


def _require_free(addresses: list[_Address], patience: float) -> None:
    """Raise unless the server could listen. An earlier service may need a moment to let go."""
    deadline = time.monotonic() + patience
    for address in addresses:
        while _accepts(address):
            if time.monotonic() >= deadline:
                raise ServiceError(
                    f"{_text(address)} is in use, perhaps by Ollama or a swapyard in a terminal; "
                    "stop that, or choose another port with --listen or --ollama"
                )
            time.sleep(_POLL)
        try:
            family, *_, resolved = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
            with socket.socket(family) as probe:
                system.bind_as_a_server(probe, str(resolved[0]), address[1])
        except OSError as error:
            reason = describe_os_error(error)
            raise ServiceError(f"cannot listen on {_text(address)}: {reason}") from None


def _wait_for_server(addresses: list[_Address], log: str) -> None:
    """Wait until the server listens, as a manager reports success as soon as it has a process."""
    deadline = time.monotonic() + _START_TIMEOUT
    while not all(map(_accepts, addresses)):
        if time.monotonic() >= deadline:
            raise ServiceError(f"the server did not start, so nothing was changed; see {log}")
        time.sleep(_POLL)


def _accepts(address: _Address) -> bool:
    host, port = address
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    try:
        with socket.create_connection((host, port), timeout=1) as connection:
            # A connection to a free port may be given that very port, and reach itself.
            return bool(connection.getsockname() != connection.getpeername())
    except OSError:
        return False


def _text(address: _Address) -> str:
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
