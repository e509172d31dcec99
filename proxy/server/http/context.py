"""What a route's handler is given: its request, and the parts of the running proxy."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiohttp import web

from proxy.config import Config, ConfigError
from proxy.config.schema import ApiKey
from proxy.core.errors import bad_request
from proxy.core.tasks import Tasks
from proxy.engines.relay.messages import Header
from proxy.engines.relay.recording import RecordingSink
from proxy.gateway.body import Body
from proxy.gateway.gateway import Gateway
from proxy.gateway.request import Request
from proxy.models.capabilities import Capabilities
from proxy.router import Router, TicketKind
from proxy.telemetry.activity import Activity
from proxy.telemetry.host import HostMonitor
from proxy.telemetry.logs import Logs
from proxy.telemetry.metrics import Metrics
from proxy.telemetry.timeline import Timeline


@dataclass
class BufferedBodies:
    """The bytes of all open requests' bodies that count toward `maxBufferedBytes`."""

    total: int = 0


@dataclass(frozen=True)
class Services:
    """The parts of the running proxy, which all requests to one listener share."""

    router: Router
    gateway: Gateway
    metrics: Metrics
    logs: Logs
    host: HostMonitor
    timeline: Timeline
    activity: Activity
    capabilities: Capabilities
    background: Tasks
    """These tasks go on after their requests have been answered."""
    reload: Callable[[], Awaitable[Config]]
    look_for_models: Callable[[], Awaitable[ConfigError | None]]
    takes_ollamas_names: bool = False
    """Whether a model's name may come in upper or lower case, and with or without `:latest`."""
    buffered_bodies: BufferedBodies = field(default_factory=BufferedBodies)
    own_streams: "dict[asyncio.Task[Any], Context]" = field(default_factory=dict)
    """These logs, events and downloads are under way."""


class Context(msgspec.Struct):
    """One HTTP request, with what the server has found out about it."""

    request: web.BaseRequest
    services: Services
    config: Config
    route: str
    params: Mapping[str, str]
    """These are the values of the `{names}` in the route."""
    cors: tuple[Header, ...] = ()
    """The response must carry these headers."""
    key: ApiKey | None = None
    buffered_bytes: int = 0
    """So much of its body counts toward `maxBufferedBytes`."""
    engine_root: str = ""
    """The client finds the engine's own `/` here, if the engine's paths are passed through."""
    recording: RecordingSink | None = None
    """This records the model's response, once the request has become one for a model."""

    @property
    def is_admin(self) -> bool:
        return self.key is None or self.key.admin

    def may_use(self, model: str) -> bool:
        """Return whether the request's key, if it has one, may use the model with this id."""
        return self.key is None or self.key.may_use(model)

    def query_number(self, name: str, default: int, most: int) -> int:
        """Read a query parameter that must be a number from 1 to `most`."""
        text = self.request.query.get(name) or str(default)
        if not (re.fullmatch("[0-9]{1,18}", text) and 1 <= int(text) <= most):
            raise bad_request(f"{name} must be a number from 1 to {most}", name)
        return int(text)

    def query_flag(self, name: str) -> bool:
        """Read a query parameter such as `?drain=true`, or just `?drain`."""
        return self.request.query.get(name, "false").lower() not in ("false", "0", "no")

    @property
    def id_in_path(self) -> int:
        """The route's `{id}` as a number, or -1 if it is none."""
        text = self.params["id"]
        if text.isdecimal() and len(text) < 20:
            return int(text)
        return -1

    @property
    def prefix(self) -> str:
        """The path under which a reverse proxy shows us, which a redirect must begin with."""
        prefix = self.request.headers.get("X-Forwarded-Prefix", "").rstrip("/")
        if re.fullmatch(r"(/[\w.~%@+-]+)+", prefix, re.ASCII):
            return prefix
        return ""

    def with_query(self, path: str) -> str:
        """Append this request's query string to `path`."""
        query = self.request.rel_url.raw_query_string
        return f"{path}?{query}" if query else path

    def new_request(
        self, kind: TicketKind, name: str, path: str, headers: Sequence[Header], body: Body
    ) -> Request:
        """Make the gateway's request for the model `name`, and for `path` at its engine."""
        http = self.request
        key = self.key
        address = http.remote or ""
        if self.services.takes_ollamas_names:
            name = self.configured_name(name)
        if "?" in http.raw_path:
            path = self.with_query(path)
            if kind is TicketKind.LIVE and not self._may_autoload:
                kind = TicketKind.IF_LOADED if http.method == "POST" else TicketKind.PASSIVE
        client = key.key if key else address
        request = Request(kind, name, self.route, http.method, path, headers, body, key, client)
        request.address = address
        self.recording = request.response
        for header in self.services.gateway.recorder.session_headers:
            if header in http.headers:
                request.session = http.headers[header]
                break
        return request

    def configured_name(self, name: str) -> str:
        """Spell a model's name as the config does, if this listener takes Ollama's spellings."""
        if self.services.takes_ollamas_names:
            return self.services.gateway.names.from_ollama_spelling(name)
        return name

    @property
    def _may_autoload(self) -> bool:
        """Whether `?autoload` lets the request load its model, as llama.cpp's router reads it."""
        return self.request.query.get("autoload", "").lower() in ("", "true", "1")


Handler = Callable[[Context], Awaitable[web.StreamResponse]]


def json_response(data: Any, status: int = 200) -> web.Response:
    body = msgspec.json.encode(data)
    return web.Response(body=body, status=status, content_type="application/json", charset="utf-8")
