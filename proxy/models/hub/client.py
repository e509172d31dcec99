"""The hub's HTTP API."""

import hashlib
import logging
import os
import re
from contextlib import suppress
from functools import partial
from pathlib import PurePosixPath
from typing import NamedTuple
from urllib.parse import parse_qs, quote, unquote, urlencode

import httpx
import msgspec

from proxy.core.text import printable
from proxy.machine.downloads import Downloader, DownloadError, RemoteFile
from proxy.machine.files import text_of
from proxy.models.gguf import PART
from proxy.models.stores.places import hub_home, path_from_environment

log = logging.getLogger("swapyard")

_REFERENCE = re.compile(
    r"(?P<repository>\w[\w.-]{0,95}/\w[\w.-]{0,95})"
    r"(?:/?(?::(?P<tag>[\w.+ /-]{1,200}))?"
    r"|/(?P<view>tree|blob|resolve|raw)/(?P<revision>[^/]{1,200})(?:/(?P<path>.{0,1000}))?)",
    re.ASCII,
)
_SCHEME = re.compile("^https?://", re.IGNORECASE)
_REPOSITORY_IN_A_PATH = re.compile(
    r"/([^/]+/[^/]+)/(?:revision|tree|resolve)/(?:main|[0-9a-f]{40})"
)
_SHA_1 = re.compile("[0-9a-f]{40}")
_SHA_256 = re.compile("[0-9a-f]{64}")
_UNSAFE_IN_A_NAME = re.compile(r'[\\:*?"<>|\x00-\x1f]|(^|/)[. ]*(/|$)')
_MOST_PAGES = 100
_MOST_MATCHES = 100
_MOST_FILES = 100_000
_CHECK_THE_TOKEN = (
    'check that HF_TOKEN is of that account, or renew an expired login with "hf auth login"'
)


class Reference(NamedTuple):
    """A model on the hub as a user names it, such as org/repository:Q4_K_M."""

    repository: str
    tag: str
    """This is a quantisation, a file's name, or a folder's with a slash at its end.

    An empty one asks for the usual quantisation.
    """

    @classmethod
    def parse(cls, text: str) -> "Reference":
        """Read a name, or the address of a page or file on the hub. Raises `DownloadError`."""
        address = text.strip().partition("#")[0]
        name, _, query = _without_host(address).partition("?")
        found = _REFERENCE.fullmatch(name)
        tag = _tag_in(found, query) if found else ""
        if not found or re.search(r"--|\.\.", found["repository"]) or printable(tag) != tag:
            raise DownloadError(
                f'"{text[:200]}" is no name on Hugging Face; give org/repository or '
                "org/repository:QUANT. Ollama's own library cannot be pulled from"
            )
        revision = unquote(found["revision"] or "main")
        if revision != "main":
            raise DownloadError(
                f"that address is of the revision {revision!r}, and only main can be pulled; "
                "put main in its place if that will do"
            )
        # Any part of a split model stands for the whole, which goes by its first.
        return cls(found["repository"], PART.sub(r"-00001-of-\2", tag))


def _without_host(address: str) -> str:
    """Take the scheme and the hub's host, or that of the user's mirror, off an address."""
    mirror = re.escape(_SCHEME.sub("", _endpoint()).removeprefix("www."))
    host = rf"(?i)^(?:www\.)?(?:{mirror}|hf\.co|huggingface\.co)/(?=.*/)"
    return re.sub(host, "", _SCHEME.sub("", address))


def _tag_in(found: re.Match[str], query: str) -> str:
    """Find what a name or an address asks for within its repository."""
    if shown := parse_qs(query).get("show_file_info"):
        return shown[0]
    if path := unquote(found["path"] or "").strip("/"):
        return f"{path}/" if found["view"] == "tree" else path
    if found["tag"] in (None, "latest"):
        return ""
    return found["tag"]


class _Lfs(msgspec.Struct):
    oid: str


class HubFile(msgspec.Struct):
    """An entry in the hub's list of a repository's files."""

    type: str
    path: str
    size: int = 0
    oid: str = ""
    lfs: _Lfs | None = None

    @property
    def name(self) -> PurePosixPath:
        return PurePosixPath(self.path)

    @property
    def digest(self) -> str:
        """Its SHA-256, or git's SHA-1 for a small file. A gated repository may leave it empty."""
        if self.lfs:
            if _SHA_256.fullmatch(self.lfs.oid):
                return self.lfs.oid
        elif _SHA_1.fullmatch(self.oid):
            return self.oid
        return ""

    @property
    def is_safe(self) -> bool:
        """Whether its name stays inside the cache, on any system."""
        return printable(self.path) == self.path and not _UNSAFE_IN_A_NAME.search(self.path)


class _Revision(msgspec.Struct):
    sha: str


class GgufFacts(msgspec.Struct):
    """What the hub has read from the header of one of a repository's files."""

    architecture: str | None = None
    context_length: float | None = None


