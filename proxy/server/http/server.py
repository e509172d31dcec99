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
from proxy.server.http.cors import admit_to_inference, admit_to_private, admit_to_public, preflight
from proxy.server.http.protocol import AlreadySent, ErrorFormatter, HttpRequest, Server
from proxy.server.http.route_table import ANY, Access, AccessRule, Methods, Route, RouteTable
from proxy.store.database import StoreError, StoreFull

log = logging.getLogger("swapyard")

_INFERENCE = Access.INFERENCE  # In Python 3.11, looking a member up is slow.
_CUT_OFF = AlreadySent(keep_alive=False)
_NO_PARAMS: Mapping[str, str] = {}


def build_runner(
    routes: Iterable[Route], services: Services, format_error: ErrorFormatter
) -> web.ServerRunner:
    """Build a server for `routes`, which does not listen anywhere yet."""
    table = RouteTable(routes)
    logs = services.logs

    async def handle(request: HttpRequest) -> web.StreamResponse:
        """Find the request's route, check who calls it, and run its handler."""
        methods = table.exact.get(request.raw_path)
        params = _NO_PARAMS
        if methods is None:
            methods, params = table.find(request.path)
        route = methods.get(request.method) or _fallback_route(request.method, methods)
        context = Context(request, services, services.router.config, route.path, params)
        began = monotonic() if logs.access_log_enabled else 0
        response: web.StreamResponse = _CUT_OFF
        try:
            _admit(context, route.access)
            response = await route.handler(context)
        except ConnectionError:
            pass
        except Exception as error:
            response = format_error(_as_failure(error, route), request)
            without_frames(error)
            if methods and not route.path:  # The path exists, but does not take this method.
                response.headers["Allow"] = ", ".join(methods)
        finally:
            services.buffered_bodies.total -= context.buffered_bytes
            if began:
                log_access(context, response, monotonic() - began)
            context.recording = None  # Its sink has the context, and a cycle would keep the body.
        if context.cors and not isinstance(response, AlreadySent) and not response.prepared:
            response.headers.extend((name.decode(), value.decode()) for name, value in context.cors)
        return response

    return web.ServerRunner(Server(handle, format_error), shutdown_timeout=1)


def may_administer(context: Context) -> bool:
    """Return whether an admin route would take this request."""
    try:
        _admit(replace(context), Access.ADMIN)
    except Failure:
        return False
    return True


def end_revoked_streams(routes: Iterable[Route], services: Services) -> None:
    """End the logs, events and downloads that the reloaded config would not admit.

    The gateway does likewise for requests to models.
    """
    access = {(route.method, route.path): route.access for route in routes}
    for task, context in services.own_streams.items():
        context.config = services.router.config
        try:
            _admit(context, access[context.request.method, context.route])
        except Failure:
            task.cancel()


def _admit(context: Context, rule: AccessRule) -> None:
    """Raise `Failure` unless the request's site and key satisfy `rule`. Note its key and CORS."""
    request = context.request
    settings = context.config.settings
    access = rule(context) if callable(rule) else rule
    is_cross_site = False
    if access is _INFERENCE:
        if "Origin" in request.headers or not context.config.origins.any_may_infer:
            admit_to_inference(context)
    elif access is Access.PUBLIC:
        admit_to_public(context)
        return
    else:
        is_cross_site = admit_to_private(context)
    if settings.api_keys and request.method != "OPTIONS":
        context.key = authenticate(request, settings.api_keys, explicit_only=is_cross_site)
        if (access is Access.ADMIN or is_cross_site) and not context.key.admin:
            raise Failure(403, "not_admin", "this needs an admin key")


def _as_failure(error: Exception, route: Route) -> Failure:
    """Choose what the client is told of an error, and log the details that it is not told."""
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


def _fallback_route(method: str, methods: Methods) -> Route:
    """Return the route for a method that its path does not list: a preflight, `ANY` or an error."""
    if method == "OPTIONS":
        access = next((route.access for route in methods.values()), Access.PUBLIC)
        return Route(method, "", preflight, access)

    async def refuse(context: Context) -> web.Response:
        path = context.request.path[:200]
        if not methods:
            raise Failure(404, "no_such_route", f"there is no route {path}")
        raise Failure(405, "wrong_method", f"{path} takes {' or '.join(methods)}")

    return methods.get(ANY) or Route(method, "", refuse, Access.PUBLIC)
