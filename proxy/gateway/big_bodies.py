"""Work on a big body, done in a process of its own.

A parser holds the interpreter's lock for as long as it runs, so even in a thread it would stall
every stream. Run as a module, this file is that process.
"""

import asyncio
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, TypeVar

from proxy.errors import ApiError

BIG = 4 * 2**20
"""Up to this size, a body takes the loop a few milliseconds."""

_P = ParamSpec("_P")
_T = TypeVar("_T")
_AT_ONCE = ThreadPoolExecutor(2, "big-body")
_RAW, _PICKLED = b"R", b"P"


async def apply(
    work: Callable[Concatenate[bytes, _P], _T], body: bytes, *args: _P.args, **named: _P.kwargs
) -> _T:
    """`work(body, ...)`, which may raise `ApiError`."""
    if len(body) <= BIG:
        return work(body, *args, **named)
    order = pickle.dumps((work, args, named))
    result = await asyncio.get_running_loop().run_in_executor(_AT_ONCE, _in_child, order, body)
    if isinstance(result, ApiError):
        raise result
    return result  # type: ignore[no-any-return]


def _in_child(order: bytes, body: bytes) -> Any:
    """Bodies go unpickled, since copying them would hold the lock too."""
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as child:
        assert child.stdin is not None
        assert child.stdout is not None
        with suppress(BrokenPipeError), child.stdin:
            child.stdin.writelines([order, body])
        kind, result = os.read(child.stdout.fileno(), 1), child.stdout.read()
    if child.returncode:
        return ApiError(413, "body_too_large", "there is not enough memory to read this body")
    return result if kind == _RAW else pickle.loads(result)


def _main() -> None:
    work, args, named = pickle.load(sys.stdin.buffer)
    try:
        result = work(sys.stdin.buffer.read(), *args, **named)
    except ApiError as error:
        result = error
    sys.stdout.buffer.writelines(
        [_RAW, result] if isinstance(result, bytes) else [_PICKLED, pickle.dumps(result)]
    )


if __name__ == "__main__":
    _main()
