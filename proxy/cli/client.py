"""A running server, as commands reach it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import click
import httpx

from proxy.machine.proxies import UnusableProxy, proxy_for

DEFAULT_URL = "http://127.0.0.1:8080"
_F = TypeVar("_F", bound=Callable[..., Any])


class Unreachable(click.ClickException):
    """The server could not be reached, or the connection to it broke."""


class Refused(click.ClickException):
    """The server responded with an error. `code` is swapyard's code for it, or else empty."""

    def __init__(self, response: httpx.Response) -> None:
        response.read()
        self.status = response.status_code
        self.code = ""
        message = f"{response.url} answered {response.status_code}; is that a swapyard?"
        with suppress(ValueError, KeyError, TypeError):
            error = response.json()["error"]
            code = str(error["code"])
            message = str(error["message"])
            self.code = code  # Neither field counts unless both are there.
        if response.status_code == 401:
            message = "the server wants a valid key; give --api-key or set SWAPYARD_API_KEY"
        super().__init__(message)


def server_options(command: _F) -> _F:
    """Add the options that say how to reach a running server: `--url` and `--api-key`."""
    api_key_option = click.option(
        "--api-key", envvar="SWAPYARD_API_KEY", show_envvar=True, help="A key for that server."
    )
    url_option = click.option(
        "--url",
        envvar="SWAPYARD_URL",
        show_envvar=True,
        default=DEFAULT_URL,
        help="The running server.",
    )
    return url_option(api_key_option(command))


class Client:
    """Calls a server's API. Every failure becomes a `ClickException` that says what to do."""

    def __init__(self, url: str, api_key: str | None) -> None:
        if "://" not in url:
            url = f"http://{url}"
        self.url = url.rstrip("/").removesuffix("/v1")
        api_key = (api_key or "").strip()
        if not api_key.isprintable():
            raise click.BadParameter("holds a control character", param_hint="--api-key")
        self.api_key = api_key
        headers = {}
        if api_key:
            headers[b"Authorization"] = f"Bearer {api_key}".encode()
        try:
            self.is_local = httpx.URL(self.url).host in ("localhost", "127.0.0.1", "::1")
        except httpx.InvalidURL as error:
            raise click.BadParameter(str(error), param_hint="--url") from None
        try:
            proxy = None if self.is_local else proxy_for(httpx.URL(self.url))
        except UnusableProxy as error:
            raise click.ClickException(str(error)) from None
        self._http = httpx.Client(
            base_url=self.url,
            headers=headers,
            timeout=httpx.Timeout(None, connect=10),
            transport=httpx.HTTPTransport(proxy=proxy),
        )

    @classmethod
    def at(cls, host: str | None, port: int) -> "Client":
        """Make a client with no key for the server that listens at this address."""
        if host in (None, "0.0.0.0", "::"):
            host = "127.0.0.1"
        return cls(str(httpx.URL(scheme="http", host=host, port=port)), None)

    def call(self, method: str, path: str, **options: Any) -> Any:
        """Send a request, and return the response's JSON, or its text if it is not JSON."""
        with self.stream(method, path, **options) as response:
            response.read()
        if response.headers.get("Content-Type", "").startswith("application/json"):
            return response.json()
        return response.text

    @contextmanager
    def stream(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
        """Send a request, and give its response unread. Raises `Refused` or `Unreachable`."""
        try:
            with self._http.stream(method, path, **options) as response:
                if not response.is_success:
                    raise Refused(response)
                yield response
        except httpx.HTTPError as error:
            hint = "is it running? See --url and SWAPYARD_URL"
            if "CERTIFICATE" in str(error):
                hint = "SSL_CERT_FILE can name a certificate to trust"
            raise Unreachable(f"no answer from swapyard at {self.url} ({error}); {hint}") from None


def is_a_swapyard(client: Client) -> bool:
    try:
        return "build_date" in client.call("GET", "/api/version", timeout=5)
    except Refused as refusal:
        return refusal.code == "invalid_api_key"
    except (Unreachable, ValueError, TypeError):
        return False
