"""llama.cpp's releases on GitHub, and the builds that one of them offers."""

import os
import re
from dataclasses import dataclass
from urllib.parse import quote

import httpx
import msgspec

from proxy.machine.downloads import Downloader, DownloadError, RemoteFile

TESTED_TAG = "b11434"
_RELEASES = "https://api.github.com/repos/ggml-org/llama.cpp/releases"
_VARIABLE = "SWAPYARD_RELEASES"
_ARCHIVE = re.compile(
    r"(?P<cudart>cudart-)?llama-(?:[\w.-]+-)?bin-(?P<system>macos|ubuntu|win)-"
    r"(?:(?P<backend>cpu|cuda|rocm|hip|sycl|vulkan)(?:-(?P<version>[\w.]+))?-)?"
    r"(?P<processor>x64|arm64)\.(?:zip|tar\.gz)",
    re.ASCII,
)
_DIGEST = re.compile("sha256:([0-9a-f]{64})")


@dataclass(frozen=True)
class Flavour:
    """What a build is made for, as the name of its archive tells."""

    system: str
    processor: str
    backend: str
    version: str
    """This is that of its backend's toolkit, such as CUDA's 12.8, if the name has one."""

    @classmethod
    def of(cls, archive: str) -> "Flavour | None":
        found = _ARCHIVE.fullmatch(archive)
        if not found:
            return None
        backend = found["backend"] or "cpu"
        if backend == "hip":  # Older releases call ROCm so.
            backend = "rocm"
        if (found["system"], found["processor"]) == ("macos", "arm64"):
            backend = "metal"
        return cls(found["system"], found["processor"], backend, found["version"] or "")

    @property
    def version_numbers(self) -> list[int]:
        return [int(number) for number in re.findall(r"\d{1,9}", self.version)]

    def __str__(self) -> str:
        return f"{self.backend} {self.version}".strip()


class _Asset(msgspec.Struct):
    name: str
    size: int
    browser_download_url: str
    digest: str | None = None


class _Release(msgspec.Struct):
    assets: list[_Asset]


class Releases(Downloader):
    """A client for llama.cpp's releases, or for a mirror of them."""

    service = "GitHub's API"

    def __init__(self) -> None:
        super().__init__(os.environ.get(_VARIABLE) or _RELEASES, _VARIABLE, {})

    def builds(self, tag: str) -> dict[Flavour, list[RemoteFile]]:
        """List the archives of each build in a release: the server's, and then CUDA's libraries.

        An archive's digest is empty if the release gives none.
        """
        release, _ = self.get_json(f"{self.address}/tags/{quote(tag, safe='')}", _Release)
        builds: dict[Flavour, list[RemoteFile]] = {}
        for asset in sorted(release.assets, key=lambda asset: asset.name.startswith("cudart-")):
            flavour = Flavour.of(asset.name)
            if not flavour or (asset.name.startswith("cudart-") and flavour not in builds):
                continue
            found = _DIGEST.fullmatch(asset.digest or "")
            digest = found[1] if found else ""
            file = RemoteFile(asset.name, asset.browser_download_url, asset.size, digest)
            builds.setdefault(flavour, []).append(file)
        return builds

    def error_for(self, response: httpx.Response) -> DownloadError:
        _, is_a_release, tag = response.url.path.rpartition("/tags/")
        if is_a_release and response.status_code == 404:
            return DownloadError(
                f'{self.address} has no release "{tag}"; a tag is like {TESTED_TAG}'
            )
        if response.headers.get("X-RateLimit-Remaining") == "0":
            advice = "try again in an hour, or download an archive yourself and give it to --from"
            return DownloadError(f"GitHub takes no more requests from your address; {advice}")
        return super().error_for(response)
