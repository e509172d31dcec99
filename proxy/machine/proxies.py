"""Sending requests through the proxy that the environment names, if it names one."""

import asyncio
from urllib.request import getproxies, proxy_bypass

import httpx
from socksio import SOCKSError

_ADVICE = "see HTTPS_PROXY, HTTP_PROXY and ALL_PROXY"


class UnusableProxy(Exception):
    """A proxy's address is wrong, so that trying again cannot help."""


class ProxyTransport(httpx.AsyncBaseTransport):
    """Chooses a proxy for each request.

    httpx's own choice fails on any setting that it does not know, even one that is not needed.
    """

    def __init__(self) -> None:
        self._transports: dict[httpx.URL | None, httpx.AsyncHTTPTransport] = {}

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        if not _has_a_valid_port(request.url):
            raise httpx.InvalidURL("its port is out of range")
        proxy = proxy_for(request.url)
        if proxy not in self._transports:
            self._transports[proxy] = httpx.AsyncHTTPTransport(proxy=proxy)
        transport = self._transports[proxy]
        if proxy is None:
            return await transport.handle_async_request(request)
        try:
            # httpx's own time-outs leave out the greeting of a SOCKS server.
            async with asyncio.timeout(2 * request.extensions["timeout"]["connect"]):
                return await transport.handle_async_request(request)
        except (httpx.TransportError, SOCKSError, TimeoutError) as error:
            cause = str(error) or "it is silent"
            shown = f"{proxy.scheme}://{proxy.netloc.decode()}"  # This leaves a password out.
            raise httpx.ProxyError(f"{cause} (through the proxy {shown}; {_ADVICE})") from None

    async def aclose(self) -> None:
        for transport in self._transports.values():
            await transport.aclose()


def proxy_for(url: httpx.URL) -> httpx.URL | None:
    """Find the proxy for an address. Raises `UnusableProxy`."""
    settings = getproxies()
    kind = url.scheme if settings.get(url.scheme) else "all"
    setting = settings.get(kind, "").strip()
    if not setting or _is_exempt(url, settings.get("no", "")):
        return None
    variable = f"{kind.upper()}_PROXY"
    try:
        proxy = httpx.URL(setting if "://" in setting else f"http://{setting}")
        is_an_address = bool(proxy.host) and _has_a_valid_port(proxy)
    except (httpx.InvalidURL, ValueError):
        is_an_address = False
    if not is_an_address:
        raise UnusableProxy(f"{variable} is no proxy's address, such as socks5://host:1080")
    if proxy.scheme == "socks":  # GNOME writes this for SOCKS 5.
        return proxy.copy_with(scheme="socks5")
    if proxy.scheme not in ("http", "https", "socks5", "socks5h"):
        raise UnusableProxy(
            f"{variable} names a {proxy.scheme} proxy, and only http, https and socks5 ones work"
        )
    return proxy


def _has_a_valid_port(url: httpx.URL) -> bool:
    return 0 <= (url.port or 0) < 2**16


def _is_exempt(url: httpx.URL, no_proxy: str) -> bool:
    """Whether NO_PROXY, or the system's own list, says to reach an address directly."""
    host = f"{url.host}:{url.port}" if url.port else url.host
    # urllib overlooks these forms.
    forms = {"*", f"{url.scheme}://{url.host}", f"{url.scheme}://{host}"}
    return any(entry.strip() in forms for entry in no_proxy.split(",")) or bool(proxy_bypass(host))
