"""Which other sites' pages may call a route, and read its responses."""

from aiohttp import web

from proxy.config.schema import HTTP_WORD
from proxy.core.errors import Failure
from proxy.server.http.auth import explicit_keys
from proxy.server.http.context import Context
from proxy.server.http.sites import (
    is_browser_without_site,
    is_from_another_site,
    require_known_host,
    require_own_site,
    tells_its_site,
)

_USUAL_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_USUAL_HEADERS = ("Authorization", "Content-Type", "x-api-key")
_A_DAY = 86400


def admit_to_inference(context: Context) -> None:
    """Raise `Failure` unless the request's site may use the inference routes.

    A page that may not read the response does not get to cause a swap either.
    """
    request = context.request
    origins = context.config.origins
    if origins.any_may_infer or _site(request) in origins.named:
        _allow_reading(context)
        return
    # An image sends no Origin, and can load a model by any route but the list of them.
    may_load = "/models" not in context.route
    if (may_load and is_browser_without_site(request)) or is_from_another_site(context):
        message = "this site is not in corsOrigins or security.cors.allowedOrigins"
        raise Failure(403, "cross_site", message)
    # A page's POST always tells its site. llama-swap's users have scripts that call by any name.
    may_be_a_page = tells_its_site(request) or (may_load and request.method != "POST")
    if may_be_a_page or "*" not in context.config.settings.cors_origins:
        require_known_host(context)


def admit_to_private(context: Context) -> bool:
    """Raise `Failure` unless the request's site may use a route that is not public or inference.

    Return whether it is another site's page, which an admin key of its own must vouch for.
    """
    request = context.request
    origins = context.config.origins
    site = _site(request)
    is_preflight = request.method == "OPTIONS"
    if site in origins.trusted:
        _allow_reading(context)
    elif (
        site in origins.named
        and context.config.settings.api_keys
        and (is_preflight or explicit_keys(request))
        and is_from_another_site(context)
    ):
        _allow_reading(context)
        return True
    elif not is_preflight:
        require_own_site(context)
    return False


def admit_to_public(context: Context) -> None:
    """Let the sites that the config names read a public route's response. Anyone may call it."""
    if _site(context.request) in context.config.origins.named:
        _allow_reading(context)


async def preflight(context: Context) -> web.Response:
    """Answer a browser's OPTIONS with the methods and headers that a page may use."""
    request = context.request
    cors = context.config.settings.security.cors
    names = request.headers.get("Access-Control-Request-Headers", "").split(",")
    requested = [name.strip() for name in names if HTTP_WORD.fullmatch(name.strip())]
    allowed = cors.allowed_headers or requested or _USUAL_HEADERS
    headers = {
        "Access-Control-Allow-Methods": ", ".join(cors.allowed_methods or _USUAL_METHODS),
        "Access-Control-Allow-Headers": ", ".join(allowed),
        "Access-Control-Max-Age": str(cors.max_age or _A_DAY),
    }
    if cors.allow_private_network and _site(request) in context.config.origins.trusted:
        headers["Access-Control-Allow-Private-Network"] = "true"
    return web.Response(status=204, headers=headers)


def _site(request: web.BaseRequest) -> str:
    """Return the origin of the page that made the request, or "" if it names none."""
    origin = request.headers.get("Origin")
    if origin is None:
        # An image, a frame or a link sends no Origin, so take the Referer without its path.
        origin = "/".join(request.headers.get("Referer", "").split("/", 3)[:3])
    return origin.lower()


def _allow_reading(context: Context) -> None:
    """Add the CORS headers that let the calling page read the response."""
    origin = context.request.headers.get("Origin")
    if origin is None:
        return
    origins = context.config.origins
    cors = context.config.settings.security.cors
    allowed_origin = b"*" if origins.any_may_infer else origin.encode()
    exposed_headers = ", ".join(["Retry-After", *cors.exposed_headers]).encode()
    context.cors = (
        (b"Access-Control-Allow-Origin", allowed_origin),
        (b"Access-Control-Expose-Headers", exposed_headers),
        (b"Vary", b"Origin"),
    )
    if cors.allow_credentials and origin.lower() in origins.trusted:
        context.cors += ((b"Access-Control-Allow-Credentials", b"true"),)
