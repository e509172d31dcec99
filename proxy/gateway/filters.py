"""A request as its target should see it: under the engine's name for the model, and filtered."""

from typing import Self
from urllib.parse import quote, unquote_plus

import msgspec

from proxy.config import ModelSpec
from proxy.config.model_schema import Filters
from proxy.engines.prompts import with_system_prompt
from proxy.engines.relay.messages import Outbound
from proxy.gateway.body import Edit, JsonBody
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.machine import offload

_CHAT_PATH_ENDING = "/chat/completions"


class Binding(msgspec.Struct, frozen=True):
    """What one name stands for: a target, and the changes to each request that goes there."""

    target: Target
    engine_name: str
    """This is the model's name as the target is told it."""
    edits: list[Edit]
    system_prompt: str = ""
    name: str = ""
    """For a managed model, this is the id or alias that is bound."""
    spec: ModelSpec | None = None
    """For a managed model, these are the settings that the changes were taken from."""

    @classmethod
    def for_model(cls, target: Target, spec: ModelSpec, name: str) -> Self:
        """Bind the id or an alias of a managed model."""
        filters = spec.settings.filters
        engine_name = spec.settings.use_model_name or name
        return cls(target, engine_name, edits_for(filters, name), filters.system_prompt, name, spec)

    def leaves_unchanged(self, request: Request) -> bool:
        """Whether the request may go to the target byte for byte."""
        if request.body.model is None:
            return True
        if request.body.model != self.engine_name or self.edits or self.system_prompt:
            return False
        # Where it matters, the target must not find a second name beside the one that we read.
        if self.target.serves_other_models:
            return False
        return request.key is None or not request.key.is_scoped

    async def rewrite(self, request: Request) -> Outbound:
        """Make the message for the target, with the engine's name for the model and the filters."""
        if request.method == "GET":
            path = _with_model_in_query(request.path, self.engine_name, add_if_absent=True)
            body = b""
        else:
            path = _with_model_in_query(request.path, self.engine_name, add_if_absent=False)
            body = await request.body.edited(self.engine_name, self.edits)
        if self.system_prompt and _is_chat(request):
            body = await offload.run(with_system_prompt, body, self.system_prompt)
        return Outbound(request.method, path, request.headers, body, edits=self.edits)

    async def rebuild(self, request: Request, spec: ModelSpec) -> Outbound:
        """Make the message anew from what the client sent, for an engine that runs with `spec`."""
        name = self.name if self.name in spec.aliases else spec.id
        binding = self.for_model(self.target, spec, name)
        if binding.leaves_unchanged(request):
            return request.as_sent()
        return await binding.rewrite(request)


def edits_for(filters: Filters, name: str) -> list[Edit]:
    """Turn filters into edits of a JSON body, in the order in which they apply.

    `name` is the one that was asked for, after pins and selectors. No edit may touch the model.
    """
    edits = [Edit(path.split("."), None) for path in filters.stripped]
    for params in (filters.set_params, filters.set_params_by_id.get(name, {})):
        for path, value in params.items():
            keys = path.removesuffix("?").split(".")
            edits.append(Edit(keys, msgspec.json.encode(value), path.endswith("?")))
    return [edit for edit in edits if edit.path[0].casefold() != "model"]


def _is_chat(request: Request) -> bool:
    path = request.path.partition("?")[0]
    return isinstance(request.body, JsonBody) and path.endswith(_CHAT_PATH_ENDING)


def _with_model_in_query(path_and_query: str, model: str, *, add_if_absent: bool) -> str:
    """Make `model` the only model in a query, since a server may prefer that to the body's."""
    path, _, query = path_and_query.partition("?")
    pairs = query.split("&") if query else []
    others = [pair for pair in pairs if unquote_plus(pair.partition("=")[0]).casefold() != "model"]
    if others == pairs and not add_if_absent:
        return path_and_query
    new_query = "&".join([f"model={quote(model)}", *others])
    return f"{path}?{new_query}"
