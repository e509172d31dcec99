"""swapyard's own calls to an engine."""

import json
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
        self._headers = [(b"Content-Type", b"application/json")]
        from_env = spec.env.get("LLAMA_API_KEY") or spec.env.get("VLLM_API_KEY")
        if keys := option(spec.argv, "--api-key") or from_env:
            self._headers.append((b"Authorization", f"Bearer {keys.split(',')[0]}".encode()))

    async def call(self, method: str, path: str, body: object = None) -> dict[str, Any]:
        """Its answer, if that is a JSON object. Raises `ControlError` unless the status is 2xx."""
        data = b"" if body is None else json.dumps(body).encode()
        try:
            answer = await self._upstream.fetch(Outbound(method, path, self._headers, data))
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
