"""Our own log lines and the engines' output: kept for viewers, and printed as configured."""

import asyncio
import logging
import threading
import time
from collections import defaultdict
from datetime import datetime

from proxy.config.schema import Settings
from proxy.config.time_formats import LAYOUTS, format_time
from proxy.core.text import printable
from proxy.telemetry.console import Console
from proxy.telemetry.log_buffer import LogBuffer

_LOGGERS = ("swapyard", "aiohttp", "asyncio")


class Logs(logging.Handler):
    """Sorts log lines into a buffer for each stream and each model, and prints some streams.

    The streams are "proxy" for swapyard's own lines, "upstream" for the engines' output, and
    "http" for the access log.
    """

    def __init__(self, *, is_silent: bool = False) -> None:
        super().__init__()
        self._is_silent = is_silent
        self.everything = LogBuffer()
        self.proxy = LogBuffer()
        self.upstream = LogBuffer()
        self.access_log_enabled = False
        """The access log costs each request some time, so it begins once somebody asks for it."""
        self._http = LogBuffer()
        self.by_model: defaultdict[str, LogBuffer] = defaultdict(LogBuffer)
        self._console = Console()
        self._loop = asyncio.get_running_loop()
        self._loop_thread = threading.get_ident()
        self.configure(Settings())
        for name in _LOGGERS:
            logging.getLogger(name).addHandler(self)

    def configure(self, settings: Settings) -> None:
        """Take up a config's time format, its log level, and its choice of streams to print."""
        self._time_format = settings.log_time_format
        self._printed = [] if self._is_silent else settings.printed_logs
        if "http" in self._printed:
            self.access_log_enabled = True
        logging.getLogger("swapyard").setLevel(settings.log_level.upper())

    def stream(self, name: str) -> LogBuffer:
        """Give the buffer of "proxy", "upstream" or "http". Asking for the last turns it on."""
        if name == "http":
            self.access_log_enabled = True
        return {"proxy": self.proxy, "upstream": self.upstream, "http": self._http}[name]

    def http_line(self, text: str) -> None:
        """Add a line to the access log. It joins the combined log only if it is printed too."""
        data = self._format_line("INFO", text, time.time())
        self._http.write(data)
        if "http" in self._printed:
            self.everything.write(data)
            self._console.write(data)

    def engine_output(self, model: str, data: bytes) -> None:
        """Log what a model's engine has printed, unchanged."""
        for buffer in (self.by_model[model], self.upstream, self.everything):
            buffer.write(data)
        if "upstream" in self._printed:
            self._console.write(data)

    def emit(self, record: logging.LogRecord) -> None:
        """Take a record from `logging`, in any thread, and log it on the event loop."""
        level = record.levelname.removesuffix("ING")  # WARNING is shown as WARN.
        data = self._format_line(level, self.format(record), record.created)
        if threading.get_ident() == self._loop_thread:
            self._write_proxy_line(data)
        else:
            self._loop.call_soon_threadsafe(self._write_proxy_line, data)

    def close(self) -> None:
        for name in _LOGGERS:
            logging.getLogger(name).removeHandler(self)
        self._console.close()
        super().close()

    def _format_line(self, level: str, text: str, when: float) -> bytes:
        line = f"[{level}] {printable(text)}\n"
        if self._time_format in LAYOUTS:
            moment = datetime.fromtimestamp(when).astimezone()
            line = f"{format_time(moment, self._time_format)} {line}"
        return line.encode(errors="replace")

    def _write_proxy_line(self, data: bytes) -> None:
        self.proxy.write(data)
        self.everything.write(data)
        if "proxy" in self._printed:
            self._console.write(data)
