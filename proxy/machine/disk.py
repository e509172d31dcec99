"""Work that can hang on a disk, as on a network share whose server has died.

Nothing can end such a call. So each runs in a thread of its own, where it keeps no other work
waiting, and which does not hold up the exit.
"""

import asyncio
import threading
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, NamedTuple, ParamSpec, TypeVar

from proxy.core.clock import monotonic

_P = ParamSpec("_P")
_T = TypeVar("_T")
_K = TypeVar("_K", bound=Hashable)

PATIENCE = 1.0
"""A look at a model's files gets this many seconds, where swapyard can do without the result."""
SPIN_UP_PATIENCE = 15.0
"""A look whose result is kept gets this many seconds, as it is worth waking a disk for."""


class _Call(NamedTuple):
    """Work that is running in its thread."""

    result: Future[Any]
    began: float


_under_way: dict[Hashable, _Call] = {}
_lock = threading.Lock()


async def run(work: Callable[_P, _T], *args: _P.args, **named: _P.kwargs) -> _T:
    """Run `work` in a new thread. It is for the caller to bound how many such calls it makes."""
    call = _start_or_join(object(), lambda: work(*args, **named))
    result: _T = await asyncio.wrap_future(call.result)
    return result


async def shared(key: Hashable, work: Callable[[], _T], patience: float | None = None) -> _T:
    """Run `work` in a new thread, or join the call with the same `key` that is under way.

    So a hung disk costs one thread, however many ask. Raises `TimeoutError` once that call has
    taken `patience` seconds.
    """
    call = _start_or_join(key, work)
    time_left = _time_left(call, patience)
    if time_left == 0:  # Each wait would leave a callback with the hung call.
        raise TimeoutError
    async with asyncio.timeout(time_left):
        result: _T = await asyncio.wrap_future(call.result)
    return result


def shared_or_default(key: Hashable, work: Callable[[], _T], default: _T) -> _T:
    """Make a shared call from code that may block. Gives `default` if the disk is slow."""
    return shared_each({key: work}, PATIENCE).get(key, default)


def shared_each(work: Mapping[_K, Callable[[], _T]], patience: float) -> dict[_K, _T]:
    """Make many shared calls side by side. It blocks, and leaves out those that take too long."""
    calls = {key: _start_or_join(key, function) for key, function in work.items()}
    results = {}
    for key, call in calls.items():
        with suppress(TimeoutError):
            results[key] = call.result.result(_time_left(call, patience))
    return results


def _time_left(call: _Call, patience: float | None) -> float | None:
    if patience is None:
        return None
    return max(call.began + patience - monotonic(), 0)


def _start_or_join(key: Hashable, work: Callable[[], object]) -> _Call:
    """Give the call that is under way for `key`, and start `work` as that if there is none."""
    with _lock:
        if key not in _under_way:
            result: Future[Any] = Future()
            result.set_running_or_notify_cancel()  # A caller that leaves must not cancel it.
            try:
                threading.Thread(target=_run_call, args=(key, work, result), daemon=True).start()
            except RuntimeError as error:  # There is no room for the thread's stack.
                raise MemoryError from error
            _under_way[key] = _Call(result, monotonic())
        return _under_way[key]


def _run_call(key: Hashable, work: Callable[[], object], result: Future[Any]) -> None:
    """Do the work in this thread, free its key, and only then hand over its value or error."""
    try:
        try:
            value = work()
        finally:
            with _lock:
                del _under_way[key]
    except BaseException as error:
        result.set_exception(error)
        del result  # The error refers to this frame, and would form a cycle with its future.
    else:
        result.set_result(value)
