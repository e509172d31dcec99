"""llama.cpp's releases on loopback, as GitHub serves them."""

import hashlib
import io
import tarfile
import zipfile
from contextlib import suppress

from aiohttp import web

from proxy.engines.llama_cpp.setup.releases import TESTED_TAG


def tarball(files, top="llama-b1"):
    """A file's content is text or bytes, or else ("link", target)."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name if name.startswith("/") else f"{top}/{name}")
            data = content.encode() if isinstance(content, str) else content
            if isinstance(content, tuple):
                member.type = tarfile.SYMTYPE
                member.linkname = content[1]
                data = b""
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def zipped(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


class Releases:
    def __init__(self):
        self.tags = {TESTED_TAG: {}}
        self.downloads = []
        """The name and the first byte of each download."""
        self.corrupt = False
        self.cut_after = None
        """No download gets past this byte."""

    async def start(self, stack, monkeypatch):
        app = web.Application()
        app.router.add_get("/releases/tags/{tag}", self._release)
        app.router.add_get("/download/{tag}/{name}", self._redirect)
        app.router.add_get("/storage/{tag}/{name}", self._content)
        runner = web.AppRunner(app, shutdown_timeout=0.1)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        monkeypatch.setenv("SWAPYARD_RELEASES", f"{self.url}/releases")
        return self

    def offer(self, ending, data, tag=TESTED_TAG, prefix=""):
        self.tags.setdefault(tag, {})[f"{prefix}llama-{tag}-bin-{ending}"] = data

    async def _release(self, request):
        tag = request.match_info["tag"]
        if tag not in self.tags:
            raise web.HTTPNotFound
        assets = [
            {
                "name": name,
                "size": len(data),
                "browser_download_url": f"{self.url}/download/{tag}/{name}",
                "digest": f"sha256:{hashlib.sha256(data).hexdigest()}",
            }
            for name, data in sorted(self.tags[tag].items())
        ]
        return web.json_response({"tag_name": tag, "assets": assets})

    async def _redirect(self, request):
        raise web.HTTPFound(request.path.replace("/download/", "/storage/"))

    async def _content(self, request):
        name = request.match_info["name"]
        data = self.tags[request.match_info["tag"]][name]
        start, end, _ = request.http_range.indices(len(data))
        self.downloads.append((name, start))
        if self.corrupt:
            data = data[::-1]
        response = web.StreamResponse()
        if "Range" in request.headers:
            response.set_status(206)
            response.headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(data)}"
        response.content_length = end - start
        with suppress(ConnectionError):  # A client may hang up at any moment.
            await response.prepare(request)
            await response.write(data[start : min(end, self.cut_after or end)])
        if self.cut_after:
            request.transport.close()
        return response
