"""Which other sites' pages may read our answers."""

from collections.abc import Collection

from aiohttp import web

from proxy.relay.messages import Header
from proxy.web.context import Context


def cors_headers(request: web.BaseRequest, allowed: Collection[str]) -> list[Header]:
    origin = request.headers.get("Origin")
    if origin is None or not ("*" in allowed or origin in allowed):
        return []
    return [
        (b"Access-Control-Allow-Origin", b"*" if "*" in allowed else origin.encode()),
        (b"Access-Control-Expose-Headers", b"Retry-After"),
        (b"Vary", b"Origin"),
    ]


async def preflight(context: Context) -> web.Response:
    asked = context.request.headers.get("Access-Control-Request-Headers", "")
    usual = "Authorization, Content-Type, x-api-key"
    headers = {
        "Access-Control-Allow-Methods": "GET, POST, PUT, PATCH, DELETE, OPTIONS",
        "Access-Control-Allow-Headers": asked if asked and asked.isprintable() else usual,
        "Access-Control-Max-Age": "86400",
    }
    return web.Response(status=204, headers=headers)
