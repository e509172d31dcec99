"""Engines on this machine."""

import asyncio

from proxy.config import ModelSpec
from proxy.engines.launchers.base import Launch, OnOutput
from proxy.engines.launchers.external import ExternalProcess
from proxy.engines.launchers.local_process import LocalProcess
from proxy.engines.launchers.spared import Spared
from proxy.engines.launchers.watchdog import Watchdog


class LocalLauncher:
    def __init__(self, *, detach_watchdog: bool = False) -> None:
        self.watchdog = Watchdog(detached=detach_watchdog)
        self.spared = Spared(self.watchdog)

    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> LocalProcess:
        kind = ExternalProcess if spec.is_external else LocalProcess
        return kind(spec.id, launch, on_output, self.watchdog, self.spared)

    async def close(self) -> None:
        await self.spared.close()
        await asyncio.to_thread(self.watchdog.close)
