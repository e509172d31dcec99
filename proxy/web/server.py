"""The aiohttp application: each route behind the same key check and error handling."""

import logging
from collections.abc import Awaitable, Callable

from aiohttp import web

from proxy.errors import ApiError
from proxy.web.auth import authenticate
from proxy.web.client_sink import AlreadySent
from proxy.web.context import Context, Services
from proxy.web.cors import cors_headers, preflight
from proxy.web.errors import error_response
from proxy.web.routes import ROUTES, Access, Route

log = logging.getLogger("swapyard")


def build_runner(services: Services) -> web.AppRunner:
    app = web.Application()
    open_paths = {route.path for route in ROUTES if route.access is Access.CLIENT}
    preflights = [Route("OPTIONS", path, _preflight, Access.CLIENT) for path in open_paths]
    for route in [*ROUTES, *preflights, Route("*", "/{path:.*}", _no_route, Access.PUBLIC)]:
        app.router.add_route(route.method, route.path, _guarded(route, services))
    # Cancelling a handler whose client has left is what frees its place and its engine.
    return web.AppRunner(app, access_log=None, handler_cancellation=True, shutdown_timeout=1)


def _guarded(
    route: Route, services: Services
) -> Callable[[web.Request], Awaitable[web.StreamResponse]]:
    needs_key = route.access is not Access.PUBLIC and route.method != "OPTIONS"
    shares = route.access is Access.CLIENT

    async def handle(request: web.Request) -> web.StreamResponse:
        config = services.router.config
        cors = cors_headers(request, config.settings.cors_origins) if shares else []
        context = Context(request, services, config, route.path, cors)
        try:
            if needs_key and config.settings.api_keys:
                context.key = authenticate(request, config.settings.api_keys)
            response = await route.handler(context)
        except ApiError as error:
            response = error_response(error, request.path)
        except ConnectionError:
            return AlreadySent(keep_alive=False)
        except Exception:
            log.exception("%s %s failed", route.method, route.path)
            fault = ApiError(500, "internal_error", "swapyard failed; its log has the details")
            response = error_response(fault, request.path)
        if cors and not isinstance(response, AlreadySent) and not response.prepared:
            response.headers.extend((name.decode(), value.decode()) for name, value in cors)
        return response

    return handle


async def _preflight(context: Context) -> web.Response:
    return preflight(context.request)


async def _no_route(context: Context) -> web.Response:
    request = context.request
    if request.method == "OPTIONS":
        return web.Response(status=204)
    if methods := [route.method for route in ROUTES if route.path == request.path]:
        error = ApiError(405, "wrong_method", f"{request.path} takes {' or '.join(methods)}")
        response = error_response(error, request.path)
        response.headers["Allow"] = ", ".join(methods)
        return response
    raise ApiError(404, "no_such_route", f"there is no route {request.path[:200]}")
