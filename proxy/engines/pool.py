"""The engines of one model. Each has a keeper, which starts it and replaces it when it dies."""

import asyncio
import logging
from collections.abc import Callable, Sequence

from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.tasks import Tasks, cancel, first_of
from proxy.engines.instance import EngineServices, Instance
from proxy.engines.launchers.base import LaunchSite
from proxy.engines.liveness import HealthWatch

log = logging.getLogger("swapyard")

FIRST_DELAY, LONGEST_DELAY = 0.5, 60.0


class Pool:
    def __init__(
        self, spec: ModelSpec, services: EngineServices, on_change: Callable[[str], None]
    ) -> None:
        """`on_change` hears of each engine that becomes ready or fails to wake, or why one died."""
        self.spec = spec
        self.ready: list[Instance] = []
        self.cold_start: float | None = None
        """Seconds that the latest start from nothing took."""
        self._services = services
        self._on_change = on_change
        self._instances: dict[int, Instance] = {}
        self._sites: Sequence[LaunchSite] = ()
        self._keepers = Tasks()
        self._failures: dict[int, Exception] = {}
        self._news = asyncio.Event()

    @property
    def instances(self) -> list[Instance]:
        return list(self._instances.values())

    async def start(self, sites: Sequence[LaunchSite]) -> None:
        """Returns when the first engine is ready. Raises `StartError` once each has failed."""
        count, self._failures, self._sites = self.spec.settings.instances, {}, sites
        for index in range(count):
            self._keepers.spawn(self._keep(index))
        while not self.ready:
            if len(self._failures) == count:
                raise self._failures[0]
            self._news.clear()
            await self._news.wait()

    async def sleep(self) -> None:
        """Those that cannot sleep are stopped."""
        await self._dismiss_keepers()
        how = self.spec.sleep_plan

        async def put_down(instance: Instance) -> None:
            if not (how and instance.ready and await instance.sleep(how)):
                await self._remove(instance)

        await asyncio.gather(*map(put_down, self.instances))

    async def stop(self, *, kill: bool = False) -> None:
        """`kill` is for engines that nobody has used, whose stop need not be gentle."""
        await self._dismiss_keepers()
        self._failures = {}  # Their tracebacks refer to the engines that failed.
        await asyncio.gather(*(self._remove(instance, kill=kill) for instance in self.instances))

    async def _dismiss_keepers(self) -> None:
        await self._keepers.close()
        self.ready = []

    async def _keep(self, index: int) -> None:
        delay = FIRST_DELAY
        while True:
            try:
                instance = await self._bring_up(index)
            except Exception as error:  # Whatever it is, `start` must hear of it.
                self._failures[index] = error
                self._news.set()
                if self.spec.settings.instances > 1:
                    log.warning("%s: instance %d failed to start: %s", self.spec.id, index, error)
            else:
                began = monotonic()
                self.ready.append(instance)
                self._news.set()
                self._on_change("")
                await self._outlive(instance)
                delay = FIRST_DELAY if monotonic() - began > LONGEST_DELAY else delay
            await self._remove(self._instances[index])
            await asyncio.sleep(delay)
            delay = min(2 * delay, LONGEST_DELAY)

    async def _outlive(self, instance: Instance) -> None:
        death = asyncio.create_task(instance.died.wait())
        sickness = asyncio.create_task(HealthWatch(instance).until_useless())
        try:
            await first_of(death, sickness)
        finally:
            await cancel(death, sickness)
        if not sickness.cancelled():
            instance.give_up(sickness.result())

    async def _bring_up(self, index: int) -> Instance:
        if sleeper := self._instances.get(index):
            if await sleeper.wake():
                return sleeper
            await self._remove(sleeper)
            self._on_change("")
        began = monotonic()
        instance = self._instances[index] = Instance(self.spec, index, self._services, self._died)
        await instance.start(self._sites[index])
        self.cold_start = monotonic() - began
        return instance

    async def _remove(self, instance: Instance, *, kill: bool = False) -> None:
        await instance.stop(kill=kill)
        self._instances.pop(instance.index, None)

    def _died(self, instance: Instance, cause: str) -> None:
        if instance in self.ready:
            self.ready.remove(instance)
        self._on_change(cause)
