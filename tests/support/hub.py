"""Hugging Face's hub on loopback, with its redirects, its pages and its bad days."""

import asyncio
import hashlib

from aiohttp import web

PAGE = 2


class Hub:
    def __init__(self):
        self.repositories, self.gated, self.commit = {}, set(), "a" * 40
        self.downloads = []
        """The headers of each request to the host that has the files."""
        self.corrupt = self.ignores_range = False
        self.stall_after = self.cut_after = None
        self.stalled = asyncio.Event()

    async def start(self, stack, monkeypatch):
        app = web.Application()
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
        monkeypatch.setenv("HF_ENDPOINT", self.url)
        return self

    def _files(self, request):
        name = "{org}/{name}".format(**request.match_info)
        if name not in self.repositories:  # It does not tell a stranger which of the two it is.
            raise web.HTTPUnauthorized(text="Invalid username or password.")
        is_shut = name in self.gated and request.headers.get("Authorization") != "Bearer hf_good"
        return self.repositories[name], is_shut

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
        headers |= {
            "X-Linked-Size": str(len(data)),
            "Location": f"{self._storage}/storage/{_digest(data)}",
        }
        return web.Response(status=302, headers=headers)

    async def _content(self, request):
        self.downloads.append(request.headers)
        every = (data for files in self.repositories.values() for data in files.values())
        data = next(data for data in every if _digest(data) == request.match_info["digest"])
        data = data[:-1] + b"!" if self.corrupt else data
        start = 0 if self.ignores_range else request.http_range.start or 0
        response = web.StreamResponse(status=206 if start else 200)
        response.headers.update({"Content-Length": str(len(data) - start), "ETag": _digest(data)})
        if start:
            response.headers["Content-Range"] = f"bytes {start}-{len(data) - 1}/{len(data)}"
        await response.prepare(request)
        if request.method == "GET":
            await response.write(data[start:][: self.stall_after or self.cut_after])
            if self.stall_after:
                self.stalled.set()
                await asyncio.Event().wait()
            if self.cut_after:
                request.transport.close()
        return response


def _digest(data):
    return hashlib.sha256(data).hexdigest()
