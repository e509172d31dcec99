"""Which other sites' pages may read our answers."""

from aiohttp import web

from proxy.errors import Failure
from proxy.web.context import Context
from proxy.web.sites import is_from_another_site


def allow_origin(context: Context) -> None:
    """A page that may not read the answer does not get to cause a swap either."""
    origin, allowed = context.request.headers["Origin"], context.config.settings.cors_origins
    if "*" in allowed or origin in allowed:
        context.cors = (
            (b"Access-Control-Allow-Origin", b"*" if "*" in allowed else origin.encode()),
            (b"Access-Control-Expose-Headers", b"Retry-After"),
            (b"Vary", b"Origin"),
        )
    elif is_from_another_site(context.request):
        raise Failure(403, "cross_site", "this site is not in corsOrigins")


async def preflight(context: Context) -> web.Response:
    asked = context.request.headers.get("Access-Control-Request-Headers", "")
    usual = "Authorization, Content-Type, x-api-key"
    headers = {
        "Access-Control-Allow-Methods": "GET, POST, PUT, PATCH, DELETE, OPTIONS",
        "Access-Control-Allow-Headers": asked if asked and asked.isprintable() else usual,
        "Access-Control-Max-Age": "86400",
    }
    return web.Response(status=204, headers=headers)
