"""API keys."""

from base64 import b64decode
from collections.abc import Iterator, Sequence
from contextlib import suppress
from hmac import compare_digest

from aiohttp import web

from proxy.config.schema import ApiKey
from proxy.core.errors import Failure


def authenticate(
    request: web.BaseRequest, keys: Sequence[ApiKey], *, on_purpose: bool = False
) -> ApiKey:
    """`on_purpose` leaves out a Basic password, which a browser remembers and sends by itself."""
    for offered in keys_sent_on_purpose(request) if on_purpose else _offered_keys(request):
        matches = [key for key in keys if compare_digest(offered, key.key.encode())]
        if matches:
            return matches[0]
    message = "a valid API key is needed: as a Bearer token, x-api-key or the Basic password"
    raise Failure(401, "invalid_api_key", message)


def keys_sent_on_purpose(request: web.BaseRequest) -> list[bytes]:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    keys = [credentials.strip() * (scheme.lower() == "bearer"), request.headers.get("x-api-key")]
    return [key.encode(errors="surrogateescape") for key in keys if key]


def _offered_keys(request: web.BaseRequest) -> Iterator[bytes]:
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "basic":
        with suppress(ValueError):
            yield b64decode(credentials).partition(b":")[2]
    yield from keys_sent_on_purpose(request)
