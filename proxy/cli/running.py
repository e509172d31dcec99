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
from proxy.cli.offer import offer_setup
from proxy.cli.options import most_privileged_key, nothing_found
from proxy.config import Config, ConfigSource
from proxy.config.loader import GeneratedConfig
from proxy.core.tasks import cancel, wait_for_any
from proxy.engines.llama_cpp.programs import NO_ENGINE, llama_command
from proxy.machine.system import system
from proxy.store.database import StoreError

log = logging.getLogger("swapyard")


async def serve_forever(app: App) -> None:
    """Never return, so that `run_server` goes on until a signal comes."""
    await asyncio.Event().wait()


def config_to_serve(source: ConfigSource, *, may_be_empty: bool = False) -> Config:
    """Load the config for a server, or end the command if there is nothing that it could serve."""
    config = load(source)
    if offer_setup(config):
        config = load(source)
    is_for_found_models = isinstance(source, GeneratedConfig)
    if is_for_found_models and not (config.models or may_be_empty):
        raise nothing_found(config)
    if is_for_found_models and not llama_command():
        raise click.ClickException(NO_ENGINE)
    return config


def run_server(
    source: ConfigSource,
    config: Config,
    listen: Listen,
    work: Callable[[App], Awaitable[None]] = serve_forever,
    *,
    watch: bool = False,
) -> None:
    """Serve until `work` ends or a signal comes."""
    system.allow_many_connections()
    sys.setswitchinterval(0.0005)  # A busy worker thread may hold up the loop for only this long.
    _run_in_new_loop(_serve(lambda: App(source, config, listen, watch=watch), work))


@contextmanager
def own_server(
    source: ConfigSource, api_key: str | None, *, may_be_empty: bool = False
) -> Iterator[tuple[str, str | None]]:
    """Run a private server in a thread for one command, and give its URL and a key for it."""
    config = config_to_serve(source, may_be_empty=may_be_empty)
    listen = Listen("127.0.0.1", 0, label="run", ollama="", is_private=True)
    url: Future[str] = Future()
    done = threading.Event()

    async def serve_until_done() -> None:
        async with App(source, config, listen) as app:
            url.set_result(app.url)
            await asyncio.to_thread(done.wait)
            app.skip_draining.set()

    with ThreadPoolExecutor(1, "server") as thread:
        try:
            serving = thread.submit(_run_in_new_loop, serve_until_done())
            wait([url, serving], return_when=FIRST_COMPLETED)  # type: ignore[arg-type]
            if not url.done():
                raise click.ClickException(f"cannot start a server: {serving.exception()}")
            yield url.result(), api_key or most_privileged_key(config)
        finally:
            done.set()


async def _serve(new_app: Callable[[], App], work: Callable[[App], Awaitable[None]]) -> None:
    """Start an app, run `work` beside it, and shut it down when that ends or a signal comes."""
    loop = asyncio.get_running_loop()
    app = new_app()
    signalled = loop.create_future()

    def on_signal() -> None:
        """Begin the shutdown at the first signal, and cut running requests off at the next."""
        if signalled.done():
            app.skip_draining.set()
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
        await wait_for_any(working, signalled)
        if working.done():
            working.result()
        await cancel(working)


def _run_in_new_loop(work: Coroutine[Any, Any, None]) -> None:
    with asyncio.Runner(loop_factory=system.new_event_loop) as runner:
        runner.run(work)
