"""Engines on this machine."""

import asyncio

from proxy.config import ModelSpec
from proxy.engines.launchers.base import Launch, OnOutput
from proxy.engines.launchers.external import ExternalProcess
from proxy.engines.launchers.local_process import LocalProcess
from proxy.engines.launchers.survivors import Survivors
from proxy.engines.launchers.watchdog import Watchdog


class LocalLauncher:
    """Runs engines as processes of this machine, under one watchdog."""

    def __init__(self, *, detach_watchdog: bool = False) -> None:
        self.watchdog = Watchdog(detached=detach_watchdog)
        self.survivors = Survivors(self.watchdog)

    def prepare(self, spec: ModelSpec, launch: Launch, on_output: OnOutput) -> LocalProcess:
        process_class = ExternalProcess if spec.is_external else LocalProcess
        return process_class(spec.id, launch, on_output, self.watchdog, self.survivors)

    async def close(self) -> None:
        await self.survivors.close()
        await asyncio.to_thread(self.watchdog.close)
