"""Other servers whose models are offered here."""

import asyncio
from collections import Counter
from collections.abc import Mapping
from time import monotonic

from msgspec.structs import replace

from proxy.config.model_schema import Peer
from proxy.relay.messages import Outbound, Sink, Unreachable, without
from proxy.relay.remote import Remote
from proxy.tasks import Tasks

SKIP_UNREACHABLE_FOR = 30.0
CREDENTIALS = frozenset([b"authorization", b"x-api-key", b"cookie"])


class Peers:
    def __init__(self) -> None:
        self.in_flight: Counter[tuple[str, str]] = Counter()
        """By peer and model."""
        self._settings: Mapping[str, Peer] = {}
        self._remotes: dict[str, Remote] = {}
        self._users: Counter[Remote] = Counter()
        self._down_until: dict[str, float] = {}
        self._closing = Tasks()

    def configure(self, peers: Mapping[str, Peer]) -> None:
        for name, old in self._settings.items():
            if peers.get(name) != old:
                self._down_until.pop(name, None)
                if remote := self._remotes.pop(name, None):
                    self._closing.spawn(self._close_when_unused(remote))
        self._settings = peers

    def is_down(self, peer: str) -> bool:
        return monotonic() < self._down_until.get(peer, 0)

    def remote(self, peer: str) -> Remote:
        if peer not in self._remotes:
            settings = self._settings[peer]
            self._remotes[peer] = Remote(settings.proxy, settings.timeouts)
        return self._remotes[peer]

    def signed(self, peer: str, request: Outbound) -> Outbound:
        """With the peer's key in place of whatever the client showed us."""
        headers = without(request.headers, CREDENTIALS)
        if key := self._settings[peer].api_key.encode():
            headers += [(b"Authorization", b"Bearer " + key), (b"x-api-key", key)]
        return replace(request, headers=headers, host=None)

    async def send(self, peer: str, model: str, request: Outbound, sink: Sink) -> None:
        remote = self.remote(peer)
        self.in_flight[peer, model] += 1
        self._users[remote] += 1
        try:
            await remote.send(self.signed(peer, request), sink)
            self._down_until.pop(peer, None)
        except Unreachable:
            self._down_until[peer] = monotonic() + SKIP_UNREACHABLE_FOR
            raise
        finally:
            self.in_flight[peer, model] -= 1
            self._users[remote] -= 1

    async def close(self) -> None:
        await self._closing.close()
        for remote in {*self._remotes.values(), *self._users}:
            await remote.session.close()

    async def _close_when_unused(self, remote: Remote) -> None:
        while self._users[remote]:
            await asyncio.sleep(1)
        await remote.session.close()
        del self._users[remote]
