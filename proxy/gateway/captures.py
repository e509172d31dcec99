"""Recent requests and answers whole, where `captureBuffer` asks for that. In memory only."""

import re
from collections import OrderedDict
from collections.abc import Iterable, Sequence

import msgspec

from proxy.config.schema import Settings
from proxy.engines.relay.messages import Header, Outbound
from proxy.engines.relay.recording import LONGEST_CAPTURE

_HIDDEN = "[removed]"
_SECRET_NAME = re.compile(r"auth|cookie|key|token|secret|password", re.IGNORECASE)
_SECRET_IN_QUERY = re.compile(
    rf"([?&](?=[^=&?]*(?:{_SECRET_NAME.pattern}))[^=&?]*+=)[^&]*", re.IGNORECASE
)


class Captures:
    def __init__(self) -> None:
        self.capacity = 0
        self._secrets: Sequence[str] = ()
        self._kept: OrderedDict[int, bytes] = OrderedDict()
        self._size = 0

    def configure(self, settings: Settings) -> None:
        self.capacity = settings.capture_buffer * 2**20
        peer_keys = [peer.api_key for peer in settings.peers.values() if peer.api_key]
        self._secrets = [*(key.key for key in settings.api_keys), *peer_keys]
        self._trim()

    def get(self, request_id: int) -> bytes | None:
        """As JSON."""
        return self._kept.get(request_id)

    def add(
        self, request_id: int, request: Outbound, headers: Iterable[Header], body: bytes | bytearray
    ) -> None:
        target = _SECRET_IN_QUERY.sub(
            rf"\1{_HIDDEN}", self._text(request.target.encode(errors="replace"))
        )
        capture = {
            "request": {
                "method": request.method,
                "target": target,
                **self._message(request.headers, request.body),
            },
            "response": self._message(headers, body),
        }
        self._kept[request_id] = encoded = msgspec.json.encode(capture)
        self._size += len(encoded)
        self._trim()

    def shown(self, headers: Iterable[Header]) -> dict[str, str]:
        """Without credentials."""
        named = {name.decode("latin-1"): value for name, value in headers}
        return {n: _HIDDEN if _SECRET_NAME.search(n) else self._text(v) for n, v in named.items()}

    def _message(self, headers: Iterable[Header], body: bytes | bytearray) -> dict[str, object]:
        longest = min(LONGEST_CAPTURE, self.capacity // 4)
        return {
            "headers": self.shown(headers),
            "body": self._text(body[:longest]),
            "cut_short": len(body) > longest,
        }

    def _text(self, data: bytes | bytearray) -> str:
        text = data.decode(errors="replace")
        for secret in self._secrets:
            text = text.replace(secret, _HIDDEN)
        return text

    def _trim(self) -> None:
        while self._size > self.capacity:
            self._size -= len(self._kept.popitem(last=False)[1])
