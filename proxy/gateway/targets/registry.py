"""Every target, kept through reloads."""

import asyncio
from collections import Counter
from weakref import WeakSet

from proxy.config import Config
from proxy.core.tasks import Tasks
from proxy.gateway.targets.base import Target
from proxy.gateway.targets.lessons import Lessons
from proxy.gateway.targets.managed import ManagedTarget
from proxy.gateway.targets.peer import PeerTarget
from proxy.router import Router


class Targets:
    """Holds a target for each managed model and each model of a peer."""

    def __init__(self, router: Router, loads: Counter[str]) -> None:
        """`loads` counts each target's open requests, by its id."""
        self._loads = loads
        self.managed: dict[str, Target] = {}
        self.of_peers: dict[tuple[str, str], PeerTarget] = {}
        """The key is the peer, and the peer's own name for the model."""
        self._router = router
        self._retired: WeakSet[Target] = WeakSet()
        """A reload has replaced these, but some request still holds them."""
        self._tasks = Tasks()
        self._by_id: dict[str, Target] = {}
        self._lessons: dict[tuple[object, ...], Lessons] = {}

    def get(self, target_id: str) -> Target | None:
        return self._by_id.get(target_id)

    def configure(self, config: Config) -> None:
        """Make the targets of a new config, which the router must have taken already."""
        self.managed = {
            model.id: ManagedTarget(model, self._router, self._loads)
            for model in self._router.models.values()
        }
        self._keep_lessons(config)
        self._configure_peers(config)
        self._by_id = {target.id: target for target in self.of_peers.values()} | self.managed

    def _keep_lessons(self, config: Config) -> None:
        """Hand on what was learnt of each model whose command, files and name are unchanged."""
        previous = self._lessons
        self._lessons = {}
        for model, target in self.managed.items():
            spec = self._router.models[model].spec
            key = (spec.key, config.fingerprints.get(model), spec.settings.use_model_name)
            target.lessons = previous.get(key, target.lessons)
            self._lessons[key] = target.lessons

    def _configure_peers(self, config: Config) -> None:
        """Keep the targets of peers whose settings are unchanged, and replace all the others."""
        previous = self.of_peers
        self.of_peers = {}
        for peer, model in set(config.peer_models.values()):
            settings = config.settings.peers[peer]
            target = previous.get((peer, model))
            if not target or target.settings != settings:
                target = PeerTarget(f"{peer}/{model}", settings, self._router, self._loads)
            self.of_peers[peer, model] = target
        for target in set(previous.values()) - set(self.of_peers.values()):
            self._retired.add(target)
            self._tasks.spawn(target.retire())

    def every(self) -> list[Target]:
        """List all targets, including those that only a request from before a reload holds."""
        return [*self.managed.values(), *self.of_peers.values(), *self._retired]

    async def stop(self) -> None:
        await asyncio.gather(*(target.stop() for target in self.every()))
        await self._tasks.close()
