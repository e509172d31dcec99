"""Our own log lines and the engines' output: kept for viewers, and printed as configured."""

import asyncio
import logging
import threading
import time
from collections import defaultdict
from datetime import datetime

from proxy.config.schema import Settings
from proxy.config.time_formats import LAYOUTS, format_time
from proxy.telemetry.console import Console
from proxy.telemetry.log_buffer import LogBuffer

_LIBRARIES = ("aiohttp", "asyncio")


class Logs(logging.Handler):
    def __init__(self, *, is_silent: bool = False) -> None:
        super().__init__()
        self._is_silent = is_silent
        self.everything = LogBuffer()
        self.proxy = LogBuffer()
        self.upstream = LogBuffer()
        self.wants_http = False
        """Its lines cost each request some time, so they begin once somebody asks for them."""
        self._http = LogBuffer()
        self.by_model: defaultdict[str, LogBuffer] = defaultdict(LogBuffer)
        self._console = Console()
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self.configure(Settings())
        for name in ("swapyard", *_LIBRARIES):
            logging.getLogger(name).addHandler(self)

    def configure(self, settings: Settings) -> None:
        self._layout = settings.log_time_format
        self._printed = [] if self._is_silent else settings.printed_logs
        self.wants_http |= "http" in self._printed
        logging.getLogger("swapyard").setLevel(settings.log_level.upper())

    def stream(self, name: str) -> LogBuffer:
        """One of `LOG_STREAMS`."""
        self.wants_http |= name == "http"
        return {"proxy": self.proxy, "upstream": self.upstream, "http": self._http}[name]

    def http_line(self, text: str) -> None:
        data = self._line("INFO", text, time.time())
        self._http.write(data)
        if "http" in self._printed:
            self.everything.write(data)
            self._console.write(data)

    def engine_output(self, model: str, data: bytes) -> None:
        for buffer in (self.by_model[model], self.upstream, self.everything):
            buffer.write(data)
        if "upstream" in self._printed:
            self._console.write(data)

    def emit(self, record: logging.LogRecord) -> None:
        data = self._line(record.levelname.removesuffix("ING"), self.format(record), record.created)
        if threading.get_ident() == self._thread:
            self._proxy_output(data)
        else:
            self._loop.call_soon_threadsafe(self._proxy_output, data)

    def close(self) -> None:
        for name in ("swapyard", *_LIBRARIES):
            logging.getLogger(name).removeHandler(self)
        self._console.close()
        super().close()

    def _line(self, level: str, text: str, when: float) -> bytes:
        line = f"[{level}] {text}\n"
        if self._layout in LAYOUTS:
            moment = datetime.fromtimestamp(when).astimezone()
            line = f"{format_time(moment, self._layout)} {line}"
        return line.encode(errors="replace")

    def _proxy_output(self, data: bytes) -> None:
        self.proxy.write(data)
        self.everything.write(data)
        if "proxy" in self._printed:
            self._console.write(data)
