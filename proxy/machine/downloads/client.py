"""Requests to one service, with its credentials, its redirects and its rate limits.

They run on a private event loop in the caller's thread. Unlike a thread, a task can be ended at
once while its connection hangs.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing, asynccontextmanager
from pathlib import Path
from typing import ClassVar, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from proxy.core.clock import monotonic
from proxy.machine.downloads.rate_limits import seconds_to_wait
from proxy.machine.downloads.remote_files import (
    REPORT_INTERVAL,
    DownloadError,
    Interrupted,
    ProgressCallback,
    RateLimited,
    RemoteFile,
)
from proxy.machine.downloads.transfer import Transfer
from proxy.machine.proxies import ProxyTransport, UnusableProxy
from proxy.machine.system import system

log = logging.getLogger("swapyard")

_T = TypeVar("_T")
_LONGEST_JSON = 16 * 2**20
_TIMEOUT = 30.0
_MOST_REDIRECTS = 10
_MOST_WAITS = 5
_LONGEST_WAIT = 330
"""A request waits this many seconds for a rate limit. The hub's lasts for five minutes at most."""


class Downloader:
    """A client for one service. Its calls raise `DownloadError`, or `OSError` for the disk."""

    service: ClassVar[str]
    """What messages call such a service, such as "a hub"."""

    def __init__(self, address: str, variable: str, credentials: dict[str, str]) -> None:
        """The user can put another `address` into the environment's `variable`.

        Only that address is sent the headers in `credentials`.
        """
        self.address = address.rstrip("/")
        self.longest_wait = _LONGEST_WAIT
        self.while_waiting: Callable[[], None] = lambda: None
        """This is called often while a rate limit holds up a page, and may raise to end that."""
        self._variable = variable
        self._credentials = credentials
        self._limited_until = 0.0
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self._http = httpx.AsyncClient(
            headers={"Accept-Encoding": "identity", "User-Agent": "swapyard"},
            timeout=_TIMEOUT,
            transport=ProxyTransport(),
        )

    def close(self) -> None:
        with self._runner:
            self._runner.run(self._http.aclose())

    @property
    def is_rate_limited(self) -> bool:
        return monotonic() < self._limited_until

    def drops_credentials_after(self, response: httpx.Response) -> bool:
        """Whether to go on without the credentials after this answer to them."""
        return False

    def error_for(self, response: httpx.Response) -> DownloadError:
        """Explain why the service refused a request. A subclass knows more of the causes."""
        status = response.status_code
        path = quote(response.url.path[:200])  # A redirect may have put anything into it.
        message = f"{response.url.host} answered {status} for {path}"
        if status >= 500 or status in (408, 429):
            return Interrupted(message)
        return DownloadError(message)

    def get_json(self, url: str, shape: type[_T]) -> tuple[_T, str]:
        """Get a page of JSON as that type, and the next page's address, which may be empty."""
        response, body = self._runner.run(self._read_page(url))
        try:
            page = msgspec.json.decode(body, type=shape)
            next_url = response.links.get("next", {}).get("url", "")
        except (ValueError, RecursionError):
            message = f"{self.address} does not answer as {self.service} does; see {self._variable}"
            raise DownloadError(message) from None
        return page, next_url

    def check_access(self, url: str) -> None:
        """Raise `DownloadError` if the service would not hand out a file."""
        self._runner.run(self.locate(url))

    async def _read_page(self, url: str) -> tuple[httpx.Response, bytearray]:
        body = bytearray()
        async with self.request(url, {}, while_waiting=self.while_waiting) as response:
            if not response.is_success:
                raise self.error_for(response)
            async for chunk in response.aiter_bytes():
                body += chunk
                if len(body) > _LONGEST_JSON:
                    break
        return response, body

    async def locate(self, url: str) -> str:
        """Find the address at which a file is stored, so that its pieces need not ask the service.

        No range is named here, lest the address be signed for that range alone.
        """
        for _ in range(_MOST_REDIRECTS):
            async with self.request(url, {}, follow_redirects=False) as response:
                if response.is_error and response.status_code != 400:  # That asks for a range.
                    raise self.error_for(response)
            if not response.next_request:
                break
            asked = response.url
            onward = response.next_request.url
            url = str(onward)
            # A renamed repository, or a mirror that lacks the file, leads to the service again.
            if onward.netloc != asked.netloc and onward.path != asked.path:
                break
        return url

    @asynccontextmanager
    async def request(
        self,
        url: str,
        headers: dict[str, str],
        *,
        follow_redirects: bool = True,
        while_waiting: Callable[[], None] = lambda: None,
    ) -> AsyncIterator[httpx.Response]:
        """Stream a response of any status, once rate limits have been waited out."""
        waits: list[int] = []
        try:
            while True:
                while self.is_rate_limited:
                    while_waiting()
                    await asyncio.sleep(REPORT_INTERVAL)
                async with aclosing(await self._send(url, headers, follow_redirects)) as response:
                    if seconds := seconds_to_wait(response):
                        waits.append(seconds)
                        self._hold_requests(response.url.host, waits)
                    elif self._credentials and self.drops_credentials_after(response):
                        self._credentials = {}
                    else:
                        yield response
                        return
        except UnusableProxy as error:
            raise DownloadError(str(error)) from None
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise DownloadError(f"{self._variable} is no address: {error}") from None
        except httpx.HTTPError as error:
            is_timeout = isinstance(error, httpx.TimeoutException)
            cause = str(error) or ("it timed out" if is_timeout else "the connection broke")
            raise Interrupted(f"no answer from {self.address}: {cause}") from None

    async def _send(self, url: str, headers: dict[str, str], follow: bool) -> httpx.Response:
        request = self._http.build_request("GET", url, headers=headers)
        own = httpx.URL(self.address)
        if request.url.netloc == own.netloc and request.url.scheme in (own.scheme, "https"):
            # httpx drops any token when a redirect leads to another host.
            request.headers.update(self._credentials)
        return await self._http.send(request, stream=True, follow_redirects=follow)

    def _hold_requests(self, host: str, waits: list[int]) -> None:
        """Hold all requests for the last of one request's `waits`, unless they are too much."""
        seconds = waits[-1]
        cause = f"{host} has had too many requests from you"
        if sum(waits) > self.longest_wait or len(waits) > _MOST_WAITS:
            raise RateLimited(f"{cause}; try again in {seconds} s")
        if not self.is_rate_limited:
            log.warning("%s; waiting for %d s, as it asks", cause, seconds)
        self._limited_until = max(self._limited_until, monotonic() + seconds)

    def fetch(
        self, file: RemoteFile, partial: Path, target: Path, report: ProgressCallback
    ) -> None:
        """Complete the `partial` copy of a file, check it, and make it `target`."""
        is_resumed = partial.exists() and partial.stat().st_size > 0
        tries = 2 if is_resumed else 1  # A fault may lie in what an earlier download left.
        for _ in range(tries):
            with partial.open("a+b") as opened:
                digest = self._runner.run(Transfer(self, file, opened, report).fetch_rest())
            if digest == file.digest:
                system.replace(partial, target)
                return
            partial.unlink()
        raise DownloadError(f"{file.name} arrived corrupted: its checksum is wrong. It was removed")
