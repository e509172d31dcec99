"""swapyard's Ray driver. Usage: driver.py ADDRESS, with a socket to swapyard as standard input.

It owns the actors, so when it ends Ray ends them, and it ends when that socket closes.
"""

import asyncio
import os
import socket
import sys
from contextlib import suppress
from typing import Any

import msgspec
import ray
from ray.exceptions import RayActorError, RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from proxy.core.tasks import Tasks, cancel
from proxy.engines.launchers.base import ExitStatus
from proxy.engines.launchers.ray import messages
from proxy.engines.launchers.ray.actor import EngineActor
from proxy.engines.launchers.ray.messages import Ended, Output, Start, Started, Stop, Stopped
from proxy.engines.launchers.ray.survey import read_nodes

_SURVEY_EVERY = 0.5
_PLACEMENTS = 3
_STOP_GRACE = 5.0


class Driver:
    """Carries out swapyard's orders on the cluster, and reports on its nodes and engines."""

    def __init__(self, writer: asyncio.StreamWriter) -> None:
        self.tasks = Tasks()
        self._writer = writer
        self._runs: dict[int, asyncio.Task[None]] = {}
        self._actors: dict[int, Any] = {}
        self._running: set[int] = set()

    async def survey(self, address: str) -> None:
        """Connect to the cluster, and report its nodes again and again."""
        await asyncio.to_thread(ray.init, address, log_to_driver=False, logging_level="warning")
        while True:
            await self._report(await asyncio.to_thread(read_nodes))
            await asyncio.sleep(_SURVEY_EVERY)

    def obey(self, order: messages.Order) -> None:
        """Begin to carry out an order, in a task of its own."""
        if isinstance(order, Start):
            self._runs[order.engine] = self.tasks.spawn(self._run(order))
        elif isinstance(order, Stop):
            self.tasks.spawn(self._stop(order))
        else:
            self.tasks.spawn(self._ask(order))

    async def _ask(self, question: messages.Question) -> None:
        """Put a question to an engine's actor, and report its reply, or None if it gives none."""
        value = None
        with suppress(RayError, KeyError):
            value = await self._actors[question.engine].ask.remote(
                question.method, question.arguments
            )
        await self._report(messages.Reply(question.engine, question.method, value))

    async def _run(self, order: Start) -> None:
        """Start an engine, and report its output until it ends, and then how it ended."""
        engine = order.engine
        status = None
        try:
            actor = await self._place(order)
            while status is None:
                data, status = await actor.news.remote()
                await self._report(Output(engine, data))
        except (RayError, ValueError) as error:
            await self._report(self._failure_report(engine, error))
        else:
            await self._report(Ended(engine, status))

    def _failure_report(self, engine: int, error: Exception) -> Ended | messages.NotStarted:
        """Say what an error from Ray means for an engine, by whether that had started."""
        has_started = engine in self._running
        if isinstance(error, RayTaskError):  # The actor's own code raised it.
            cause = str(error.cause)
        else:
            what = "was lost with its Ray node or actor" if has_started else "Ray could not run it"
            last_line = str(error).strip().splitlines()[-1]
            cause = f"{what}: {last_line[:500]}"
        if has_started:
            return Ended(engine, ExitStatus(None, cause))
        return messages.NotStarted(engine, cause)

    async def _place(self, order: Start) -> Any:
        """Create an actor, start the engine in it, and give that actor.

        It takes a few tries, as Ray may first pick a node that it does not yet know to be dead.
        """
        tries_left = _PLACEMENTS
        options = dict(order.options)
        if order.launch.node:  # Another will do, should this one be taken or gone by now.
            options["scheduling_strategy"] = NodeAffinitySchedulingStrategy(
                order.launch.node, soft=True, _spill_on_unavailable=True
            )
        while True:
            actor = ray.remote(EngineActor).options(**options).remote()
            self._actors[order.engine] = actor
            try:
                node, macros = await actor.start.remote(order.name, order.launch)
            except RayActorError:
                tries_left -= 1
                if not tries_left:
                    raise
                await asyncio.sleep(_SURVEY_EVERY)
            else:
                self._running.add(order.engine)
                await self._report(Started(order.engine, node, macros))
                return actor

    async def _stop(self, order: Stop) -> None:
        """Stop an engine if it runs, kill its actor, and report that it is gone."""
        engine = order.engine
        if engine in self._running:
            with suppress(RayError, TimeoutError):
                async with asyncio.timeout(order.order.longest + _STOP_GRACE):
                    await self._actors[engine].stop.remote(order.order)
        if run := self._runs.pop(engine, None):
            await cancel(run)
        self._running.discard(engine)
        if (actor := self._actors.pop(engine, None)) is not None:
            await asyncio.to_thread(ray.kill, actor)
        await self._report(Stopped(order.engine))

    async def _report(self, report: messages.Report) -> None:
        self._writer.write(report.encoded())
        await self._writer.drain()


async def main(address: str) -> None:
    """Obey the orders that come on standard input, until that ends or the cluster is lost."""
    reader, writer = await asyncio.open_connection(
        sock=socket.socket(fileno=0), limit=messages.LONGEST_LINE
    )
    driver = Driver(writer)
    # Not an orderly exit: a thread may be stuck in Ray, and the actors' watchdogs do the rest.
    driver.tasks.spawn(driver.survey(address)).add_done_callback(lambda _: os._exit(1))
    with suppress(ConnectionError):
        async for line in reader:
            driver.obey(msgspec.json.decode(line, type=messages.Order))
    os._exit(0)


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
