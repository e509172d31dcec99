"""Running the server as a process: its loop, its signals and its limits."""

import asyncio
import gc
import logging
import os
import resource
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, suppress

import click
import uvloop

from proxy.app import App, Listen
from proxy.cli.options import config_errors_end_the_command
from proxy.config import Source
from proxy.loading import load
from proxy.store.database import StoreError
from proxy.tasks import cancel, first_of

log = logging.getLogger("swapyard")

_MOST_FILES = 65536


async def forever(app: App) -> None:
    await asyncio.Event().wait()


def run_server(
    source: Source,
    listen: Listen,
    work: Callable[[App], Awaitable[None]] = forever,
    *,
    watch: bool = False,
) -> None:
    """Serve until `work` ends or a signal comes."""
    _allow_many_connections()
    sys.setswitchinterval(0.0005)  # The longest that a busy worker thread may hold up the loop.
    with config_errors_end_the_command():
        uvloop.run(_serve(source, listen, work, watch))


async def _serve(
    source: Source, listen: Listen, work: Callable[[App], Awaitable[None]], watch: bool
) -> None:
    loop, app = asyncio.get_running_loop(), App(source, load(source), listen, watch=watch)
    signalled = loop.create_future()

    def on_signal() -> None:
        if signalled.done():
            app.hurry.set()
        else:
            log.info("shutting down once running requests end; signal again to cut them off")
            signalled.set_result(None)

    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, on_signal)
    loop.add_signal_handler(signal.SIGHUP, app.reload_soon)
    async with AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(app)
        except StoreError as error:
            raise click.ClickException(f"cannot use the store {error}") from None
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            where = f"{listen.host or ''}:{listen.port}"
            raise click.ClickException(f"cannot listen on {where}: {cause}; see --listen") from None
        gc.freeze()  # What exists by now stays, so the collector need not walk it again.
        gc.set_threshold(20_000)  # A request frees what it makes, without any cycle to find.
        working = asyncio.ensure_future(work(app))
        await first_of(working, signalled)
        if working.done():
            working.result()
        await cancel(working)


def _allow_many_connections() -> None:
    """Each stream takes two descriptors, and the usual soft limit is 1024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_FILES)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
