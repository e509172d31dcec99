"""A request as its engine should see it."""

from msgspec.structs import replace
from yarl import URL

from proxy.config.model_schema import Filters
from proxy.gateway import form_body, json_body
from proxy.gateway.big_bodies import apply
from proxy.gateway.call import Call, NamedIn, Target
from proxy.relay.messages import Outbound

_NO_FILTERS = Filters()


async def filtered(call: Call, target: Target) -> Outbound:
    """The client's own bytes, unless a name or a filter asks for a change."""
    request = call.request
    # A peer serves many models, and must not find a second name where we read the first.
    renamed = target.engine_name != call.name or call.overrides_name or target.peer
    if call.named_in is NamedIn.JSON:
        filters = target.filters or _NO_FILTERS
        params = [
            *filters.set_params.items(),
            *filters.set_params_by_id.get(target.name, {}).items(),
        ]
        strip = [path for path in filters.stripped if _is_free(path)]
        assign = [(path, value) for path, value in params if _is_free(path)]
        if renamed:
            assign.append(("model", target.engine_name))
        if strip or assign:
            return replace(
                request, body=await apply(json_body.rewrite, request.body, strip, assign)
            )
    elif renamed and call.named_in is NamedIn.FORM:
        body = await apply(form_body.with_model, request.body, call.boundary, target.engine_name)
        return replace(request, body=body)
    elif renamed and call.named_in is NamedIn.QUERY:
        url = URL(request.target, encoded=True).update_query(model=target.engine_name)
        return replace(request, target=url.raw_path_qs)
    return request


def _is_free(path: str) -> bool:
    return path.partition(".")[0] != "model"
