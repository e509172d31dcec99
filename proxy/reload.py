"""Reading the config again while running."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress

from proxy.config import Config, ConfigError, Source
from proxy.loading import load_text

log = logging.getLogger("swapyard")

WATCH_INTERVAL = 0.5


class Reloader:
    def __init__(self, source: Source, config: Config, apply: Callable[[Config], None]) -> None:
        self._source = source
        self._apply = apply
        self._last_tried: object = config.texts
        self._one_at_a_time = asyncio.Lock()

    async def reload(self) -> Config:
        """Raises `ConfigError`, and then nothing has changed."""
        async with self._one_at_a_time:
            try:
                self._last_tried = None
                self._last_tried = texts = await asyncio.to_thread(self._source.read)
                config = await asyncio.to_thread(load_text, texts)
                self._apply(config)
            except ConfigError as error:
                log.error("the config was not reloaded, and the old one stays:\n%s", error)
                raise
        log.info("reloaded the config: %d models", len(config.models))
        return config

    async def reload_or_log(self) -> None:
        with suppress(ConfigError):
            await self.reload()

    async def watch(self) -> None:
        """Compares text, not inodes or times, so it sees a file however that was replaced."""
        previous = self._last_tried
        while True:
            await asyncio.sleep(WATCH_INTERVAL)
            texts = await self._read()
            # The same text twice, so that a save under way is not taken for the result.
            if texts == previous and texts != self._last_tried:
                await self.reload_or_log()
            previous = texts

    async def _read(self) -> dict[str, str] | None:
        try:
            return await asyncio.to_thread(self._source.read)
        except ConfigError:
            return None
