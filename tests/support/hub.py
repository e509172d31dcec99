"""Hugging Face's hub on loopback, with its redirects, its pages and its bad days."""

import asyncio
import hashlib
import time
from contextlib import suppress
from functools import lru_cache
from typing import get_args

from aiohttp import web

PAGE = 2
CHUNK = 2**16
SORTS = ("downloads", "likes", "lastModified", "createdAt", "trendingScore")


class Hub:
    def __init__(self):
        self.repositories, self.gated, self.commit = {}, set(), "a" * 40
        self.listings = {}
        """What a search says of a repository, such as its downloads, pipeline_tag and gguf."""
        self.renamed = {}
        self.broken = set()
        """These repositories are listed, but answer 500."""
        self.requests = []
        """The path of each request to the hub itself."""
        self.limits = {}
        """For a part of a path, the headers of each 429 that is still to be answered."""
        self.downloads = []
        """The headers of each request to the host that has the files."""
        self.sent = 0
        self.connections = set()
        self.corrupt = self.ignores_range = False
        self.stall_after = None
        """No download gets past this byte of its file."""
        self.cut_after = None
        """A response breaks off after this many bytes."""
        self.longest_range = None
        """A request for more bytes than this is answered with 400."""
        self.signature_lasts = None
        """A signed address expires after this many requests."""
        self.bytes_per_second = None
        """Each connection is held to this."""
        self.stalled = asyncio.Event()
        self._signatures = []

    async def start(self, stack, monkeypatch):
        monkeypatch.setenv("HF_ENDPOINT", await self.serve(stack))
        return self

    async def serve(self, stack):
        app = web.Application(middlewares=[self._guard])
        app.router.add_get("/api/models", self._search)
        app.router.add_get("/api/models/{org}/{name}/revision/{revision}", self._revision)
        app.router.add_get("/api/models/{org}/{name}/tree/{revision}", self._tree)
        app.router.add_get("/{org}/{name}/resolve/{revision}/{path:.+}", self._resolve)
        app.router.add_get("/storage/{digest}", self._content)
        runner = web.AppRunner(app, handler_cancellation=True, shutdown_timeout=0.1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        for _ in range(2):
            await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.url, self._storage = (f"http://127.0.0.1:{port}" for _, port in runner.addresses)
        return self.url

    @web.middleware
    async def _guard(self, request, handler):
        for part, refusals in self.limits.items():
            if part in request.path and refusals:
                raise web.HTTPTooManyRequests(headers=refusals.pop(0))
        if request.path.startswith("/storage/"):
            return await handler(request)
        self.requests.append(request.path)
        if request.headers.get("Authorization") not in (None, "Bearer hf_good"):
            message = "Invalid credentials in Authorization header"
            raise web.HTTPUnauthorized(headers={"X-Error-Message": message}, text=message)
        for old, new in self.renamed.items():
            if f"/{old}/" in request.path:
                raise web.HTTPTemporaryRedirect(request.raw_path.replace(old, new))
        return await handler(request)

    def _files(self, request):
        name = "{org}/{name}".format(**request.match_info)
        has_token = "Authorization" in request.headers
        if name in self.broken:
            raise web.HTTPInternalServerError
        if name not in self.repositories and has_token:
            raise web.HTTPNotFound(headers={"X-Error-Code": "RepoNotFound"})
        if name not in self.repositories:  # It does not tell a stranger which of the two it is.
            raise web.HTTPUnauthorized(text="Invalid username or password.")
        return self.repositories[name], name in self.gated and not has_token

    async def _search(self, request):
        from huggingface_hub.hf_api import ExpandModelProperty_T  # It is slow to import.

        query = request.query
        expand = query.getall("expand", []) + query.getall("expand[]", [])
        sort = query.get("sort", "trendingScore")
        limit = query.get("limit", "1000")
        is_known = sort in SORTS and set(expand) <= set(get_args(ExpandModelProperty_T))
        if not is_known or not limit.isdigit() or query.get("direction", "-1") != "-1":
            raise web.HTTPBadRequest
        found = []
        for name, files in self.repositories.items():
            tags = ["gguf"] if any(path.endswith(".gguf") for path in files) else []
            # All that the hub promises is to find the names that contain the text.
            is_match = query.get("search", "").lower() in name.lower()
            if is_match and set(query.getall("filter", [])) <= set(tags):
                usual = {"id": name, "downloads": 0, "likes": 0, "private": False, "tags": tags}
                found.append(usual | self.listings.get(name, {}))
        found.sort(key=lambda entry: entry.get(sort, 0), reverse=True)
        shown = {"id", *(expand or ["downloads", "likes", "private", "tags", "pipeline_tag"])}
        entries = [{key: entry[key] for key in shown & entry.keys()} for entry in found]
        return web.json_response(entries[: int(limit)])

    async def _revision(self, request):
        siblings = [{"rfilename": path} for path in self._files(request)[0]]
        return web.json_response({"id": "x", "sha": self.commit, "siblings": siblings})

    async def _tree(self, request):
        (files, is_shut), start = self._files(request), int(request.query.get("cursor", 0))
        entries = [{"type": "directory", "path": "sub", "size": 0, "oid": "0" * 40}]
        for path, data in files.items():
            lfs = {
                "oid": "*" * 64 if is_shut else _digest(data),
                "size": len(data),
                "pointerSize": 1,
            }
            entries.append(
                {"type": "file", "path": path, "size": len(data), "oid": "1" * 40, "lfs": lfs}
            )
        more = {"Link": f'<{request.url.update_query(cursor=start + PAGE)}>; rel="next"'}
        return web.json_response(
            entries[start : start + PAGE], headers=more if entries[start + PAGE :] else {}
        )

    async def _resolve(self, request):
        files, is_shut = self._files(request)
        if is_shut:
            raise web.HTTPUnauthorized(headers={"X-Error-Code": "GatedRepo"})
        data = files[request.match_info["path"]]
        headers = {"X-Repo-Commit": self.commit, "X-Linked-Etag": f'"{_digest(data)}"'}
        signature = len(self._signatures)
        self._signatures.append(0)
        headers |= {
            "X-Linked-Size": str(len(data)),
            "Location": f"{self._storage}/storage/{_digest(data)}?signature={signature}",
        }
        return web.Response(status=302, headers=headers)

    async def _content(self, request):
        self.downloads.append(request.headers)
        self.connections.add(request.transport)
        signature = int(request.query["signature"])
        self._signatures[signature] += 1
        if self.signature_lasts and self._signatures[signature] > self.signature_lasts:
            raise web.HTTPForbidden(text="Request has expired")
        every = (data for files in self.repositories.values() for data in files.values())
        data = next(data for data in every if _digest(data) == request.match_info["digest"])
        response = web.StreamResponse(headers={"ETag": _digest(data)})
        data = data[:-1] + b"!" if self.corrupt else data
        start, end = 0, len(data)
        if "Range" in request.headers and not self.ignores_range:
            start, end, _ = request.http_range.indices(len(data))
            if start >= end:
                raise web.HTTPRequestRangeNotSatisfiable
            response.set_status(206)
            response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(data)}"
        if self.longest_range and end - start > self.longest_range:
            raise web.HTTPBadRequest
        response.content_length = end - start
        with suppress(ConnectionError):  # A client may be killed at any moment.
            await response.prepare(request)
            if request.method == "GET":
                await self._send(request, response, data, start, end)
        return response

    async def _send(self, request, response, data, start, end):
        stalls = self.stall_after and self.stall_after < end
        last = min(end, self.stall_after or end, start + (self.cut_after or end))
        began = time.monotonic()
        for position in range(start, last, CHUNK):
            chunk = data[position : min(position + CHUNK, last)]
            if self.bytes_per_second:
                due = began + (position + len(chunk) - start) / self.bytes_per_second
                await asyncio.sleep(max(due - time.monotonic(), 0))
            self.sent += len(chunk)
            await response.write(chunk)
        if stalls:
            self.stalled.set()
            await asyncio.Event().wait()
        if last < end:
            request.transport.close()


class Hollow(bytes):
    """A file that is only listed, with any size."""

    def __new__(cls, size):
        hollow = super().__new__(cls, b"%d" % size)
        hollow.size = int(size)
        return hollow

    def __len__(self):
        return self.size


@lru_cache(maxsize=4)
def _digest(data):
    return hashlib.sha256(data).hexdigest()
