"""What a handler is given."""

import asyncio
import re
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec
from aiohttp import web

from proxy.config import Config
from proxy.config.schema import ApiKey
from proxy.core.errors import bad_request
from proxy.core.tasks import Tasks
from proxy.engines.relay.messages import Header
from proxy.engines.relay.recording import RecordingSink
from proxy.gateway.body import Body
from proxy.gateway.gateway import Gateway
from proxy.gateway.request import Request
from proxy.models.capabilities import Capabilities
from proxy.router import Kind, Router
from proxy.telemetry.activity import Activity
from proxy.telemetry.host import HostMonitor
from proxy.telemetry.logs import Logs
from proxy.telemetry.metrics import Metrics
from proxy.telemetry.timeline import Timeline


@dataclass
class HeldBodies:
    total: int = 0


@dataclass(frozen=True)
class Services:
    router: Router
    gateway: Gateway
    metrics: Metrics
    logs: Logs
    host: HostMonitor
    timeline: Timeline
    activity: Activity
    capabilities: Capabilities
    background: Tasks
    """For work that goes on after its request has been answered."""
    reload: Callable[[], Awaitable[Config]]
    look_for_models: Callable[[], Awaitable[None]]
    takes_ollamas_names: bool = False
    """In any case, and with or without `:latest`."""
    held_bodies: HeldBodies = field(default_factory=HeldBodies)
    own_streams: "dict[asyncio.Task[Any], Context]" = field(default_factory=dict)
    """Logs, events and downloads that are under way."""


class Context(msgspec.Struct):
    request: web.BaseRequest
    services: Services
    config: Config
    route: str
    params: Mapping[str, str]
    """What the `{names}` in the route stand for."""
    cors: tuple[Header, ...] = ()
    """Headers that the response must carry."""
    key: ApiKey | None = None
    held: int = 0
    """Bytes of its body that count toward `maxBufferedBytes`."""
    engine_root: str = ""
    """Where the client finds the engine's own `/`, if its paths are passed through."""
    answer: RecordingSink | None = None
    """Once it has become a request for a model."""

    @property
    def is_admin(self) -> bool:
        return self.key is None or self.key.admin

    def number(self, name: str, default: int, most: int) -> int:
        """A query parameter from 1 to `most`."""
        text = self.request.query.get(name) or str(default)
        if not (re.fullmatch("[0-9]{1,18}", text) and 1 <= int(text) <= most):
            raise bad_request(f"{name} must be a number from 1 to {most}", name)
        return int(text)

    @property
    def id_in_path(self) -> int:
        """-1 if it is no number."""
        text = self.params["id"]
        return int(text) if text.isdecimal() and len(text) < 20 else -1

    @property
    def prefix(self) -> str:
        """The path under which a reverse proxy shows us, for redirects."""
        prefix = self.request.headers.get("X-Forwarded-Prefix", "").rstrip("/")
        return prefix if re.fullmatch(r"(/[\w.~%@+-]+)+", prefix, re.ASCII) else ""

    def with_query(self, path: str) -> str:
        query = self.request.rel_url.raw_query_string
        return f"{path}?{query}" if query else path

    def new_request(
        self, kind: Kind, name: str, path: str, headers: Sequence[Header], body: Body
    ) -> Request:
        """For the model `name`, and `path` at its engine."""
        http, key, address = self.request, self.key, self.request.remote or ""
        if self.services.takes_ollamas_names:
            name = self.respelled(name)
        if "?" in http.raw_path:
            path = self.with_query(path)
            if kind is Kind.LIVE and not self._may_load:
                kind = Kind.IF_LOADED if http.method == "POST" else Kind.PASSIVE
        client = key.key if key else address
        request = Request(kind, name, self.route, http.method, path, headers, body, key, client)
        request.address, self.answer = address, request.response
        for header in self.services.gateway.recorder.session_headers:
            if header in http.headers:
                request.session = http.headers[header]
                break
        return request

    def respelled(self, name: str) -> str:
        """As the config spells it."""
        names = self.services.gateway.names
        return names.from_ollamas(name) if self.services.takes_ollamas_names else name

    @property
    def _may_load(self) -> bool:
        """As llama.cpp's router reads it."""
        return self.request.query.get("autoload", "").lower() in ("", "true", "1")

    def flag(self, name: str) -> bool:
        """A query parameter such as `?drain=true`, or just `?drain`."""
        return self.request.query.get(name, "false").lower() not in ("false", "0", "no")


Handler = Callable[[Context], Awaitable[web.StreamResponse]]


def json_response(data: Any, status: int = 200) -> web.Response:
    body = msgspec.json.encode(data)
    return web.Response(body=body, status=status, content_type="application/json", charset="utf-8")
