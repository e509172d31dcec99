"""The hub's HTTP API."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import NamedTuple, TypeVar
from urllib.parse import quote

import httpx
import msgspec

from proxy.machine.files import text_of
from proxy.models.stores.places import hub_home, path_from_environment

_T = TypeVar("_T")
_REFERENCE = re.compile(
    r"(?:https?://)?(?:hf\.co/|huggingface\.co/)?"
    r"(?P<repository>\w[\w.-]{0,95}/\w[\w.-]{0,95})/?(?::(?P<tag>[\w.+ /-]{1,200}))?",
    re.ASCII,
)
_SHA_1 = re.compile("[0-9a-f]{40}")
_SHA_256 = re.compile("[0-9a-f]{64}")
_UNSAFE_IN_A_NAME = re.compile(r'[\\:*?"<>|\x00-\x1f]|(^|/)[. ]*(/|$)')
_LONGEST_PAGE = 16 * 2**20
_MOST_PAGES = 100
_MOST_FILES = 100_000
_TIMEOUT = 30.0
_CHECK_THE_TOKEN = 'check that HF_TOKEN is of that account, or renew a login with "hf auth login"'


class PullError(Exception):
    """A model could not be fetched. The message says what went wrong, and what to do."""


class Interrupted(PullError):
    """A request to the hub failed, and may well work if it is made again."""


class Reference(NamedTuple):
    """A model on the hub as a user names it, such as org/repository:Q4_K_M."""

    repository: str
    tag: str
    """This is a quantisation or a file's name. An empty one asks for the usual quantisation."""

    @classmethod
    def parse(cls, text: str) -> "Reference":
        """Read a name, which may begin with the hub's address. Raises `PullError`."""
        found = _REFERENCE.fullmatch(text.strip())
        if not found or re.search(r"--|\.\.", found["repository"]):
            raise PullError(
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


class Hub:
    """A client for one repository on the hub. Its calls raise `PullError`."""

    def __init__(self, repository: str) -> None:
        self.repository = repository
        endpoint = os.environ.get("HF_ENDPOINT") or os.environ.get("MODEL_ENDPOINT")
        self._endpoint = (endpoint or "https://huggingface.co").rstrip("/")
        self._token = _find_token()
        headers = {"Accept-Encoding": "identity", "User-Agent": "swapyard"}
        if self._token:
            headers["Authorization"] = f"Bearer {self._token}"
        # httpx drops the token when a redirect leads to another host.
        self._http = httpx.Client(headers=headers, timeout=_TIMEOUT, follow_redirects=True)

    def close(self) -> None:
        self._http.close()

    def main_commit(self) -> str:
        """Ask which commit the repository's main branch is at."""
        url = f"{self._endpoint}/api/models/{self.repository}/revision/main"
        revision, _ = self._get_page(url, _Revision)
        if not _SHA_1.fullmatch(revision.sha):
            raise PullError(f"{self._endpoint} names a commit that cannot be one")
        return revision.sha

    def files(self, commit: str) -> list[HubFile]:
        """List all the files that the repository has at a commit, page by page."""
        url = f"{self._endpoint}/api/models/{self.repository}/tree/{commit}?recursive=true"
        files: list[HubFile] = []
        for _ in range(_MOST_PAGES):
            page, url = self._get_page(url, list[HubFile])
            files += [file for file in page if file.type == "file" and file.size >= 0]
            if len(files) > _MOST_FILES:
                break
            has_next_page = url.startswith(f"{self._endpoint}/")
            if not has_next_page:
                return files
        raise PullError(f"{self.repository} has more files than swapyard can look through")

    @contextmanager
    def content(self, commit: str, file: HubFile, start: int) -> Iterator[httpx.Response]:
        """Stream a file from the byte at `start`. The hub may send all of it instead."""
        url = f"{self._endpoint}/{self.repository}/resolve/{commit}/{quote(file.path)}"
        headers = {}
        if start:
            headers["Range"] = f"bytes={start}-"
        with self._get(url, headers) as response:
            yield response

    def _get_page(self, url: str, shape: type[_T]) -> tuple[_T, str]:
        """Get a page of JSON as that type, and the next page's address, which may be empty."""
        body = bytearray()
        with self._get(url, {}) as response:
            for piece in response.iter_bytes():
                body += piece
                if len(body) > _LONGEST_PAGE:
                    break
        try:
            page = msgspec.json.decode(body, type=shape)
            next_url = response.links.get("next", {}).get("url", "")
        except (ValueError, RecursionError):
            raise PullError(
                f"{self._endpoint} does not answer as a hub does; see HF_ENDPOINT"
            ) from None
        return page, next_url

    @contextmanager
    def _get(self, url: str, headers: dict[str, str]) -> Iterator[httpx.Response]:
        """Stream a successful response. Any failure, even in its body, becomes a `PullError`."""
        try:
            with self._http.stream("GET", url, headers=headers) as response:
                if not response.is_success:
                    raise self._error_for(response)
                yield response
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise PullError(f"HF_ENDPOINT is no address: {error}") from None
        except httpx.HTTPError as error:
            cause = str(error) or "it timed out"
            raise Interrupted(f"no answer from {self._endpoint}: {cause}") from None

    def _error_for(self, response: httpx.Response) -> PullError:
        """Explain why the hub refused a request, and what the user can do about it."""
        status = response.status_code
        code = response.headers.get("X-Error-Code")
        advice = _CHECK_THE_TOKEN if self._token else "set HF_TOKEN"
        if code == "GatedRepo":
            page = f"{self._endpoint}/{self.repository}"
            return PullError(
                f"{self.repository} is gated: accept its terms at {page}, and {advice}"
            )
        if code == "RepoNotFound" or (status in (401, 404) and "/api/" in response.url.path):
            return PullError(
                f"the repository {self.repository} was not found. Check its name; "
                f"if it is private, an account must have access, so {advice}"
            )
        message = f"the hub answered {status} for {response.url.path[:200]}"
        if status >= 500 or status in (408, 429):
            return Interrupted(message)
        return PullError(message)


def _find_token() -> str:
    """Find the user's token in the environment, or where the hub's own command has saved it."""
    token = os.environ.get("HF_TOKEN") or os.environ.get("HUGGING_FACE_HUB_TOKEN")
    if not token:
        token = text_of(path_from_environment("HF_TOKEN_PATH") or hub_home() / "token")
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise PullError("HF_TOKEN holds a character that no token has")
    return token
