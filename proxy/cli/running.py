"""Running the server as a process: its loop, its signals and its limits."""

import asyncio
import gc
import logging
import sys
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AsyncExitStack, contextmanager
from typing import Any

import click

from proxy.app.listen import Listen
from proxy.app.loading import load
from proxy.app.wiring import App, CannotListen
from proxy.cli.options import config_errors_end_the_command, nothing_found
from proxy.config import Config, Source
from proxy.config.loader import Text
from proxy.core.tasks import cancel, first_of
from proxy.machine.system import system
from proxy.models.stores.entries import NO_ENGINE, llama_command
from proxy.store.database import StoreError

log = logging.getLogger("swapyard")


async def forever(app: App) -> None:
    await asyncio.Event().wait()


def config_to_serve(source: Source, *, may_be_empty: bool = False) -> Config:
    with config_errors_end_the_command():
        config = load(source)
    if isinstance(source, Text):
        if not (config.models or may_be_empty):
            raise nothing_found(config)
        if not llama_command():
            raise click.ClickException(NO_ENGINE)
    return config


def run_server(
    source: Source,
    config: Config,
    listen: Listen,
    work: Callable[[App], Awaitable[None]] = forever,
    *,
    watch: bool = False,
) -> None:
    """Serve until `work` ends or a signal comes."""
    system.allow_many_connections()
    sys.setswitchinterval(0.0005)  # The longest that a busy worker thread may hold up the loop.
    with config_errors_end_the_command():
        _run(_serve(lambda: App(source, config, listen, watch=watch), work))


@contextmanager
def own_server(source: Source, api_key: str | None) -> Iterator[tuple[str, str | None]]:
    """One for this command alone, in a thread. Gives its address, and a key for it."""
    config, listen = (
        config_to_serve(source),
        Listen("127.0.0.1", 0, label="run", ollama="", is_private=True),
    )
    url, done = Future[str](), threading.Event()

    async def serve() -> None:
        async with App(source, config, listen) as app:
            url.set_result(app.url)
            await asyncio.to_thread(done.wait)
            app.hurry.set()

    with ThreadPoolExecutor(1, "server") as thread:
        try:
            serving = thread.submit(_run, serve())
            wait([url, serving], return_when=FIRST_COMPLETED)  # type: ignore[arg-type]
            if not url.done():
                raise click.ClickException(f"cannot start a server: {serving.exception()}")
            yield url.result(), api_key or own_key(config)
        finally:
            done.set()


def own_key(config: Config) -> str | None:
    """The one that may do most."""
    keys = sorted(config.settings.api_keys, key=lambda key: (key.is_scoped, not key.admin))
    return keys[0].key if keys else None


async def _serve(new_app: Callable[[], App], work: Callable[[App], Awaitable[None]]) -> None:
    loop, app = asyncio.get_running_loop(), new_app()
    signalled = loop.create_future()

    def on_signal() -> None:
        if signalled.done():
            app.hurry.set()
        else:
            log.info("shutting down once running requests end; signal again to cut them off")
            signalled.set_result(None)

    system.handle_signals(loop, on_signal, app.reload_soon)
    async with AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(app)
        except StoreError as error:
            raise click.ClickException(f"cannot use the store {error}") from None
        except CannotListen as error:
            raise click.ClickException(str(error)) from None
        gc.freeze()  # What exists by now stays, so the collector need not walk it again.
        gc.set_threshold(20_000)  # A request frees what it makes, without any cycle to find.
        working = asyncio.ensure_future(work(app))
        await first_of(working, signalled)
        if working.done():
            working.result()
        await cancel(working)


def _run(work: Coroutine[Any, Any, None]) -> None:
    with asyncio.Runner(loop_factory=system.new_event_loop) as runner:
        runner.run(work)
