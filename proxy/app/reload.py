"""Reading the config, and looking for model files, again while running."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

from proxy.app.loading import load_text
from proxy.config import Config, ConfigError, Source
from proxy.config.findings import Findings
from proxy.config.problems import fatal
from proxy.config.tree import Place
from proxy.core.clock import monotonic
from proxy.machine import disk
from proxy.models.stores.search import search

log = logging.getLogger("swapyard")

WATCH_INTERVAL = 0.5
_LOOK_EVERY, _LATEST_LOOK, _SHARE_OF_THE_TIME = 1.0, 15.0, 0.05
_MOST_LINES = 20
_LONGEST_READ = 120.0
_T = TypeVar("_T")


class Reloader:
    def __init__(self, source: Source, config: Config, apply: Callable[[Config], None]) -> None:
        self._source = source
        self._apply = apply
        self._last_tried: object = config.texts
        self._config = config
        self._refused: Findings | None = None
        self._one_at_a_time = asyncio.Lock()

    async def reload(self) -> Config:
        """Raises `ConfigError`, and then nothing has changed."""
        async with self._one_at_a_time:
            try:
                self._last_tried = None
                self._last_tried = texts = await self._in_time("text", self._source.read)
                config = await self._take(texts)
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

    async def watch_model_files(self) -> None:
        """With the config's text as it was last taken, so that a half-made edit plays no part."""
        took = 0.0
        while True:
            await asyncio.sleep(min(max(took / _SHARE_OF_THE_TIME, _LOOK_EVERY), _LATEST_LOOK))
            began = monotonic()
            await self.look_for_models()
            took = monotonic() - began

    async def look_for_models(self) -> None:
        """It looks without the lock, so that a reload can drop a folder whose disk has hung."""
        config = self._config
        if not config.settings.discover.is_on:
            return
        findings = await disk.run(search, config.settings, config.own_names)
        async with self._one_at_a_time:
            if findings not in (self._config.findings, self._refused):
                try:
                    await self._take(self._config.texts)
                except ConfigError as error:
                    self._refused = findings
                    log.error("the model files have changed, but the old ones stay:\n%s", error)

    async def _take(self, texts: Mapping[str, str]) -> Config:
        load = partial(load_text, texts, earlier=self._config)
        config = await self._in_time(repr(texts), load)
        self._apply(config)
        tell_of(config.findings, self._config.findings)
        self._config = config
        return config

    async def _in_time(self, what: str, work: Callable[[], _T]) -> _T:
        """Or a disk that hangs would keep out even the reload that drops its folder."""
        try:
            return await disk.shared((self, what), work, _LONGEST_READ)
        except TimeoutError:
            message = f"it or a folder that it names cannot be read in {_LONGEST_READ:g}s"
            raise fatal(Place(str(self._source)), message) from None

    async def _read(self) -> dict[str, str] | None:
        try:
            return await disk.run(self._source.read)
        except ConfigError:
            return None


def tell_of(findings: Findings, before: Findings | None = None) -> None:
    """What is new, in the log."""
    if before is None:
        lines, known = list(findings.counts()), set()
    else:
        lines = [f"found {name}" for name in findings.entries if name not in before.entries]
        lines += [f"{name} is gone" for name in before.entries if name not in findings.entries]
        known = set(before.remarks())
    lines += [remark for remark in findings.remarks() if remark not in known]
    for line in lines[:_MOST_LINES]:
        log.info("%s", line)
    if len(lines) > _MOST_LINES:
        log.info('and %d more; "swapyard ls" shows them all', len(lines) - _MOST_LINES)
