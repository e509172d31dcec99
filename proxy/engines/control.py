"""swapyard's own calls to an engine."""

import asyncio
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from proxy.config import ModelSpec
from proxy.config.commands import option
from proxy.relay.messages import Outbound, RelayError
from proxy.relay.upstream import Upstream


class ControlError(Exception):
    pass


class Control:
    def __init__(self, upstream: Upstream, spec: ModelSpec) -> None:
        self._upstream = upstream
        self._spec = spec

    async def call(self, method: str, path: str, body: object = None) -> dict[str, Any]:
        """Its answer, if that is a JSON object. Raises `ControlError` unless the status is 2xx."""
        data = b"" if body is None else json.dumps(body).encode()
        headers = [(b"Content-Type", b"application/json")]
        if key := await asyncio.to_thread(_key_of, self._spec):
            headers.append((b"Authorization", f"Bearer {key}".encode(errors="replace")))
        try:
            answer = await self._upstream.fetch(Outbound(method, path, headers, data))
        except RelayError as error:
            raise ControlError(f"{method} {path}: {error}") from None
        if not 200 <= answer.head.status < 300:
            text = answer.body[:200].decode(errors="replace")
            raise ControlError(f"{method} {path} answered {answer.head.status} {text}")
        try:
            parsed = json.loads(answer.body)
        except (ValueError, RecursionError):
            return {}
        return parsed if isinstance(parsed, dict) else {}


def _key_of(spec: ModelSpec) -> str:
    """The engine's own API key, by any of the ways in which llama.cpp and vLLM take one."""
    env = {**os.environ, **spec.env}
    keys = option(spec.argv, "--api-key") or env.get("LLAMA_API_KEY") or env.get("VLLM_API_KEY")
    file = option(spec.argv, "--api-key-file") or env.get("LLAMA_ARG_API_KEY_FILE")
    if file and not keys:
        with suppress(OSError, ValueError):
            keys = ",".join(
                line for line in Path(file).read_text().splitlines() if line[:1] not in "#"
            )
    return (keys or "").split(",")[0].strip()
