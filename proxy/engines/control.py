"""swapyard's own calls to an engine."""

import json
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from proxy.backends import Abilities
from proxy.backends.sleep import Call
from proxy.config import ModelSpec
from proxy.engines.relay.messages import Outbound, RelayError, StillLoading
from proxy.engines.relay.upstream import Upstream
from proxy.machine import disk
from proxy.machine.files import text_of


class ControlError(Exception):
    """One of swapyard's own calls to an engine has failed."""


class NotYetLoaded(ControlError):
    """The engine says that it is still loading."""


class Control:
    """Calls one engine's JSON routes, with that engine's API key."""

    def __init__(self, upstream: Upstream, spec: ModelSpec) -> None:
        self._upstream = upstream
        self._spec = spec

    async def call(self, method: str, path: str, body: object = None) -> dict[str, Any]:
        """Give the engine's JSON object, or else {}. Raises `ControlError` unless it is a 2xx."""
        answer = await self._call(method, path, body)
        return answer if isinstance(answer, dict) else {}

    async def call_for_list(self, path: str) -> list[Any]:
        """GET a JSON list. Raises `ControlError` if anything else comes."""
        answer = await self._call("GET", path, None)
        if not isinstance(answer, list):
            raise ControlError(f"GET {path} gave no list")
        return answer

    async def make_calls(self, calls: Sequence[Call]) -> None:
        """Make each call in turn. Raises `ControlError` at the first that fails."""
        for call in calls:
            answer = await self._call(call.method, call.path, call.body, call.api_key)
            fields = answer if isinstance(answer, dict) else {}
            if any(fields.get(name) != value for name, value in call.expects.items()):
                raise ControlError(call.otherwise)

    async def ask_abilities(self) -> Abilities | None:
        """Ask the engine what its model can do. Gives None if no answer can be read."""
        backend = self._spec.backend
        model = self._spec.settings.use_model_name or self._spec.id
        for path in backend.description_paths:
            with suppress(ControlError, AttributeError, LookupError, TypeError):
                description = await self.call("GET", path)
                if abilities := backend.abilities_told(path, description, model):
                    return abilities
        return None

    async def _call(self, method: str, path: str, body: object, key: str | None = None) -> object:
        """Send one request, and give its answer's JSON, or None if the answer is not JSON."""
        if body is None:
            data = b""
        elif isinstance(body, bytes):
            data = body
        else:
            data = json.dumps(body).encode()
        headers = [(b"Content-Type", b"application/json"), (b"User-Agent", b"swapyard")]
        key = key or await _key_of(self._spec)
        if key:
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
    """Find the engine's own API key, in its command or in the file that the command names."""
    backend = spec.backend
    if backend.api_key:
        return backend.api_key
    if not backend.api_key_file:
        return ""
    file = spec.command.host_path(backend.api_key_file)
    if not file:
        return ""
    text = await disk.shared(("key", file), partial(text_of, Path(file)))
    keys = [line.strip() for line in text.splitlines() if line and not line.startswith("#")]
    return keys[0] if keys else ""
