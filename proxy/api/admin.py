"""Routes that show and change what is loaded."""

from importlib.metadata import version

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from proxy.body import Body
from proxy.config import ConfigError
from proxy.engines.model import Model
from proxy.errors import Failure, unknown_model
from proxy.gateway.names import not_allowed
from proxy.router import Kind
from proxy.web.context import Context, json_response

VERSION = version("swapyard")


async def health(context: Context) -> web.Response:
    return web.Response(text="OK")


async def get_version(context: Context) -> web.Response:
    return json_response({"version": VERSION, "commit": "unknown", "build_date": "unknown"})


async def metrics(context: Context) -> web.Response:
    text = await context.services.metrics.exposition()
    return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})


async def running(context: Context) -> web.Response:
    active = context.services.router.active
    return json_response({"running": [_running(active[model]) for model in sorted(active)]})


def _running(model: Model) -> dict[str, object]:
    spec, settings = model.spec, model.spec.settings
    instance = next(iter(model.pool.instances), None)
    shown = instance.filled if instance and instance.macros else spec.with_port
    return {
        "model": model.id,
        "state": model.state,
        "cmd": shown((instance.spec if instance else spec).shown_cmd),
        "proxy": spec.redact(shown(settings.proxy)),
        "ttl": spec.shown_ttl,
        "name": settings.name,
        "description": settings.description,
    }


async def reload(context: Context) -> web.Response:
    try:
        config = await context.services.reload()
    except ConfigError as error:
        raise Failure(400, "invalid_config", f"nothing was changed:\n{error}") from None
    return json_response({"msg": "ok", "warnings": [problem.text for problem in config.warnings]})


async def load(context: Context) -> web.Response:
    model = _model_in_path(context)
    if context.key and not context.key.may_use(model):
        raise not_allowed(model)
    await context.services.gateway.load(context.new_request(Kind.EXPLICIT, model, "/", (), Body()))
    return json_response({"msg": "ok"})


async def unload_all(context: Context) -> web.Response:
    router = context.services.router
    await router.unload(router.active, drain=context.flag("drain"))
    return web.Response(text="OK") if context.route == "/unload" else json_response({"msg": "ok"})


async def unload_one(context: Context) -> web.Response:
    await context.services.router.unload([_model_in_path(context)], drain=context.flag("drain"))
    return web.Response(text="OK")


def _model_in_path(context: Context) -> str:
    name, ids = context.params["model"], context.config.ids
    # A model that a reload removed may still be draining.
    if name not in ids and name not in context.services.router.active:
        raise unknown_model(name, ids)
    return ids.get(name, name)
