"""Every target, kept through reloads."""

import asyncio
from collections import Counter
from weakref import WeakSet

from proxy.config import Config
from proxy.core.tasks import Tasks
from proxy.gateway.targets.base import Target
from proxy.gateway.targets.managed import ManagedTarget
from proxy.gateway.targets.peer import PeerTarget
from proxy.router import Router


class Targets:
    def __init__(self, router: Router, loads: Counter[str]) -> None:
        """`loads` counts each target's open requests, by its id."""
        self._loads = loads
        self.managed: dict[str, Target] = {}
        self.of_peers: dict[tuple[str, str], PeerTarget] = {}
        """By the peer and its own name for the model."""
        self._router = router
        self._retired: WeakSet[Target] = WeakSet()
        """Replaced by a reload, but still in some request's hands."""
        self._tasks = Tasks()
        self._by_id: dict[str, Target] = {}

    def get(self, its_id: str) -> Target | None:
        return self._by_id.get(its_id)

    def configure(self, config: Config) -> None:
        """After the router has been configured."""
        router, known, self.of_peers = self._router, self.of_peers, {}
        self.managed = {
            model.id: ManagedTarget(model, router, self._loads) for model in router.models.values()
        }
        for peer, model in set(config.peer_models.values()):
            settings, target = config.settings.peers[peer], known.get((peer, model))
            if not target or target.settings != settings:
                target = PeerTarget(f"{peer}/{model}", settings, router, self._loads)
            self.of_peers[peer, model] = target
        for target in set(known.values()) - set(self.of_peers.values()):
            self._retired.add(target)
            self._tasks.spawn(target.retire())
        self._by_id = {target.id: target for target in self.of_peers.values()} | self.managed

    def every(self) -> list[Target]:
        return [*self.managed.values(), *self.of_peers.values(), *self._retired]

    async def stop(self) -> None:
        await asyncio.gather(*(target.stop() for target in self.every()))
        await self._tasks.close()
