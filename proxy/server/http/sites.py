"""Keeping pages on other sites away from what is not theirs.

A browser sends such a page's requests from the operator's machine, perhaps with a remembered
password. So this holds with keys or without, and no header that a page can set switches it off.
"""

import ipaddress
import re
from contextlib import suppress
from fnmatch import fnmatch
from urllib.parse import urlsplit

from aiohttp import HttpVersion11, web

from proxy.core.errors import Failure
from proxy.server.http.context import Context

# Nobody on the internet can register these names.
_LOCAL_NAMES = (".localhost", ".local", ".lan", ".internal", ".home.arpa")
# Apple's and Qt's libraries name a language, as a browser does. Safari uses the first for icons.
_NATIVE_APP = re.compile(r"(?!.*(Safari|WebKit)).* (CFNetwork|Alamofire)/.*|Mozilla/5\.0")
_SITE_HEADERS = ("Sec-Fetch-Site", "Origin", "Referer")


def require_own_site(context: Context) -> None:
    """Raise a 403 if the request comes, or may come, from a page on another site."""
    if is_from_another_site(context) or _may_be_hiding_its_site(context.request):
        message = (
            "a page on another site may not call this. Behind a reverse proxy, pass the Host "
            "header on (for nginx: proxy_set_header Host $http_host) and see allowedHosts"
        )
        raise Failure(403, "cross_site", message)
    require_known_host(context)


def require_known_host(context: Context) -> None:
    """Raise a 403 unless the Host header has a name that we trust.

    A site that points its own name at us is the same origin, and only Host gives it away.
    """
    _, name = _address_and_host(f"//{context.request.headers.get('Host', '')}")
    if not _is_trusted_host(context, name):
        message = "without apiKeys, this answers only to local names; add this one to allowedHosts"
        raise Failure(403, "unknown_host", message)


def is_from_another_site(context: Context) -> bool:
    """Return whether the request's headers say that a page on another site made it."""
    request = context.request
    headers = request.headers
    if site := headers.get("Sec-Fetch-Site"):
        return site not in ("same-origin", "none")
    page = headers.get("Origin") or headers.get("Referer")
    if page is None:
        return False
    address, name = _address_and_host(page)
    if address and address == headers.get("Host"):
        return False
    # A reverse proxy may have replaced Host. No browser speaks HTTP/1.0 as nginx does, and none
    # lets another site's page send either header without our leave.
    by_stock_nginx = request.version < HttpVersion11 and "X-Swapyard-Dashboard" in headers
    is_proxied = by_stock_nginx or address == headers.get("X-Forwarded-Host")
    return not (address and is_proxied and _is_trusted_host(context, name))


def _is_browser(request: web.BaseRequest) -> bool:
    """Recognise a browser. A page that asks without our leave cannot change the User-Agent."""
    agent = request.headers.get("User-Agent", "")
    has_language = request.headers.get("Accept-Language", "*") != "*"
    return "Gecko" in agent or (has_language and not _NATIVE_APP.fullmatch(agent))


def is_browser_without_site(request: web.BaseRequest) -> bool:
    """Return whether a browser sent the request without saying which page made it.

    Over plain HTTP to another machine, browsers tell nothing that a page cannot suppress.
    """
    return _is_browser(request) and not tells_its_site(request)


def tells_its_site(request: web.BaseRequest) -> bool:
    return any(name in request.headers for name in _SITE_HEADERS)


def _may_be_hiding_its_site(request: web.BaseRequest) -> bool:
    """Return whether a browser that names no site may be acting for another site's page.

    Opening an address in a tab is let through, except for /unload, where a mere GET does harm.
    """
    # Another site's page can set Accept, but not this header.
    is_navigation = "Upgrade-Insecure-Requests" in request.headers
    return is_browser_without_site(request) and (request.path == "/unload" or not is_navigation)


def _is_trusted_host(context: Context, name: str) -> bool:
    """Trust a local name, an IP address or one of `allowedHosts`. With API keys, trust any name."""
    settings = context.config.settings
    name = name.rstrip(".")
    if settings.api_keys or "." not in name or name.endswith(_LOCAL_NAMES):
        return True
    with suppress(ValueError):
        return bool(ipaddress.ip_address(name))
    return any(fnmatch(name, pattern.lower()) for pattern in settings.allowed_hosts)


def _address_and_host(url: str) -> tuple[str, str]:
    """Return a URL's host with its port, and its host alone."""
    with suppress(ValueError):
        parts = urlsplit(url)
        return parts.netloc, parts.hostname or ""
    return "", "invalid.name"
