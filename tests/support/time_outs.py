"""A plug-in that makes sure that a test ends once its time is up.

pytest-timeout raises only once. An event loop swallows that, `with Popen()` goes on to wait for its
child, and after a failure the teardown has no limit at all.
"""

import asyncio
import signal
import threading
from contextlib import suppress

import psutil
import pytest
from pytest_timeout import is_debugging

from proxy.machine.system import system

_SECONDS_BETWEEN_TRIES = 2
_HAS_ENDED = pytest.StashKey[threading.Event]()
_latest_loop = None


def pytest_configure():
    """A background job ignores some signals. Children inherit that, but they inherit no handler."""
    for name in "SIGINT", "SIGQUIT", "SIGHUP":
        number = getattr(signal, name, None)
        if number and signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


def pytest_asyncio_loop_factories():
    return {"loop": _new_loop}


def _new_loop():
    global _latest_loop
    _latest_loop = system.new_event_loop()
    return _latest_loop


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    item.stash[_HAS_ENDED] = threading.Event()
    try:
        return (yield)
    finally:
        item.stash[_HAS_ENDED].set()


@pytest.hookimpl(tryfirst=True)
def pytest_timeout_set_timer(item, settings):
    arguments = item.stash[_HAS_ENDED], settings.timeout
    threading.Thread(target=_end_all_waits, args=arguments, daemon=True).start()


def _end_all_waits(has_ended, timeout):
    has_ended.wait(timeout)
    while not has_ended.wait(_SECONDS_BETWEEN_TRIES) and not is_debugging():
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        if _latest_loop:
            with suppress(RuntimeError):  # It may be closed.
                _latest_loop.call_soon_threadsafe(_cancel_all_tasks)


def _cancel_all_tasks():
    for task in asyncio.all_tasks():
        task.cancel("the test's time is up")
