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
"""Seconds for a look at a model's files, where swapyard can do without the answer."""
TO_SPIN_UP = 15.0
"""Seconds for a look whose answer is kept, and so is worth waiting for a sleeping disk."""


class _Call(NamedTuple):
    result: Future[Any]
    began: float


_under_way: dict[Hashable, _Call] = {}
_lock = threading.Lock()


async def run(work: Callable[_P, _T], *args: _P.args, **named: _P.kwargs) -> _T:
    """Like `asyncio.to_thread`. It is for the caller to bound how many such calls it makes."""
    call = _begin(object(), lambda: work(*args, **named))
    result: _T = await asyncio.wrap_future(call.result)
    return result


async def shared(key: Hashable, work: Callable[[], _T], patience: float | None = None) -> _T:
    """Callers with the same `key` share one call, so a hung disk costs one thread however many ask.

    Raises `TimeoutError` once that call has taken `patience`.
    """
    call = _begin(key, work)
    time_left = _time_left(call, patience)
    if time_left == 0:  # Each wait would leave a callback with the hung call.
        raise TimeoutError
    async with asyncio.timeout(time_left):
        result: _T = await asyncio.wrap_future(call.result)
    return result


def or_else(key: Hashable, work: Callable[[], _T], default: _T) -> _T:
    """Like `shared`, for code that runs in a thread. It gives `default` if the disk is slow."""
    return each({key: work}, PATIENCE).get(key, default)


def each(work: Mapping[_K, Callable[[], _T]], patience: float) -> dict[_K, _T]:
    """Many shared calls side by side. Blocks, and leaves out those that take too long."""
    calls = {key: _begin(key, its_work) for key, its_work in work.items()}
    results = {}
    for key, call in calls.items():
        with suppress(TimeoutError):
            results[key] = call.result.result(_time_left(call, patience))
    return results


def _time_left(call: _Call, patience: float | None) -> float | None:
    if patience is None:
        return None
    return max(call.began + patience - monotonic(), 0)


def _begin(key: Hashable, work: Callable[[], object]) -> _Call:
    with _lock:
        if key not in _under_way:
            result: Future[Any] = Future()
            result.set_running_or_notify_cancel()  # A caller that leaves must not cancel it.
            threading.Thread(target=_work, args=(key, work, result), daemon=True).start()
            _under_way[key] = _Call(result, monotonic())
        return _under_way[key]


def _work(key: Hashable, work: Callable[[], object], result: Future[Any]) -> None:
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
