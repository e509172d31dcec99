"""The engines of one model. Each has a keeper, which starts it and replaces it when it dies."""

import asyncio
import logging
from collections.abc import Callable, Sequence

from proxy.config import ModelSpec
from proxy.core.clock import monotonic
from proxy.core.tasks import Tasks, cancel, wait_for_any
from proxy.engines.instance import EngineServices, Instance
from proxy.engines.launchers.base import LaunchSite, StartError
from proxy.engines.liveness import HealthWatch

log = logging.getLogger("swapyard")

FIRST_DELAY = 0.5
LONGEST_DELAY = 60.0


class FailedWake(StartError):
    """A model's only engine did not wake, so the model needs a whole new start."""


class Pool:
    """Starts, sleeps and stops all of one model's engines, and knows which are ready."""

    def __init__(
        self,
        spec: ModelSpec,
        services: EngineServices,
        on_change: Callable[[], None],
        on_death: Callable[[str], None],
    ) -> None:
        """`on_change` hears that an engine is ready or failed to wake, `on_death` why one died."""
        self.spec = spec
        self.ready: list[Instance] = []
        self.cold_start: float | None = None
        """The latest start from nothing took so many seconds."""
        self._services = services
        self._on_change = on_change
        self._on_death = on_death
        self._instances: dict[int, Instance] = {}
        self._sites: Sequence[LaunchSite] = ()
        self._keepers = Tasks()
        self._failures: dict[int, Exception] = {}
        self._attempt_ended = asyncio.Event()

    @property
    def instances(self) -> list[Instance]:
        return list(self._instances.values())

    async def start(self, sites: Sequence[LaunchSite]) -> None:
        """Start all engines and wait until one is ready. Raises `StartError` if each has failed."""
        count = self.spec.settings.instances
        self._failures = {}
        self._sites = self._sites or sites  # Those of a wake lack the limits for a new engine.
        for index in range(count):
            self._keepers.spawn(self._keep_running(index))
        while not self.ready:
            if len(self._failures) == count:
                raise self._failures[0]
            self._attempt_ended.clear()
            await self._attempt_ended.wait()

    async def sleep(self) -> None:
        """Put the engines to sleep, and stop those that cannot sleep."""
        await self._cancel_keepers()
        plan = self.spec.sleep_plan

        async def sleep_or_stop(instance: Instance) -> None:
            if not (plan and instance.ready and await instance.sleep(plan)):
                await self._remove(instance)

        await asyncio.gather(*map(sleep_or_stop, self.instances))

    async def stop(self, *, kill: bool = False) -> None:
        """Stop all engines. `kill` is for those that nobody has used, which need no gentle stop."""
        await self._cancel_keepers()
        self._failures = {}  # Their tracebacks refer to the engines that failed.
        await asyncio.gather(*(self._remove(instance, kill=kill) for instance in self.instances))

    async def _cancel_keepers(self) -> None:
        await self._keepers.close()
        self.ready = []

    async def _keep_running(self, index: int) -> None:
        """Keep one engine running until cancelled, with a growing delay before each new start."""
        delay = FIRST_DELAY
        while True:
            try:
                instance = await self._wake_or_start(index)
            except Exception as error:  # Whatever it is, `start` must hear of it.
                self._failures[index] = error
                self._attempt_ended.set()
                if self.spec.settings.instances > 1:
                    log.warning("%s: instance %d failed to start: %s", self.spec.id, index, error)
            else:
                began = monotonic()
                self.ready.append(instance)
                self._attempt_ended.set()
                self._on_change()
                await self._watch_until_dead(instance)
                if monotonic() - began > LONGEST_DELAY:
                    delay = FIRST_DELAY
            if index in self._instances:
                await self._remove(self._instances[index])
            await asyncio.sleep(delay)
            delay = min(2 * delay, LONGEST_DELAY)

    async def _watch_until_dead(self, instance: Instance) -> None:
        """Wait until an engine dies, or proves so useless that it is taken for dead."""
        death = asyncio.create_task(instance.died.wait())
        health_watch = asyncio.create_task(HealthWatch(instance).until_useless())
        try:
            await wait_for_any(death, health_watch)
        finally:
            await cancel(death, health_watch)
        if not health_watch.cancelled():
            instance.give_up(health_watch.result())

    async def _wake_or_start(self, index: int) -> Instance:
        """Wake the engine at `index`. If there is none, or it does not wake, start a new one."""
        if sleeper := self._instances.get(index):
            if await sleeper.wake():
                return sleeper
            await self._remove(sleeper)
            self._on_change()
            if self.spec.settings.instances == 1:
                raise FailedWake("it did not wake")
        began = monotonic()
        instance = Instance(self.spec, index, self._services, self._died)
        self._instances[index] = instance
        await instance.start(self._sites[index])
        self.cold_start = monotonic() - began
        return instance

    async def _remove(self, instance: Instance, *, kill: bool = False) -> None:
        await instance.stop(kill=kill)
        self._instances.pop(instance.index, None)

    def _died(self, instance: Instance, cause: str) -> None:
        if instance in self.ready:
            self.ready.remove(instance)
        self._on_death(cause)
