"""Finding out which API key a request carries."""

from base64 import b64decode
from collections.abc import Iterator, Sequence
from contextlib import suppress
from hmac import compare_digest

from aiohttp import web

from proxy.config.schema import ApiKey
from proxy.core.errors import Failure


def authenticate(
    request: web.BaseRequest, keys: Sequence[ApiKey], *, explicit_only: bool = False
) -> ApiKey:
    """Return the one of `keys` that the request carries, or raise a 401.

    `explicit_only` leaves out a Basic password, which a browser remembers and sends by itself.
    """
    offered_keys = explicit_keys(request) if explicit_only else _all_offered_keys(request)
    for offered in offered_keys:
        matches = [key for key in keys if compare_digest(offered, key.key.encode())]
        if matches:
            return matches[0]
    message = "a valid API key is needed: as a Bearer token, x-api-key or the Basic password"
    raise Failure(401, "invalid_api_key", message)


def explicit_keys(request: web.BaseRequest) -> list[bytes]:
    """Return the request's Bearer token and x-api-key, which no browser adds by itself."""
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    bearer_token = credentials.strip() if scheme.lower() == "bearer" else None
    keys = [bearer_token, request.headers.get("x-api-key")]
    return [key.encode(errors="surrogateescape") for key in keys if key]


def _all_offered_keys(request: web.BaseRequest) -> Iterator[bytes]:
    """Yield the request's Basic password, and then its explicit keys."""
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            _user, _, password = b64decode(credentials).partition(b":")
            yield password
    yield from explicit_keys(request)
