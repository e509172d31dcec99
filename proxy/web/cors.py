"""Which other sites' pages may call the inference routes, and read their answers."""

import re

from aiohttp import web

from proxy.errors import Failure
from proxy.web.context import Context
from proxy.web.sites import is_from_another_site, require_known_host, tells_no_site

_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_USUAL_HEADERS = "Authorization, Content-Type, x-api-key"


def admit_site(context: Context) -> None:
    """A page that may not read the answer does not get to cause a swap either."""
    request, allowed = context.request, context.config.settings.cors_origins
    origin = request.headers.get("Origin")
    if "*" in allowed or origin in allowed:
        if origin is not None:
            context.cors = (
                (b"Access-Control-Allow-Origin", b"*" if "*" in allowed else origin.encode()),
                (b"Access-Control-Expose-Headers", b"Retry-After"),
                (b"Vary", b"Origin"),
            )
        return
    referer = request.headers.get("Referer", "")
    if origin is None and any(referer.startswith(f"{site}/") for site in allowed):
        return
    # An image sends no Origin, and can load a model by any route but the list of them.
    hides = "/models" not in context.route and tells_no_site(request)
    if hides or is_from_another_site(context):
        raise Failure(403, "cross_site", "this site is not in corsOrigins")
    require_known_host(context)


async def preflight(context: Context) -> web.Response:
    asked = map(
        str.strip, context.request.headers.get("Access-Control-Request-Headers", "").split(",")
    )
    headers = {
        "Access-Control-Allow-Methods": "GET, POST, PUT, PATCH, DELETE, OPTIONS",
        "Access-Control-Allow-Headers": ", ".join(filter(_HEADER_NAME.fullmatch, asked))
        or _USUAL_HEADERS,
        "Access-Control-Max-Age": "86400",
    }
    return web.Response(status=204, headers=headers)
