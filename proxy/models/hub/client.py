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
from proxy.models.stores.places import from_environment, hub_home

_T = TypeVar("_T")
_REFERENCE = re.compile(
    r"(?:https?://)?(?:hf\.co/|huggingface\.co/)?"
    r"(?P<repository>\w[\w.-]{0,95}/\w[\w.-]{0,95})/?(?::(?P<tag>[\w.+ /-]{1,200}))?",
    re.ASCII,
)
_UNSAFE_IN_A_NAME = re.compile(r'[\\:*?"<>|\x00-\x1f]|(^|/)[. ]*(/|$)')
_LONGEST_PAGE, _MOST_PAGES, _MOST_FILES = 16 * 2**20, 100, 100_000
_TIMEOUT = 30.0
_CHECK_THE_TOKEN = 'check that HF_TOKEN is of that account, or renew a login with "hf auth login"'


class PullError(Exception):
    """Its text says what went wrong, and what to do."""


class Interrupted(PullError):
    """The same request may well work if it is made again."""


class Reference(NamedTuple):
    repository: str
    tag: str
    """A quantisation or a file's name. Empty: the usual one."""

    @classmethod
    def parse(cls, text: str) -> "Reference":
        found = _REFERENCE.fullmatch(text.strip())
        if not found or re.search(r"--|\.\.", found["repository"]):
            raise PullError(
                f'"{text[:200]}" is no name on Hugging Face; give org/repository or '
                "org/repository:QUANT. Ollama's own library cannot be pulled from"
            )
        return cls(found["repository"], "" if found["tag"] in (None, "latest") else found["tag"])


class _Lfs(msgspec.Struct):
    oid: str


class HubFile(msgspec.Struct):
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
        """SHA-256, or for a small file git's SHA-1. Empty where a gate hides it."""
        digest = self.lfs.oid if self.lfs else self.oid
        return digest if re.fullmatch(f"[0-9a-f]{{{64 if self.lfs else 40}}}", digest) else ""

    @property
    def is_safe(self) -> bool:
        """Whether its name stays inside the cache, on any system."""
        return self.path.isprintable() and not _UNSAFE_IN_A_NAME.search(self.path)


class _Revision(msgspec.Struct):
    sha: str


class Hub:
    def __init__(self, repository: str) -> None:
        self.repository = repository
        named = os.environ.get("HF_ENDPOINT") or os.environ.get("MODEL_ENDPOINT")
        self._endpoint = (named or "https://huggingface.co").rstrip("/")
        self._token = _token()
        headers = {"Accept-Encoding": "identity", "User-Agent": "swapyard"}
        headers |= {"Authorization": f"Bearer {self._token}"} if self._token else {}
        # httpx drops the token when a redirect leads to another host.
        self._http = httpx.Client(headers=headers, timeout=_TIMEOUT, follow_redirects=True)

    def close(self) -> None:
        self._http.close()

    def commit(self) -> str:
        """That of its main branch."""
        url = f"{self._endpoint}/api/models/{self.repository}/revision/main"
        commit = self._json(url, _Revision)[0].sha
        if not re.fullmatch("[0-9a-f]{40}", commit):
            raise PullError(f"{self._endpoint} names a commit that cannot be one")
        return commit

    def files(self, commit: str) -> list[HubFile]:
        url = f"{self._endpoint}/api/models/{self.repository}/tree/{commit}?recursive=true"
        files = list[HubFile]()
        for _ in range(_MOST_PAGES):
            page, url = self._json(url, list[HubFile])
            files += [file for file in page if file.type == "file" and file.size >= 0]
            if len(files) > _MOST_FILES:
                break
            if not url.startswith(f"{self._endpoint}/"):
                return files
        raise PullError(f"{self.repository} has more files than swapyard can look through")

    @contextmanager
    def content(self, commit: str, file: HubFile, start: int) -> Iterator[httpx.Response]:
        url = f"{self._endpoint}/{self.repository}/resolve/{commit}/{quote(file.path)}"
        with self._get(url, {"Range": f"bytes={start}-"} if start else {}) as response:
            yield response

    def _json(self, url: str, shape: type[_T]) -> tuple[_T, str]:
        """With the address of its next page, if any."""
        body = bytearray()
        with self._get(url, {}) as response:
            for piece in response.iter_bytes():
                body += piece
                if len(body) > _LONGEST_PAGE:
                    break
        try:
            return msgspec.json.decode(body, type=shape), response.links.get("next", {}).get(
                "url", ""
            )
        except (ValueError, RecursionError):
            raise PullError(
                f"{self._endpoint} does not answer as a hub does; see HF_ENDPOINT"
            ) from None

    @contextmanager
    def _get(self, url: str, headers: dict[str, str]) -> Iterator[httpx.Response]:
        try:
            with self._http.stream("GET", url, headers=headers) as response:
                if not response.is_success:
                    raise self._refusal(response)
                yield response
        except (httpx.InvalidURL, httpx.UnsupportedProtocol) as error:
            raise PullError(f"HF_ENDPOINT is no address: {error}") from None
        except httpx.HTTPError as error:
            raise Interrupted(
                f"no answer from {self._endpoint}: {str(error) or 'it timed out'}"
            ) from None

    def _refusal(self, response: httpx.Response) -> PullError:
        status, code = response.status_code, response.headers.get("X-Error-Code")
        token = _CHECK_THE_TOKEN if self._token else "set HF_TOKEN"
        if code == "GatedRepo":
            page = f"{self._endpoint}/{self.repository}"
            return PullError(f"{self.repository} is gated: accept its terms at {page}, and {token}")
        if code == "RepoNotFound" or (status in (401, 404) and "/api/" in response.url.path):
            return PullError(
                f"the repository {self.repository} was not found. Check its name; "
                f"if it is private, an account must have access, so {token}"
            )
        kind = Interrupted if status >= 500 or status in (408, 429) else PullError
        return kind(f"the hub answered {status} for {response.url.path[:200]}")


def _token() -> str:
    """From the environment, or where the hub's own command has saved it."""
    token = os.environ.get("HF_TOKEN") or os.environ.get("HUGGING_FACE_HUB_TOKEN")
    token = (token or text_of(from_environment("HF_TOKEN_PATH") or hub_home() / "token")).strip()
    if not (token.isascii() and token.isprintable()):
        raise PullError("HF_TOKEN holds a character that no token has")
    return token
