"""Reading the config, and looking for model files, again while running."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeVar

from proxy.app.loading import load_text
from proxy.config import Config, ConfigError, ConfigSource
from proxy.config.findings import Findings
from proxy.config.problems import fatal
from proxy.config.tree import Place
from proxy.core.clock import monotonic
from proxy.core.errors import without_frames
from proxy.machine import disk

log = logging.getLogger("swapyard")

WATCH_INTERVAL = 0.5
_SHORTEST_SEARCH_INTERVAL = 1.0
_LONGEST_SEARCH_INTERVAL = 15.0
_SHARE_OF_TIME_FOR_SEARCHES = 0.05
_MOST_LOG_LINES = 20
_READ_TIMEOUT = 120.0
_T = TypeVar("_T")


class Reloader:
    """Loads the config again, on request or when files change, and passes it to `apply`."""

    def __init__(
        self, source: ConfigSource, config: Config, apply: Callable[[Config], None]
    ) -> None:
        self._source = source
        self._apply = apply
        self._last_tried_texts: Mapping[str, str] | None = config.texts
        self._config = config
        self._refused_findings: Findings | None = None
        self._refusal: ConfigError | None = None
        self._lock = asyncio.Lock()

    async def reload(self) -> Config:
        """Read the config and apply it. If this raises `ConfigError`, nothing has changed."""
        async with self._lock:
            try:
                self._last_tried_texts = None  # It stays None if the files cannot be read.
                texts = await self._run_with_timeout("text", self._source.read)
                self._last_tried_texts = texts
                config = await self._load_and_apply(texts)
            except ConfigError as error:
                log.error("the config was not reloaded, and the old one stays:\n%s", error)
                raise
        log.info("reloaded the config: %d models", len(config.models))
        return config

    async def reload_or_log(self) -> None:
        with suppress(ConfigError):
            await self.reload()

    async def watch(self) -> None:
        """Reload whenever the config's text changes.

        It compares text, not inodes or times, so it sees a file however that was replaced.
        """
        previous = self._last_tried_texts
        while True:
            await asyncio.sleep(WATCH_INTERVAL)
            texts = await self._read_or_none()
            # The same text must be read twice, so that a half-saved file is not loaded.
            if texts == previous and texts != self._last_tried_texts:
                await self.reload_or_log()
            previous = texts

    async def watch_model_files(self) -> None:
        """Keep looking for model files that come or go, and less often if searching is slow."""
        search_time = 0.0
        while True:
            interval = max(search_time / _SHARE_OF_TIME_FOR_SEARCHES, _SHORTEST_SEARCH_INTERVAL)
            await asyncio.sleep(min(interval, _LONGEST_SEARCH_INTERVAL))
            began = monotonic()
            await self.look_for_models()
            search_time = monotonic() - began

    async def look_for_models(self) -> ConfigError | None:
        """Search the folders under `discover`, and apply the config again if their models changed.

        It uses the config's text as last applied, so that a half-made edit plays no part. It gives
        the error for which the change was refused, if it was.
        """
        search_again = self._config.findings.search_again
        if not search_again:
            return None
        # The search holds no lock, so that a reload can drop a folder whose disk has hung.
        findings = await disk.run(search_again)
        async with self._lock:
            if findings == self._config.findings:
                return None
            if findings == self._refused_findings:
                return self._refusal
            try:
                await self._load_and_apply(self._config.texts)
            except ConfigError as error:
                self._refused_findings = findings
                self._refusal = without_frames(error)
                log.error("the found models have changed, but the old ones stay:\n%s", error)
                return self._refusal
        return None

    async def _load_and_apply(self, texts: Mapping[str, str]) -> Config:
        load = partial(load_text, texts, earlier=self._config)
        config = await self._run_with_timeout(repr(texts), load)
        self._apply(config)
        log_findings(config.findings, self._config.findings)
        self._config = config
        self._refused_findings = None
        return config

    async def _run_with_timeout(self, key: str, work: Callable[[], _T]) -> _T:
        """Run blocking work in a thread, and raise `ConfigError` if it takes too long.

        Calls with the same `key` share that thread. Without the timeout, a disk that hangs would
        keep out even the reload that drops its folder.
        """
        try:
            return await disk.shared((self, key), work, _READ_TIMEOUT)
        except TimeoutError:
            message = f"it or a folder that it names cannot be read in {_READ_TIMEOUT:g}s"
            raise fatal(Place(str(self._source)), message) from None

    async def _read_or_none(self) -> dict[str, str] | None:
        try:
            return await disk.run(self._source.read)
        except ConfigError:
            return None


def log_findings(findings: Findings, before: Findings | None = None) -> None:
    """Log what a search for models found, or only what has changed since the search `before`."""
    if before is None:
        lines = list(findings.counts())
        old_remarks = set()
    else:
        lines = [f"found {name}" for name in findings.entries if name not in before.entries]
        lines += [f"{name} is gone" for name in before.entries if name not in findings.entries]
        old_remarks = set(before.remarks())
    lines += [remark for remark in findings.remarks() if remark not in old_remarks]
    for line in lines[:_MOST_LOG_LINES]:
        log.info("%s", line)
    if len(lines) > _MOST_LOG_LINES:
        log.info('and %d more; "swapyard ls" shows them all', len(lines) - _MOST_LOG_LINES)
