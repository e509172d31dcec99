"""swapyard with bugs, to show that each check of a chaos run can fail.

Usage: python -m benchmarks.chaos.planted BUG[,BUG...] [swapyard's own flags]
"""

import asyncio
import inspect
import itertools
import logging
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from benchmarks.chaos import checks, clients, world
from benchmarks.chaos.run import UNTRACED

_KEPT: list[object] = []


class Bug(NamedTuple):
    check: str
    """The one that must fail."""
    place: str
    instead: Callable[..., Any]
    """It gets the real function, and then that one's arguments."""
    every: int = 1
    """It strikes in one call of so many."""

    def plant(self) -> None:
        owner, _, name = self.place.rpartition(".")
        real, calls = getattr(resolve_name(owner), name), itertools.count(1)

        def buggy(*args: Any, **named: Any) -> Any:
            return (real if next(calls) % self.every else partial(self.instead, real))(
                *args, **named
            )

        assert inspect.isfunction(real), f"{self.place} has moved"
        setattr(resolve_name(owner), name, buggy)


def _also(action: Callable[[], object]) -> Callable[..., Any]:
    def instead(real: Callable[..., Any], *args: Any, **named: Any) -> Any:
        _KEPT.append(action())
        return real(*args, **named)

    return instead


def _nothing(*_: object, **named: object) -> None:
    pass


def _for_ever(*_: object) -> Any:
    return asyncio.Event().wait()


async def _refuse(*_: object) -> None:
    raise resolve_name("proxy.core.errors.Failure")(502, "engine_error", "for no reason")


async def _on_the_loop(real: Any, key: object, work: Callable[[], object], *_: object) -> object:
    return work()


def _only_the_peer(real: Any, gateway: Any, request: Any) -> Any:
    is_spared = request.name == world.PEER or request.is_background
    return real(gateway, request) if is_spared else _refuse()


def _blame_the_line(real: Any, attempt: Any) -> Any:
    failed = resolve_name("proxy.batches.formats.failed")(attempt.line, "engine_error", "away")
    return asyncio.sleep(0, failed)


def _log_an_exception() -> None:
    try:
        raise LookupError("planted")
    except LookupError:
        logging.getLogger("swapyard").exception("a task failed")


def _stray_child() -> object:
    return subprocess.Popen([sys.executable, "-IS", "-c", "input()"], stdin=subprocess.PIPE)


_RECORD, _SEND = (
    "proxy.gateway.recorder:Recorder.add",
    "proxy.gateway.targets.managed:ManagedTarget.send",
)
_SWAP = "schedulers.base:Scheduler.swap"
BUGS = {
    "swapped-vectors": Bug(
        clients.WRONG,
        "proxy.gateway.embeddings.vectors:Vectors.split",
        lambda real, *args: real(*args)[::-1],
    ),
    "foreign-prompt": Bug(
        clients.WRONG,
        "proxy.gateway.dialects.ollama.requests._content",
        lambda *_: "not its own",
        every=100,
    ),
    "lost-words": Bug(
        clients.WRONG, "proxy.gateway.dialects.blocks:BlockWriter._add_text", _nothing, every=101
    ),
    "lost-request": Bug(clients.HUNG, _SEND, _for_ever, every=1000),
    "open-scope": Bug(clients.LET_IN, "proxy.config.schema:ApiKey.may_use", lambda *_: True),
    "stray-error": Bug(UNTRACED, _SEND, _refuse, every=500),
    "many-errors": Bug(checks.ANSWERED, _SEND, _refuse, every=2),
    "no-health-watch": Bug(
        checks.UNHEALED, "proxy.engines.liveness:HealthWatch.until_useless", _for_ever
    ),
    "waits-for-a-reader": Bug(
        checks.UNHEALED, "proxy.server.http.client_sink:ClientSink.drain", _for_ever
    ),
    "one-favourite": Bug(checks.FAVOURITE, "proxy.gateway.gateway:Gateway.forward", _only_the_peer),
    "evicts-nothing": Bug(
        checks.BREACHES,
        _SWAP,
        lambda real, self, model, _, running: real(self, model, (), running),
        5,
    ),
    "never-evicts": Bug(checks.SWAPS, "swappers:GroupSwapper.eviction_for", lambda *_: []),
    "blamed-line": Bug(checks.BAD_LINES, "proxy.batches.attempt:Attempt.run", _blame_the_line, 40),
    "no-guess": Bug(checks.GUESSES, "schedulers.guessing:Guesser.consider", lambda *_: None),
    "disk-on-the-loop": Bug(checks.UNHEALED, "proxy.machine.disk.shared", _on_the_loop),
    "loads-run-on": Bug(checks.CALLED_OFF, "schedulers.board:Board.is_unwanted", lambda *_: False),
    "kept-child": Bug(checks.LEAKS["processes"], _RECORD, _also(_stray_child), 2000),
    "kept-file": Bug(checks.LEAKS["descriptors"], _RECORD, _also(partial(os.dup, 1)), 2000),
    "kept-task": Bug(
        checks.LEAKS["tasks"], _RECORD, _also(lambda: asyncio.create_task(_for_ever())), 2000
    ),
    "kept-memory": Bug(checks.GROWTH, _RECORD, _also(lambda: os.urandom(30_000))),
    "traceback": Bug(checks.TRACEBACKS, _RECORD, _also(_log_an_exception), 2000),
}

if __name__ == "__main__":
    for chosen in sys.argv.pop(1).split(","):
        BUGS[chosen].plant()
    resolve_name("proxy.cli.main:main")()