class Listing(msgspec.Struct):
    """A repository, as the hub's search lists it."""

    id: str
    downloads: int = 0
    pipeline_tag: str | None = None
    gguf: GgufFacts | None = None


class Hub(Downloader):
    """A client for the hub."""

    service = "a hub"

    def __init__(self) -> None:
        credentials = {}
        self._advice = "set HF_TOKEN"
        if token := _find_token():
            credentials["Authorization"] = f"Bearer {token}"
            self._advice = _CHECK_THE_TOKEN
        super().__init__(_endpoint(), "HF_ENDPOINT", credentials)

    def gguf_repositories(self, text: str) -> list[Listing]:
        """List the most downloaded repositories with GGUF files whose names match a text."""
        query = {
            "search": text,
            "filter": "gguf",
            "sort": "downloads",
            "limit": _MOST_MATCHES,
            "expand": ["downloads", "pipeline_tag", "gguf"],
        }
        url = f"{self.address}/api/models?{urlencode(query, doseq=True, errors='replace')}"
        entries, _ = self.get_json(url, list[object])
        listings = []
        for entry in entries[:_MOST_MATCHES]:
            with suppress(msgspec.ValidationError):  # An uploader decides what a header holds.
                listings.append(msgspec.convert(entry, Listing))
        return listings

    def main_commit(self, repository: str) -> str:
        """Ask which commit a repository's main branch is at."""
        url = f"{self.address}/api/models/{repository}/revision/main"
        revision, _ = self.get_json(url, _Revision)
        if not _SHA_1.fullmatch(revision.sha):
            raise DownloadError(f"{self.address} names a commit that cannot be one")
        return revision.sha

    def files(self, repository: str, commit: str) -> list[HubFile]:
        """List all the files that a repository has at a commit or a branch, page by page."""
        url = f"{self.address}/api/models/{repository}/tree/{commit}?recursive=true"
        files: list[HubFile] = []
        for _ in range(_MOST_PAGES):
            page, url = self.get_json(url, list[HubFile])
            files += [file for file in page if file.type == "file" and file.size >= 0]
            if len(files) > _MOST_FILES:
                break
            has_next_page = url.startswith(f"{self.address}/")
            if not has_next_page:
                return files
        raise DownloadError(f"{repository} has more files than swapyard can look through")

    def remote_file(self, repository: str, commit: str, file: HubFile) -> RemoteFile:
        """Say where a file's content is, and how the hub hashes it."""
        url = f"{self.address}/{repository}/resolve/{commit}/{quote(file.path)}"
        if file.lfs:
            return RemoteFile(file.name.name, url, file.size, file.digest)
        as_git_does = partial(hashlib.sha1, b"blob %d\0" % file.size)
        return RemoteFile(file.name.name, url, file.size, file.digest, as_git_does)

    def drops_credentials_after(self, response: httpx.Response) -> bool:
        """The hub refuses a stale token even for a public repository, which needs none."""
        if response.status_code != 401 or "Authorization" not in response.request.headers:
            return False
        if response.headers.get("X-Error-Code") == "GatedRepo":
            return False
        log.warning(
            "%s refused your token, which may have expired, so swapyard goes on without it. "
            'Renew HF_TOKEN, or your login with "hf auth login"',
            response.url.host,
        )
        self._advice = 'renew HF_TOKEN, or your login with "hf auth login"'
        return True

    def error_for(self, response: httpx.Response) -> DownloadError:
        """Explain why the hub refused a request, and what the user can do about it."""
        status = response.status_code
        code = response.headers.get("X-Error-Code")
        found = _REPOSITORY_IN_A_PATH.search(response.url.raw_path.decode())
        if not found:
            return super().error_for(response)
        repository = found[1]
        if code == "GatedRepo":
            page = f"{self.address}/{repository}"
            return DownloadError(
                f"{repository} is gated: accept its terms at {page}, and {self._advice}"
            )
        if code == "RepoNotFound" or (status in (401, 404) and "/api/" in response.url.path):
            return DownloadError(
                f"the repository {repository} was not found. Check its name; "
                f"if it is private, an account must have access, so {self._advice}"
            )
        return super().error_for(response)


def _endpoint() -> str:
    endpoint = os.environ.get("HF_ENDPOINT") or os.environ.get("MODEL_ENDPOINT")
    return (endpoint or "https://huggingface.co").rstrip("/")


def _find_token() -> str:
    """Find the user's token in the environment, or where the hub's own command has saved it."""
    token = os.environ.get("HF_TOKEN") or os.environ.get("HUGGING_FACE_HUB_TOKEN")
    if not token:
        token = text_of(path_from_environment("HF_TOKEN_PATH") or hub_home() / "token")
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise DownloadError("HF_TOKEN holds a character that no token has")
    return token
