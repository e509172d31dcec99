"""Whole copies of recent requests and answers, kept only in memory, if `captureBuffer` is set."""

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
    """Keeps the latest exchanges that fit into `capacity` bytes, with their secrets removed."""

    def __init__(self) -> None:
        self.capacity = 0
        self._secrets: Sequence[str] = ()
        self._by_request: OrderedDict[int, bytes] = OrderedDict()
        self._size = 0

    def configure(self, settings: Settings) -> None:
        self.capacity = settings.capture_buffer * 2**20
        own_keys = [key.key for key in settings.api_keys]
        peer_keys = [peer.api_key for peer in settings.peers.values() if peer.api_key]
        self._secrets = own_keys + peer_keys
        self._drop_oldest_until_it_fits()

    def get(self, request_id: int) -> bytes | None:
        """Give a request's capture as JSON, if it is still kept."""
        return self._by_request.get(request_id)

    def add(
        self,
        request_id: int,
        request: Outbound,
        response_headers: Iterable[Header],
        response_body: bytes | bytearray,
    ) -> None:
        """Keep a request and its response, in place of the oldest ones if need be."""
        target = self._redacted(request.target.encode(errors="replace"))
        capture = {
            "request": {
                "method": request.method,
                "target": _SECRET_IN_QUERY.sub(rf"\1{_HIDDEN}", target),
                **self._describe(request.headers, request.body),
            },
            "response": self._describe(response_headers, response_body),
        }
        encoded = msgspec.json.encode(capture)
        self._by_request[request_id] = encoded
        self._size += len(encoded)
        self._drop_oldest_until_it_fits()

    def shown(self, headers: Iterable[Header]) -> dict[str, str]:
        """Give headers as text that may be shown, with all credentials removed."""
        shown = {}
        for raw_name, value in headers:
            name = raw_name.decode("latin-1")
            if _SECRET_NAME.search(name):
                shown[name] = _HIDDEN
            else:
                shown[name] = self._redacted(value)
        return shown

    def _describe(self, headers: Iterable[Header], body: bytes | bytearray) -> dict[str, object]:
        """Give the fields that a capture has for a request and a response alike."""
        longest = min(LONGEST_CAPTURE, self.capacity // 4)
        return {
            "headers": self.shown(headers),
            "body": self._redacted(body[:longest]),
            "cut_short": len(body) > longest,
        }

    def _redacted(self, data: bytes | bytearray) -> str:
        text = data.decode(errors="replace")
        for secret in self._secrets:
            text = text.replace(secret, _HIDDEN)
        return text

    def _drop_oldest_until_it_fits(self) -> None:
        while self._size > self.capacity:
            _, oldest = self._by_request.popitem(last=False)
            self._size -= len(oldest)
