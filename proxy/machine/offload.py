"""Where work on a body runs: on the event loop, in a thread, or in a process of its own.

A parser holds the interpreter's lock for as long as it runs, so with a big body even a thread would
stall every stream.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any, Concatenate, ParamSpec, TypeVar

from proxy.core.errors import Failure, bad_request, out_of_memory
from proxy.machine.system import system

_SMALL = 32 * 1024
"""Up to this size, even a walk over every value is brief."""
BIG = 4 * 2**20
"""Up to this size, a parser takes a few milliseconds."""
_PER_CONTAINER = 64
"""Building an object or an array costs about as much as reading so many bytes of text."""

_P = ParamSpec("_P")
_T = TypeVar("_T")
_AT_ONCE = ThreadPoolExecutor(2, "big-body")
_CHILD = f"from {__name__} import work_for_parent; work_for_parent()"
_RAW, _PICKLED = b"R", b"P"


async def run(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """`work(body, ...)`, which may raise `Failure`."""
    return await _place(partial(_guarded, work, args, named), body, BIG)


async def run_on_vectors(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """Like `run`, for an engine's answer, whose few long values a parser only skips."""
    return await _place(partial(_guarded, work, args, named), body, 16 * BIG)


async def run_on_values(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """Like `run`, for work that builds every value of the JSON. Many small ones cost most."""
    most_in_a_thread = BIG
    if len(body) <= BIG:
        most_in_a_thread -= (body.count(b"{") + body.count(b"[")) * _PER_CONTAINER
    return await _place(partial(_guarded, work, args, named), body, most_in_a_thread)


async def _place(job: Callable[[bytes], _T], body: bytes, most_in_a_thread: int) -> _T:
    if len(body) <= _SMALL:
        return job(body)
    if len(body) <= most_in_a_thread:
        return await asyncio.to_thread(job, body)
    order = pickle.dumps(job)
    result = await asyncio.get_running_loop().run_in_executor(_AT_ONCE, _in_child, order, body)
    if isinstance(result, Failure):
        raise result
    return result  # type: ignore[no-any-return]


def _guarded(work: Callable[..., _T], args: Any, named: Any, body: bytes) -> _T:
    """How deep a parser can go depends on the stack, so a body that was read may yet fail."""
    try:
        return work(body, *args, **named)
    except RecursionError:
        raise bad_request("the body's JSON is nested too deeply") from None
    except ValueError as error:
        raise bad_request(f"the body is malformed: {error}") from None


def _in_child(order: bytes, body: bytes) -> Any:
    """Bodies go unpickled, since copying them would hold the lock too."""
    command, pipe = [sys.executable, "-P", "-c", _CHILD], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, **system.APART) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        with suppress(OSError), child.stdin:
            child.stdin.writelines([order, body])
        kind, result = os.read(child.stdout.fileno(), 1), child.stdout.read()
    if child.returncode:
        # The system kills a process for its size, and msgspec crashes if its buffer cannot grow.
        return out_of_memory()
    return result if kind == _RAW else pickle.loads(result)


def work_for_parent() -> None:
    job = pickle.load(sys.stdin.buffer)
    try:
        result = job(sys.stdin.buffer.read())
    except Failure as error:
        result = error
    except MemoryError:
        sys.exit(1)
    sys.stdout.buffer.writelines(
        [_RAW, result] if isinstance(result, bytes) else [_PICKLED, pickle.dumps(result)]
    )
