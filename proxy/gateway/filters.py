"""A request as its target should see it."""

from urllib.parse import quote, unquote_plus

import msgspec

from proxy.config.model_schema import Filters
from proxy.engines.prompts import with_system_prompt
from proxy.engines.relay.messages import Outbound
from proxy.gateway.body import Edit, JsonBody
from proxy.gateway.request import Request
from proxy.gateway.targets import Target
from proxy.machine import offload

_CHAT = "/chat/completions"


class Binding(msgspec.Struct, frozen=True):
    """What one name stands for."""

    target: Target
    engine_name: str
    """What the target is told."""
    edits: list[Edit]
    system_prompt: str = ""

    def leaves_as_it_is(self, request: Request) -> bool:
        if request.body.model is None:
            return True
        # Where it matters, the target must not find a second name beside the one that we read.
        guarded = self.target.serves_other_models or (request.key and request.key.is_scoped)
        return request.body.model == self.engine_name and not (
            self.edits or self.system_prompt or guarded
        )

    async def rewritten(self, request: Request) -> Outbound:
        by_query = request.method == "GET"
        path = _with_model(request.path, self.engine_name, always=by_query)
        body = b"" if by_query else await request.body.edited(self.engine_name, self.edits)
        is_a_chat = isinstance(request.body, JsonBody) and path.partition("?")[0].endswith(_CHAT)
        if self.system_prompt and is_a_chat:
            body = await offload.run(with_system_prompt, body, self.system_prompt)
        return Outbound(request.method, path, request.headers, body)


def edits_for(filters: Filters, name: str) -> list[Edit]:
    """In order. `name` is the one that was asked for, once pins and selectors have spoken."""
    params = [*filters.set_params.items(), *filters.set_params_by_id.get(name, {}).items()]
    edits = [Edit(path.split("."), None) for path in filters.stripped]
    edits += [
        Edit(path.removesuffix("?").split("."), msgspec.json.encode(value), path.endswith("?"))
        for path, value in params
    ]
    return [edit for edit in edits if edit.path[0].casefold() != "model"]


def _with_model(path_and_query: str, model: str, *, always: bool) -> str:
    """A server may prefer a name in the query to that in the body."""
    path, _, query = path_and_query.partition("?")
    pairs = query.split("&") if query else []
    others = [pair for pair in pairs if unquote_plus(pair.partition("=")[0]).casefold() != "model"]
    if others == pairs and not always:
        return path_and_query
    return f"{path}?{'&'.join([f'model={quote(model)}', *others])}"
