"""Routes that list, describe and delete models."""

from collections.abc import Callable, Collection
from functools import partial

from aiohttp import web

from proxy.config import ModelSpec
from proxy.core.errors import Failure, unknown_model
from proxy.machine import disk
from proxy.memory.catalog import Catalog, Json
from proxy.models.removal import CannotRemove, may_pass_on, plan_removal, remove_unfinished
from proxy.models.stores.folders import UNFINISHED_TAG
from proxy.models.stores.places import HUGGING_FACE
from proxy.server.api.admin import running_entry
from proxy.server.api.services import api_services
from proxy.server.http.context import Context, json_response


async def list_models(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    config = context.services.router.config
    listing = await _from_the_catalog(context, config.models, Catalog.listing)
    for model in listing["models"]:
        _say_where_it_really_runs(context, model)
    can_pull = HUGGING_FACE in config.settings.discover.stores
    ollama_url = api_services(context).ollama_url()
    return json_response(listing | {"can_pull": can_pull, "ollama": ollama_url})


async def show_model(context: Context) -> web.Response:
    await context.services.capabilities.settle()
    model = _model_named(context, context.params["model"]).id
    details = await _from_the_catalog(context, [model], partial(Catalog.details, model=model))
    _say_where_it_really_runs(context, details)
    if active := context.services.router.active.get(model):
        details["command"] = running_entry(active)["cmd"]
    return json_response(details)


async def delete_model(context: Context) -> web.Response:
    return json_response({"freed": await delete_named(context, context.params["model"])})


async def delete_named(context: Context, name: str) -> int:
    """Delete a model's files once its running requests have ended, and give the bytes freed."""
    try:
        if name.endswith(UNFINISHED_TAG):
            return await disk.run(remove_unfinished, name)
        return await _delete(context, name)
    except CannotRemove as reason:
        raise Failure(409, "not_removable", f'"{name}" is not deleted: {reason}') from None


async def _delete(context: Context, name: str) -> int:
    model = _model_named(context, name)
    router = context.services.router
    kin = [other for other in router.config.models if may_pass_on(name, other)]
    if len(kin) > 1:
        raise CannotRemove(f"it has several models: {', '.join(kin)}")
    await disk.run(plan_removal, model, router.config)  # A refusal must unload nothing.
    await router.unload([model.id], drain=True)  # Windows deletes no file that is in use.
    removal = await disk.run(plan_removal, model, router.config)
    await disk.run(removal.carry_out)
    error = await context.services.look_for_models()
    await router.unload([model.id], drain=True)  # A request may have loaded it again meanwhile.
    if error:
        raise Failure(400, "invalid_config", f'"{name}" is deleted, but stays listed: {error}')
    return removal.size


async def rescan(context: Context) -> web.Response:
    """Look for models and their saved settings now, rather than within some seconds."""
    if error := await context.services.look_for_models():
        raise Failure(400, "invalid_config", str(error))
    return json_response({"msg": "ok"})


def _model_named(context: Context, name: str) -> ModelSpec:
    """Find one of our own models by its id or an alias. Raises `Failure`."""
    config = context.services.router.config
    model = config.models.get(config.ids.get(name, ""))
    if not model or model.is_absent:
        context.services.gateway.names.explain_if_skipped(name, context.key)
        raise unknown_model(name, config.ids.keys() - config.findings.absent)
    return model


async def _from_the_catalog(
    context: Context, models: Collection[str], ask: Callable[[Catalog], Json]
) -> Json:
    """Ask a catalog about these models in a thread, which callers with the same question share."""
    router = context.services.router
    abilities = {model: context.services.capabilities.of(model) for model in models}
    config = router.config
    planner = router.memory.outlook.with_nothing_loaded()
    key = ("catalog", id(config), context.request.path)
    return await disk.shared(key, lambda: ask(Catalog(config, planner, abilities)))


def _say_where_it_really_runs(context: Context, model: Json) -> None:
    router = context.services.router
    if model["name"] in router.active:
        model["runs_on"] = router.memory.runs_on(model["name"])
