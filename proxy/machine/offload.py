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
"""Building an object or an array costs about as much as reading this many bytes of text."""

_P = ParamSpec("_P")
_T = TypeVar("_T")
_CHILD_THREADS = ThreadPoolExecutor(2, "big-body")
"""Each of these waits for one child process, which bounds how many of those run at once."""
_CHILD_PROGRAM = f"from {__name__} import work_for_parent; work_for_parent()"
# A child's output begins with one of these, which says how the rest is encoded.
_RAW = b"R"
_PICKLED = b"P"


async def run(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """Call `work(body, ...)` at once, in a thread or in a child process, by the body's size.

    So `work` and its arguments must be picklable. It may raise `Failure`.
    """
    return await _run_by_size(partial(_call_or_refuse, work, args, named), body, BIG)


async def run_on_vectors(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """Do as `run` does, for an engine's vectors, whose few long values a parser only skips."""
    return await _run_by_size(partial(_call_or_refuse, work, args, named), body, 16 * BIG)


async def run_on_values(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """Do as `run` does, for work that builds every JSON value. Many small values cost most."""
    most_in_a_thread = BIG
    if len(body) <= BIG:
        most_in_a_thread -= (body.count(b"{") + body.count(b"[")) * _PER_CONTAINER
    return await _run_by_size(partial(_call_or_refuse, work, args, named), body, most_in_a_thread)


async def _run_by_size(job: Callable[[bytes], _T], body: bytes, most_in_a_thread: int) -> _T:
    """Run a job here if the body is small, in a thread if it is larger, or else in a child."""
    if len(body) <= _SMALL:
        return job(body)
    if len(body) <= most_in_a_thread:
        return await asyncio.to_thread(job, body)
    pickled_job = pickle.dumps(job)
    loop = asyncio.get_running_loop()
    result = await loop.run_in_executor(_CHILD_THREADS, _run_in_child, pickled_job, body)
    if isinstance(result, Failure):
        raise result
    return result  # type: ignore[no-any-return]


def _call_or_refuse(work: Callable[..., _T], args: Any, named: Any, body: bytes) -> _T:
    """Call `work` on a body, and turn a parser's error into a refusal of the request.

    How deep a parser can go depends on the stack, so a body that was read once may yet fail.
    """
    try:
        return work(body, *args, **named)
    except RecursionError:
        raise bad_request("the body's JSON is nested too deeply") from None
    except ValueError as error:
        raise bad_request(f"the body is malformed: {error}") from None


def _run_in_child(pickled_job: bytes, body: bytes) -> Any:
    """Run a job in a new Python process, and give its result or its `Failure`. It blocks.

    Bodies go unpickled, since copying them would hold the interpreter's lock too.
    """
    command = [sys.executable, "-P", "-c", _CHILD_PROGRAM]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **system.DETACHED
    ) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        with suppress(OSError), child.stdin:
            child.stdin.writelines([pickled_job, body])
        encoding = os.read(child.stdout.fileno(), 1)
        result = child.stdout.read()
    if child.returncode:
        # The system kills a process for its size, and msgspec crashes if its buffer cannot grow.
        return out_of_memory()
    return result if encoding == _RAW else pickle.loads(result)


def work_for_parent() -> None:
    """Be the child process: read a job and a body from stdin, and write the result to stdout."""
    job = pickle.load(sys.stdin.buffer)
    try:
        result = job(sys.stdin.buffer.read())
    except Failure as error:
        result = error
    except MemoryError:
        sys.exit(1)
    if isinstance(result, bytes):
        sys.stdout.buffer.writelines([_RAW, result])
    else:
        sys.stdout.buffer.writelines([_PICKLED, pickle.dumps(result)])
