"""swapyard's own calls to an engine."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from proxy.config import ModelSpec
from proxy.engines.relay.messages import Outbound, RelayError, StillLoading
from proxy.engines.relay.upstream import Upstream
from proxy.machine import disk
from proxy.machine.hardware.reading import text_of

_KEY_IN_A_SCRIPT = re.compile(r"""--api[-_]key[= ]+["']?([^\s"'$]+)""")


class ControlError(Exception):
    pass


class NotYetLoaded(ControlError):
    """The engine says that it is still loading."""


class Control:
    def __init__(self, upstream: Upstream, spec: ModelSpec) -> None:
        self._upstream = upstream
        self._spec = spec

    async def call(self, method: str, path: str, body: object = None) -> dict[str, Any]:
        """Its answer, if that is a JSON object. Raises `ControlError` unless the status is 2xx."""
        answer = await self._call(method, path, body)
        return answer if isinstance(answer, dict) else {}

    async def call_for_list(self, path: str) -> list[Any]:
        if not isinstance(answer := await self._call("GET", path, None), list):
            raise ControlError(f"GET {path} gave no list")
        return answer

    async def _call(self, method: str, path: str, body: object) -> object:
        data = (
            body if isinstance(body, bytes) else b"" if body is None else json.dumps(body).encode()
        )
        headers = [(b"Content-Type", b"application/json"), (b"User-Agent", b"swapyard")]
        if key := await _key_of(self._spec):
            headers.append((b"Authorization", f"Bearer {key}".encode(errors="replace")))
        try:
            answer = await self._upstream.fetch(Outbound(method, path, headers, data))
        except StillLoading as error:
            raise NotYetLoaded(f"{method} {path}: {error}") from None
        except RelayError as error:
            raise ControlError(f"{method} {path}: {error}") from None
        if not 200 <= answer.head.status < 300:
            text = answer.body[:200].decode(errors="replace")
            raise ControlError(f"{method} {path} answered {answer.head.status} {text}")
        try:
            return json.loads(answer.body)
        except (ValueError, RecursionError):
            return None


async def _key_of(spec: ModelSpec) -> str:
    """The engine's own API key, by any of the ways in which llama.cpp and vLLM take one."""
    command = spec.command
    keys = command.option("--api-key", env="LLAMA_API_KEY") or command.env.get("VLLM_API_KEY")
    file = command.option("--api-key-file", env="LLAMA_ARG_API_KEY_FILE")
    file = file and command.host_path(file)
    if not keys and (found := _KEY_IN_A_SCRIPT.search(" ".join(spec.argv))):
        keys = found[1]
    if file and not keys:
        text = await disk.shared(("key", file), partial(text_of, Path(file)))
        keys = ",".join(line for line in text.splitlines() if line[:1] not in "#")
    return (keys or "").split(",")[0].strip()
