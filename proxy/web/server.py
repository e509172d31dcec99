"""The HTTP server: every route behind the same checks and error handling."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from typing import Any

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from msgspec.structs import replace

from proxy.clock import monotonic
from proxy.errors import Blame, Failure
from proxy.store.database import StoreError, StoreFull
from proxy.web.access_log import log_access
from proxy.web.auth import authenticate
from proxy.web.client_sink import AlreadySent
from proxy.web.context import Context, Services
from proxy.web.cors import admit_to_inference, admit_to_public, admit_to_the_rest, preflight
from proxy.web.errors import error_response
from proxy.web.route_table import ANY, Access, AccessRule, Methods, Route, RouteTable

log = logging.getLogger("swapyard")

_INFERENCE = Access.INFERENCE
_CUT_OFF = AlreadySent(keep_alive=False)
ErrorShape = Callable[[Failure, web.BaseRequest], web.Response]
IDLE_CONNECTION = 120.0
"""Also how long a request's headers may take."""

# Malformed HTTP gets its 400 from aiohttp, and is not worth a traceback in our log.
_protocol_log = logging.getLogger("aiohttp.server.swapyard")
_MALFORMED = (HttpProcessingError, web.RequestPayloadError)
_protocol_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], _MALFORMED))
)


def build_runner(
    routes: Iterable[Route], services: Services, shaped: ErrorShape
) -> web.ServerRunner:
    table, logs = RouteTable(routes), services.logs

    async def handle(request: web.BaseRequest) -> web.StreamResponse:
        methods, params = table.find(request.path)
        route = methods.get(request.method) or _other_route(request.method, methods)
        context = Context(request, services, services.router.config, route.path, params)
        began = monotonic() if logs.wants_http else 0
        response: web.StreamResponse = _CUT_OFF
        try:
            _admit(context, route.access)
            response = await route.handler(context)
        except ConnectionError:
            pass
        except Exception as error:
            response = shaped(_for_client(error, route), request)
            if methods and not route.path:
                response.headers["Allow"] = ", ".join(methods)
        finally:
            services.held_bodies.total -= context.held
            if began:
                log_access(context, response, monotonic() - began)
        if context.cors and not isinstance(response, AlreadySent) and not response.prepared:
            response.headers.extend((name.decode(), value.decode()) for name, value in context.cors)
        return response

    # Cancelling a handler whose client has left is what frees its place and its engine.
    return web.ServerRunner(_Server(handle, handler_cancellation=True), shutdown_timeout=1)


def may_administer(context: Context) -> bool:
    """Whether an admin route would take this request."""
    try:
        _admit(replace(context), Access.ADMIN)
    except Failure:
        return False
    return True


def end_revoked_streams(routes: Iterable[Route], services: Services) -> None:
    """After a reload. The gateway does likewise for requests to models."""
    access = {(route.method, route.path): route.access for route in routes}
    for task, context in services.own_streams.items():
        context.config = services.router.config
        try:
            _admit(context, access[context.request.method, context.route])
        except Failure:
            task.cancel()


class _Server(web.Server):
    def __call__(self) -> web.RequestHandler:
        options: dict[str, Any] = {"access_log": None, "keepalive_timeout": IDLE_CONNECTION}
        return _Protocol(self, loop=asyncio.get_running_loop(), logger=_protocol_log, **options)


class _Protocol(web.RequestHandler):
    __slots__ = ()

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        """What aiohttp itself refuses gets the API's error shape too."""
        super().handle_error(request, status, exc, message)
        cause = (message or "swapyard failed").partition("\n")[0].rstrip(":")[:200]
        response = error_response(Failure(status, "invalid_http", cause), request)
        response.force_close()
        return response


def _admit(context: Context, rule: AccessRule) -> None:
    request, settings = context.request, context.config.settings
    access = rule(context) if callable(rule) else rule
    is_foreign = False
    if access is _INFERENCE:
        if "Origin" in request.headers or not context.config.origins.any_may_infer:
            admit_to_inference(context)
    elif access is Access.PUBLIC:
        admit_to_public(context)
        return
    else:
        is_foreign = admit_to_the_rest(context)
    if settings.api_keys and request.method != "OPTIONS":
        context.key = authenticate(request, settings.api_keys, on_purpose=is_foreign)
        if (access is Access.ADMIN or is_foreign) and not context.key.admin:
            raise Failure(403, "not_admin", "this needs an admin key")


def _for_client(error: Exception, route: Route) -> Failure:
    if isinstance(error, Failure):
        return error
    if isinstance(error, StoreFull):
        return Failure(507, "store_full", str(error), Blame.AWAY)
    if isinstance(error, StoreError):
        log.warning("the store cannot be used: %s", error)
        message = "the store cannot be used just now, perhaps as its disk is full; see the log"
        return Failure(507, "store_unavailable", message, Blame.AWAY)
    log.error("%s %s failed", route.method, route.path, exc_info=error)
    return Failure(500, "internal_error", "swapyard failed; its log has the details")


def _other_route(method: str, methods: Methods) -> Route:
    """For a method that the path does not name."""
    if method == "OPTIONS":
        return Route(
            method, "", preflight, next((r.access for r in methods.values()), Access.PUBLIC)
        )

    async def refuse(context: Context) -> web.Response:
        path = context.request.path[:200]
        if not methods:
            raise Failure(404, "no_such_route", f"there is no route {path}")
        raise Failure(405, "wrong_method", f"{path} takes {' or '.join(methods)}")

    return methods.get(ANY) or Route(method, "", refuse, Access.PUBLIC)
