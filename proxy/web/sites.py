"""Keeping pages on other sites away from what is not theirs.

A browser sends such a page's requests from the operator's machine, perhaps with a remembered
password. So this holds with keys or without.
"""

import ipaddress
from contextlib import suppress
from fnmatch import fnmatch
from urllib.parse import urlsplit

from aiohttp import web

from proxy.errors import Failure
from proxy.web.context import Context

# Names that nobody on the internet can register.
_LOCAL_NAMES = (".localhost", ".local", ".lan", ".internal", ".home.arpa")


def require_own_site(context: Context) -> None:
    request, settings = context.request, context.config.settings
    if is_from_another_site(request) or _may_be_hiding_its_site(request):
        message = "a page on another site may not call this; use /ui, or a client such as curl"
        raise Failure(403, "cross_site", message)
    if not settings.api_keys and _may_be_rebound(request, settings.allowed_hosts):
        message = "without apiKeys, this answers only to local names; add this one to allowedHosts"
        raise Failure(403, "unknown_host", message)


def is_from_another_site(request: web.BaseRequest) -> bool:
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    source = headers.get("Origin") or headers.get("Referer")
    ours = (headers.get("Host"), headers.get("X-Forwarded-Host"))
    return source is not None and (_parts(source)[0] or "null") not in ours


def _may_be_hiding_its_site(request: web.BaseRequest) -> bool:
    """Over plain HTTP to another machine, browsers tell nothing that a page cannot suppress."""
    told = any(name in request.headers for name in ("Sec-Fetch-Site", "Origin", "Referer"))
    if told or not _is_browser(request):
        return False
    typed_by_hand = request.headers.get("Accept", "").startswith("text/html")
    return request.path == "/unload" or not typed_by_hand


def _may_be_rebound(request: web.BaseRequest, allowed: list[str]) -> bool:
    """A site that points its own name at us is the same origin, and only Host gives it away."""
    name = _parts(f"//{request.headers.get('Host', '')}")[1].rstrip(".")
    if "." not in name or name.endswith(_LOCAL_NAMES) or _address(name):
        return False
    if any(fnmatch(name, pattern.lower()) for pattern in allowed):
        return False
    # Programs on other machines may know us by any name, and no page controls them.
    client = _address(request.remote or "")
    forwarded = "X-Forwarded-For" in request.headers or "Forwarded" in request.headers
    return _is_browser(request) or bool(client and client.is_loopback and not forwarded)


def _is_browser(request: web.BaseRequest) -> bool:
    has_language = request.headers.get("Accept-Language", "*") != "*"
    return has_language or "Gecko" in request.headers.get("User-Agent", "")


def _parts(url: str) -> tuple[str, str]:
    """Host with its port, and host alone."""
    with suppress(ValueError):
        parts = urlsplit(url)
        return parts.netloc, parts.hostname or ""
    return "", "invalid.name"


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    with suppress(ValueError):
        return ipaddress.ip_address(text)
    return None
