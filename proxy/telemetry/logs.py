"""Our own log lines and the engines' output: kept for viewers, and printed as configured."""

import asyncio
import logging
import threading
from collections import defaultdict
from datetime import datetime

from proxy.config.schema import Settings
from proxy.config.time_formats import LAYOUTS, format_time
from proxy.telemetry.console import Console
from proxy.telemetry.log_buffer import LogBuffer

_LIBRARIES = ("aiohttp", "asyncio")


class Logs(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.everything = LogBuffer()
        self.proxy = LogBuffer()
        self.upstream = LogBuffer()
        self.by_model: defaultdict[str, LogBuffer] = defaultdict(LogBuffer)
        self._console = Console()
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self.configure(Settings())
        for name in ("swapyard", *_LIBRARIES):
            logging.getLogger(name).addHandler(self)

    def configure(self, settings: Settings) -> None:
        self._layout = settings.log_time_format
        self._print_proxy = settings.log_to_stdout in ("proxy", "both")
        self._print_upstream = settings.log_to_stdout in ("upstream", "both")
        logging.getLogger("swapyard").setLevel(settings.log_level.upper())

    def engine_output(self, model: str, data: bytes) -> None:
        for buffer in (self.by_model[model], self.upstream, self.everything):
            buffer.write(data)
        if self._print_upstream:
            self._console.write(data)

    def emit(self, record: logging.LogRecord) -> None:
        line = f"[{record.levelname.removesuffix('ING')}] {self.format(record)}\n"
        if self._layout in LAYOUTS:
            moment = datetime.fromtimestamp(record.created).astimezone()
            line = f"{format_time(moment, self._layout)} {line}"
        data = line.encode(errors="replace")
        if threading.get_ident() == self._thread:
            self._proxy_output(data)
        else:
            self._loop.call_soon_threadsafe(self._proxy_output, data)

    def close(self) -> None:
        for name in ("swapyard", *_LIBRARIES):
            logging.getLogger(name).removeHandler(self)
        self._console.close()
        super().close()

    def _proxy_output(self, data: bytes) -> None:
        self.proxy.write(data)
        self.everything.write(data)
        if self._print_proxy:
            self._console.write(data)
