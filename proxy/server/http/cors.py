"""Which other sites' pages may call a route, and read its answers."""

from aiohttp import web

from proxy.config.schema import HTTP_WORD
from proxy.core.errors import Failure
from proxy.server.http.auth import keys_sent_on_purpose
from proxy.server.http.context import Context
from proxy.server.http.sites import (
    is_from_another_site,
    require_known_host,
    require_own_site,
    tells_its_site,
    tells_no_site,
)

_USUAL_METHODS = ("GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_USUAL_HEADERS = ("Authorization", "Content-Type", "x-api-key")
_A_DAY = 86400


def admit_to_inference(context: Context) -> None:
    """A page that may not read the answer does not get to cause a swap either."""
    request, origins = context.request, context.config.origins
    if origins.any_may_infer or _site(request) in origins.named:
        _let_it_read(context)
        return
    # An image sends no Origin, and can load a model by any route but the list of them.
    may_load = "/models" not in context.route
    if (may_load and tells_no_site(request)) or is_from_another_site(context):
        message = "this site is not in corsOrigins or security.cors.allowedOrigins"
        raise Failure(403, "cross_site", message)
    # A page's POST always tells its site. llama-swap's users have scripts that call by any name.
    may_be_a_page = tells_its_site(request) or (may_load and request.method != "POST")
    if may_be_a_page or "*" not in context.config.settings.cors_origins:
        require_known_host(context)


def admit_to_the_rest(context: Context) -> bool:
    """Whether it is another site's page, which an admin key of its own must vouch for."""
    request, origins = context.request, context.config.origins
    site, is_preflight = _site(request), request.method == "OPTIONS"
    if site in origins.trusted:
        _let_it_read(context)
    elif (
        site in origins.named
        and context.config.settings.api_keys
        and (is_preflight or keys_sent_on_purpose(request))
        and is_from_another_site(context)
    ):
        _let_it_read(context)
        return True
    elif not is_preflight:
        require_own_site(context)
    return False


def admit_to_public(context: Context) -> None:
    if _site(context.request) in context.config.origins.named:
        _let_it_read(context)


async def preflight(context: Context) -> web.Response:
    request, cors = context.request, context.config.settings.security.cors
    asked = map(str.strip, request.headers.get("Access-Control-Request-Headers", "").split(","))
    allowed = cors.allowed_headers or list(filter(HTTP_WORD.fullmatch, asked)) or _USUAL_HEADERS
    headers = {
        "Access-Control-Allow-Methods": ", ".join(cors.allowed_methods or _USUAL_METHODS),
        "Access-Control-Allow-Headers": ", ".join(allowed),
        "Access-Control-Max-Age": str(cors.max_age or _A_DAY),
    }
    if cors.allow_private_network and _site(request) in context.config.origins.trusted:
        headers["Access-Control-Allow-Private-Network"] = "true"
    return web.Response(status=204, headers=headers)


def _site(request: web.BaseRequest) -> str:
    """An image, a frame or a link sends no Origin."""
    if (origin := request.headers.get("Origin")) is None:
        origin = "/".join(request.headers.get("Referer", "").split("/", 3)[:3])
    return origin.lower()


def _let_it_read(context: Context) -> None:
    if (origin := context.request.headers.get("Origin")) is None:
        return
    origins, cors = context.config.origins, context.config.settings.security.cors
    context.cors = (
        (b"Access-Control-Allow-Origin", b"*" if origins.any_may_infer else origin.encode()),
        (
            b"Access-Control-Expose-Headers",
            ", ".join(["Retry-After", *cors.exposed_headers]).encode(),
        ),
        (b"Vary", b"Origin"),
    )
    if cors.allow_credentials and origin.lower() in origins.trusted:
        context.cors += ((b"Access-Control-Allow-Credentials", b"true"),)
