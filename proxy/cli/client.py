"""A running server, as commands reach it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import click
import httpx

_F = TypeVar("_F", bound=Callable[..., Any])


class Unreachable(click.ClickException):
    pass


class Refused(click.ClickException):
    def __init__(self, response: httpx.Response) -> None:
        response.read()
        self.code, message = (
            "",
            f"{response.url} answered {response.status_code}; is that a swapyard?",
        )
        with suppress(ValueError, KeyError, TypeError):
            error = response.json()["error"]
            message, self.code = str(error["message"]), str(error["code"])
        if response.status_code == 401:
            message = "the server wants a valid key; give --api-key or set SWAPYARD_API_KEY"
        super().__init__(message)


def server_options(command: _F) -> _F:
    for option in (
        click.option("--api-key", envvar="SWAPYARD_API_KEY", show_envvar=True),
        click.option(
            "--url", envvar="SWAPYARD_URL", show_envvar=True, default="http://127.0.0.1:8080"
        ),
    ):
        command = option(command)
    return command


class Client:
    """Every failure becomes a `ClickException` that says what to do."""

    def __init__(self, url: str, api_key: str | None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/").removesuffix("/v1")
        api_key = (api_key or "").strip()
        if not api_key.isprintable():
            raise click.BadParameter("holds a control character", param_hint="--api-key")
        headers = {b"Authorization": f"Bearer {api_key}".encode()} if api_key else {}
        try:
            is_local = httpx.URL(self.url).host in ("localhost", "127.0.0.1", "::1")
        except httpx.InvalidURL as error:
            raise click.BadParameter(str(error), param_hint="--url") from None
        self._http = httpx.Client(
            base_url=self.url,
            headers=headers,
            timeout=httpx.Timeout(None, connect=10),
            # Naming a transport is what turns proxy variables off.
            transport=httpx.HTTPTransport() if is_local else None,
        )

    def call(self, method: str, path: str, **options: Any) -> Any:
        with self.stream(method, path, **options) as response:
            response.read()
        is_json = response.headers.get("Content-Type", "").startswith("application/json")
        return response.json() if is_json else response.text

    @contextmanager
    def stream(self, method: str, path: str, **options: Any) -> Iterator[httpx.Response]:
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
