"""Every route of the listener for Ollama's API, and who may call it."""

from aiohttp import web

from proxy.core.errors import Failure
from proxy.server.api import catalog, pulling, routes
from proxy.server.api.ollama import embedding, generating, listing
from proxy.server.api.ollama.exchange import read_common_fields
from proxy.server.http import errors
from proxy.server.http.context import Context, Handler, json_response
from proxy.server.http.route_table import ANY, Access, Route

API_VERSION = "0.13.4"
"""Clients switch features on by this, so it is Ollama's number and not ours.

`codex --oss` refuses any lower one, which would lack the Responses API.
"""
_OLLAMAS_STATUS = {502: 500, 504: 500}


async def greet(context: Context) -> web.Response:
    return web.Response(text="Ollama is running")


async def version(context: Context) -> web.Response:
    return json_response({"version": API_VERSION})


async def delete(context: Context) -> web.Response:
    asked = await read_common_fields(context)
    await catalog.delete_named(context, context.configured_name(asked.wanted))
    return web.Response()


async def not_served(context: Context) -> web.Response:
    route = f"{context.request.method} {context.request.path[:100]}"
    message = (
        f"this is swapyard, which does not serve Ollama's {route}; "
        "its models come from its config and from the files that it finds"
    )
    raise Failure(501, "not_served", message)


def error_response(error: Failure, request: web.BaseRequest) -> web.Response:
    """Make the response for an error, with Ollama's shape and status unless it is under /v1."""
    response = errors.error_response(error, request)
    if request.path.startswith("/v1/"):
        return response
    response.body = json_response({"error": error.message}).body
    if error.code == "queue_full":
        response.set_status(503)
    else:
        response.set_status(_OLLAMAS_STATUS.get(error.status, error.status))
    return response


def _get_and_head(path: str, handler: Handler, access: Access) -> list[Route]:
    return [Route("GET", path, handler, access), Route("HEAD", path, handler, access)]


ROUTES = [
    *_get_and_head("/", greet, Access.PUBLIC),
    *_get_and_head("/api/version", version, Access.INFERENCE),
    *_get_and_head("/api/tags", listing.tags, Access.INFERENCE),
    *_get_and_head("/api/ps", listing.ps, Access.INFERENCE),
    Route("POST", "/api/show", listing.show, Access.INFERENCE),
    Route("POST", "/api/chat", generating.chat, Access.INFERENCE),
    Route("POST", "/api/generate", generating.generate, Access.INFERENCE),
    Route("POST", "/api/embed", embedding.embed, Access.INFERENCE),
    Route("POST", "/api/embeddings", embedding.embed_one, Access.INFERENCE),
    Route("POST", "/api/pull", pulling.pull, Access.ADMIN),
    Route("DELETE", "/api/delete", delete, Access.ADMIN),
    *(
        Route(ANY, f"/api/{name}", not_served, Access.PUBLIC)
        for name in ("create", "copy", "push", "delete", "blobs/{id}")
    ),
    *(route for route in routes.ROUTES if route.path.startswith("/v1/")),
]
