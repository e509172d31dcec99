"""The state of everything at one moment, as the dashboard and `swapyard ps` show it."""

import math
from heapq import nsmallest
from typing import Any

from proxy.backends import Abilities
from proxy.core.clock import monotonic
from proxy.engines.instance import Instance
from proxy.engines.model import READY, SLEEPING, STOPPED, Model
from proxy.gateway.request import Request
from proxy.machine.hardware.memory import Level
from proxy.router import Router, TicketKind
from proxy.server.http.context import Services

_MOST_REQUESTS = 200

Json = dict[str, Any]


def state_of(services: Services) -> Json:
    """Describe the memory, the models, the queue and the running requests."""
    router = services.router
    gateway = services.gateway
    requests = [
        request
        for request in gateway.open_requests.by_id.values()
        if request.model and request.kind is not TicketKind.PASSIVE
    ]
    waiting = [request for request in requests if not request.granted]
    running = [request for request in requests if request.granted]
    if waiting:
        router.number_the_queue()
    queue = nsmallest(_MOST_REQUESTS, waiting, key=lambda request: request.position or math.inf)
    models = [
        model
        for model in router.models.values()
        if model.id in router.config.models or model.state is not STOPPED
    ]
    models.sort(key=lambda model: model.id)
    return {
        "scheduler": router.config.settings.routing.scheduler.use,
        "swapper": router.config.swapper_name,
        "profile": gateway.names.profile,
        "profiles": sorted(router.config.settings.profiles),
        "memory": [
            {"device": device, "used": used, "total": total}
            for device, (used, total) in _memory_levels(services).items()
        ],
        "warning": router.memory.idle_gpu_advice,
        "models": [_describe_model(model, services) for model in models],
        "waiting": len(waiting),
        "queue": [_describe_waiter(request, router) for request in queue],
        "running": len(running),
        "in_flight": [_describe_request(request) for request in running[:_MOST_REQUESTS]],
        "finished": services.activity.added,
    }


def timeline_of(services: Services, seconds: int) -> Json:
    """Describe what each model did in the last `seconds`."""
    lanes = services.timeline.lanes(seconds)
    return {
        "seconds": seconds,
        "share_lost": services.timeline.share_lost(seconds),
        "loads": sum(span.doing == "loading" for spans in lanes.values() for span in spans),
        "lanes": [
            {"model": model, "spans": spans, "phases": services.timeline.phases(model, seconds)}
            for model, spans in lanes.items()
        ],
    }


def _memory_levels(services: Services) -> dict[str, Level]:
    """Return how full each device is.

    Of a GPU that no vendor's tool reads, we know only what we have put there.
    """
    memory = services.router.memory
    budget = memory.planner.budget
    levels = dict(services.host.memory)
    unread_gpus = [gpu for gpu in budget.gpus if gpu not in levels]
    if not levels or not unread_gpus:
        return levels
    holdings = [
        memory.held(model, asleep=model.state is SLEEPING)
        for model in services.router.active.values()
    ]
    for gpu in unread_gpus:
        used, total = budget.machine.levels.get(gpu, (0, budget.devices[gpu]))
        used += sum(holding.get(gpu, 0) for holding in holdings)
        levels[gpu] = Level(min(used, total), total)
    return levels


def _describe_model(model: Model, services: Services) -> Json:
    router = services.router
    abilities = Abilities()
    if model.id in router.config.models:
        abilities = services.capabilities.of(model.id)
    now = monotonic()
    backoff = router.board.backoff.get(model.id)
    return {
        "id": model.id,
        "name": model.spec.settings.name,
        "aliases": model.spec.aliases,
        "chats": abilities.outputs is None or "text" in abilities.outputs,
        "state": model.state,
        "state_for": now - model.state_since,
        "in_flight": model.in_flight,
        "waiting": router.board.depth(model.id),
        "memory": router.memory.holding.get(model.id, {}),
        "runs_on": router.memory.runs_on(model.id),
        "unloads_in": _seconds_until_unload(model, now),
        "load_time": _seconds_to_get_ready(model, router),
        "failure": backoff.cause if backoff else None,
        "warning": router.memory.warnings.get(model.id),
        "engines": [
            _describe_instance(instance, router.memory.gpus_of(model))
            for instance in model.pool.instances
        ],
    }


def _seconds_until_unload(model: Model, now: float) -> float | None:
    """Return what is left of an idle or sleeping model's `ttl`, or None if none is running out."""
    sleep = model.spec.settings.sleep
    if model.state is READY and model.ttl and not model.in_flight:
        return max(model.last_used + model.ttl - now, 0)
    if model.state is SLEEPING and sleep and sleep.ttl:
        return max(model.state_since + sleep.ttl - now, 0)
    return None


def _seconds_to_get_ready(model: Model, router: Router) -> float | None:
    """Return how long the model took to wake if it sleeps now, and else how long to load."""
    if model.state is SLEEPING and model.wake_time:
        return model.wake_time
    return model.load_time or router.memory.load_time(model.id)


def _describe_instance(instance: Instance, model_gpus: list[str]) -> Json:
    return {
        "index": instance.index,
        "ready": instance.ready,
        "port": instance.upstream.url.port if instance.macros else None,
        "node": instance.node,
        "gpus": instance.gpus or model_gpus,
    }


def _describe_request(request: Request) -> Json:
    return {
        "id": request.id,
        "model": request.model,
        "client": request.key.name if request.key else request.client,
        "route": request.route,
        "background": request.is_background,
        "age": monotonic() - request.received,
    }


def _describe_waiter(request: Request, router: Router) -> Json:
    """Describe a request that waits, with its place in the queue and the reason."""
    if request in router.board.queue:
        reason = router.scheduler.reason_for(request)
    elif request.path.partition("?")[0].endswith("/embeddings"):
        reason = "it is part of an embedding batch"
    else:
        reason = "its body is being read"
    return _describe_request(request) | {"position": request.position or None, "reason": reason}
