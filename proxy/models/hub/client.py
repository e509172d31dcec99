"""The hub's HTTP API."""

import hashlib
import os
import re
from functools import partial
from pathlib import PurePosixPath
from typing import NamedTuple
from urllib.parse import quote

import httpx
import msgspec

from proxy.machine.downloads import Downloader, DownloadError, RemoteFile
from proxy.machine.files import text_of
from proxy.models.stores.places import hub_home, path_from_environment

_REFERENCE = re.compile(
    r"(?:https?://)?(?:hf\.co/|huggingface\.co/)?"
    r"(?P<repository>\w[\w.-]{0,95}/\w[\w.-]{0,95})/?(?::(?P<tag>[\w.+ /-]{1,200}))?",
    re.ASCII,
)
_SHA_1 = re.compile("[0-9a-f]{40}")
_SHA_256 = re.compile("[0-9a-f]{64}")
_UNSAFE_IN_A_NAME = re.compile(r'[\\:*?"<>|\x00-\x1f]|(^|/)[. ]*(/|$)')
_MOST_PAGES = 100
_MOST_FILES = 100_000
_CHECK_THE_TOKEN = 'check that HF_TOKEN is of that account, or renew a login with "hf auth login"'


class Reference(NamedTuple):
    """A model on the hub as a user names it, such as org/repository:Q4_K_M."""

    repository: str
    tag: str
    """This is a quantisation or a file's name. An empty one asks for the usual quantisation."""

    @classmethod
    def parse(cls, text: str) -> "Reference":
        """Read a name, which may begin with the hub's address. Raises `DownloadError`."""
        found = _REFERENCE.fullmatch(text.strip())
        if not found or re.search(r"--|\.\.", found["repository"]):
            raise DownloadError(
                f'"{text[:200]}" is no name on Hugging Face; give org/repository or '
                "org/repository:QUANT. Ollama's own library cannot be pulled from"
            )
        if found["tag"] in (None, "latest"):
            return cls(found["repository"], "")
        return cls(found["repository"], found["tag"])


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
        return self.path.isprintable() and not _UNSAFE_IN_A_NAME.search(self.path)


class _Revision(msgspec.Struct):
    sha: str


class Hub(Downloader):
    """A client for one repository on the hub."""

    service = "a hub"

    def __init__(self, repository: str) -> None:
        self.repository = repository
        endpoint = os.environ.get("HF_ENDPOINT") or os.environ.get("MODEL_ENDPOINT")
        self._token = _find_token()
        headers = {}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        super().__init__(endpoint or "https://huggingface.co", "HF_ENDPOINT", headers)

    def main_commit(self) -> str:
        """Ask which commit the repository's main branch is at."""
        url = f"{self.address}/api/models/{self.repository}/revision/main"
        revision, _ = self.get_json(url, _Revision)
        if not _SHA_1.fullmatch(revision.sha):
            raise DownloadError(f"{self.address} names a commit that cannot be one")
        return revision.sha

    def files(self, commit: str) -> list[HubFile]:
        """List all the files that the repository has at a commit, page by page."""
        url = f"{self.address}/api/models/{self.repository}/tree/{commit}?recursive=true"
        files: list[HubFile] = []
        for _ in range(_MOST_PAGES):
            page, url = self.get_json(url, list[HubFile])
            files += [file for file in page if file.type == "file" and file.size >= 0]
            if len(files) > _MOST_FILES:
                break
            has_next_page = url.startswith(f"{self.address}/")
            if not has_next_page:
                return files
        raise DownloadError(f"{self.repository} has more files than swapyard can look through")

    def remote_file(self, commit: str, file: HubFile) -> RemoteFile:
        """Say where a file's content is, and how the hub hashes it."""
        url = f"{self.address}/{self.repository}/resolve/{commit}/{quote(file.path)}"
        if file.lfs:
            return RemoteFile(file.name.name, url, file.size, file.digest)
        as_git_does = partial(hashlib.sha1, b"blob %d\0" % file.size)
        return RemoteFile(file.name.name, url, file.size, file.digest, as_git_does)

    def error_for(self, response: httpx.Response) -> DownloadError:
        """Explain why the hub refused a request, and what the user can do about it."""
        status = response.status_code
        code = response.headers.get("X-Error-Code")
        advice = _CHECK_THE_TOKEN if self._token else "set HF_TOKEN"
        if code == "GatedRepo":
            page = f"{self.address}/{self.repository}"
            return DownloadError(
                f"{self.repository} is gated: accept its terms at {page}, and {advice}"
            )
        if code == "RepoNotFound" or (status in (401, 404) and "/api/" in response.url.path):
            return DownloadError(
                f"the repository {self.repository} was not found. Check its name; "
                f"if it is private, an account must have access, so {advice}"
            )
        return super().error_for(response)


def _find_token() -> str:
    """Find the user's token in the environment, or where the hub's own command has saved it."""
    token = os.environ.get("HF_TOKEN") or os.environ.get("HUGGING_FACE_HUB_TOKEN")
    if not token:
        token = text_of(path_from_environment("HF_TOKEN_PATH") or hub_home() / "token")
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise DownloadError("HF_TOKEN holds a character that no token has")
    return token
