"""Routes that show and change what is loaded."""

from importlib.metadata import version

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from proxy.config import ConfigError
from proxy.core.errors import Failure, bad_request
from proxy.engines.model import Model
from proxy.gateway.body import Body
from proxy.gateway.names import likely_target, not_allowed, targets_of
from proxy.gateway.request import Request
from proxy.router import TicketKind
from proxy.server.http.context import Context, json_response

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
    return json_response({"running": [running_entry(active[model]) for model in sorted(active)]})


def running_entry(model: Model) -> dict[str, object]:
    """Describe a model for /running, with the command that its first instance really runs."""
    spec = model.spec
    settings = spec.settings
    instance = next(iter(model.pool.instances), None)
    running_spec = instance.spec if instance else spec
    fill_in = spec.with_port
    if instance and instance.macros:
        fill_in = instance.filled
    return {
        "model": model.id,
        "state": model.state,
        "cmd": fill_in(running_spec.shown_cmd),
        "proxy": spec.redact(fill_in(settings.proxy)),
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
    """Load a model, and answer once it is ready."""
    await context.services.gateway.load(request_to_load(context, context.params["model"]))
    return json_response({"msg": "ok"})


def request_to_load(context: Context, name: str) -> Request:
    """Make an operator's request to load the likeliest model behind `name`."""
    model = _local_models_behind(context, name)[0]
    if not context.may_use(model):
        raise not_allowed(model)
    return context.new_request(TicketKind.EXPLICIT, model, "/", (), Body())


async def unload_all(context: Context) -> web.Response:
    router = context.services.router
    await router.unload(router.active, drain=context.query_flag("drain"))
    if context.route == "/unload":
        return web.Response(text="OK")
    return json_response({"msg": "ok"})


async def unload_one(context: Context) -> web.Response:
    await unload_named(context, context.params["model"])
    return web.Response(text="OK")


async def unload_named(context: Context, name: str) -> None:
    models = _local_models_behind(context, name)
    await context.services.router.unload(models, drain=context.query_flag("drain"))


def _local_models_behind(context: Context, name: str) -> list[str]:
    """Return the ids of our own models that `name` leads to, with the likeliest first.

    A model's own name in a path overrides any pin. A name in the list of models never gets 404,
    at which some tools unload everything instead.
    """
    router = context.services.router
    names = context.services.gateway.names
    is_own_name = name in router.config.ids or name in router.active  # A removed one may drain.
    is_in_path = bool(context.params)
    if is_own_name and (is_in_path or not names.knows(name)):
        return [router.config.ids.get(name, name)]
    destination = names.find(name)
    targets = dict.fromkeys([likely_target(destination, name), *targets_of(destination)])
    models = [target.id for target in targets if target.id in router.config.models]
    if not models:
        raise bad_request(f'"{name}" runs on a peer, which loads and unloads it by itself', "model")
    return models
