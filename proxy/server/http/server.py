"""The HTTP server: every route behind the same checks and error handling."""

import logging
from collections.abc import Iterable, Mapping

from aiohttp import web
from msgspec.structs import replace

from proxy.core.clock import monotonic
from proxy.core.errors import Blame, Failure, out_of_memory, without_frames
from proxy.server.http.access_log import log_access
from proxy.server.http.auth import authenticate
from proxy.server.http.context import Context, Services
from proxy.server.http.cors import admit_to_inference, admit_to_public, admit_to_the_rest, preflight
from proxy.server.http.protocol import AlreadySent, ErrorShape, HttpRequest, Server
from proxy.server.http.route_table import ANY, Access, AccessRule, Methods, Route, RouteTable
from proxy.store.database import StoreError, StoreFull

log = logging.getLogger("swapyard")

_INFERENCE = Access.INFERENCE
_CUT_OFF = AlreadySent(keep_alive=False)
_NO_PARAMS: Mapping[str, str] = {}


def build_runner(
    routes: Iterable[Route], services: Services, shaped: ErrorShape
) -> web.ServerRunner:
    table, logs = RouteTable(routes), services.logs

    async def handle(request: HttpRequest) -> web.StreamResponse:
        methods, params = table.exact.get(request.raw_path), _NO_PARAMS
        if methods is None:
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
            without_frames(error)
            if methods and not route.path:
                response.headers["Allow"] = ", ".join(methods)
        finally:
            services.held_bodies.total -= context.held
            if began:
                log_access(context, response, monotonic() - began)
            context.answer = None  # Its sink has the context, and a cycle would keep the body.
        if context.cors and not isinstance(response, AlreadySent) and not response.prepared:
            response.headers.extend((name.decode(), value.decode()) for name, value in context.cors)
        return response

    return web.ServerRunner(Server(handle, shaped), shutdown_timeout=1)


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
    if isinstance(error, MemoryError):
        return out_of_memory()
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
