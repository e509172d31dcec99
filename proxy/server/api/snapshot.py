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
from proxy.router import Kind, Router
from proxy.server.http.context import Services
from proxy.telemetry.timeline import share_lost

_MOST_REQUESTS = 200

Json = dict[str, Any]


def state_of(services: Services) -> Json:
    router, gateway = services.router, services.gateway
    aimed = [
        request
        for request in gateway.open_requests.by_id.values()
        if request.model and request.kind is not Kind.PASSIVE
    ]
    waiting = [request for request in aimed if not request.granted]
    running = [request for request in aimed if request.granted]
    if waiting:
        router.number_the_queue()
    first = nsmallest(_MOST_REQUESTS, waiting, key=lambda request: request.position or math.inf)
    shown = [
        m for m in router.models.values() if m.id in router.config.models or m.state is not STOPPED
    ]
    return {
        "scheduler": router.config.settings.routing.scheduler.use,
        "swapper": router.config.swapper_name,
        "profile": gateway.names.profile,
        "profiles": sorted(router.config.settings.profiles),
        "memory": [
            {"device": device, "used": used, "total": total}
            for device, (used, total) in _levels(services).items()
        ],
        "models": [_model(model, services) for model in sorted(shown, key=lambda model: model.id)],
        "waiting": len(waiting),
        "queue": [_waiter(request, router) for request in first],
        "running": len(running),
        "in_flight": [_request(request) for request in running[:_MOST_REQUESTS]],
        "finished": services.activity.added,
    }


def timeline_of(services: Services, seconds: int) -> Json:
    lanes = services.timeline.lanes(seconds)
    return {
        "seconds": seconds,
        "share_lost": share_lost(lanes),
        "loads": sum(span.doing == "loading" for spans in lanes.values() for span in spans),
        "lanes": [{"model": model, "spans": spans} for model, spans in lanes.items()],
    }


def _levels(services: Services) -> dict[str, Level]:
    """Of a device that no vendor's tool reads, we know only what we have put there."""
    memory, levels = services.router.memory, dict(services.host.memory)
    budget = memory.planner.budget
    if unread := [gpu for gpu in budget.gpus if levels and gpu not in levels]:
        held = [memory.held(m, asleep=m.state is SLEEPING) for m in services.router.active.values()]
        for gpu in unread:
            used, total = budget.machine.levels.get(gpu, (0, budget.devices[gpu]))
            levels[gpu] = Level(min(used + sum(its.get(gpu, 0) for its in held), total), total)
    return levels


def _model(model: Model, services: Services) -> Json:
    router = services.router
    can = services.capabilities.of(model.id) if model.id in router.config.models else Abilities()
    now, settings, backoff = monotonic(), model.spec.settings, router.board.backoff.get(model.id)
    unloads_at = None
    if model.state is READY and model.ttl and not model.in_flight:
        unloads_at = model.last_used + model.ttl
    elif model.state is SLEEPING and settings.sleep and settings.sleep.ttl:
        unloads_at = model.state_since + settings.sleep.ttl
    cold_start = model.load_time or router.memory.load_time(model.id)
    return {
        "id": model.id,
        "name": settings.name,
        "aliases": model.spec.aliases,
        "chats": can.outputs is None or "text" in can.outputs,
        "state": model.state,
        "state_for": now - model.state_since,
        "in_flight": model.in_flight,
        "waiting": router.board.depth(model.id),
        "memory": router.memory.holding.get(model.id, {}),
        "unloads_in": unloads_at and max(unloads_at - now, 0),
        "load_time": (model.state is SLEEPING and model.wake_time) or cold_start,
        "failure": backoff and backoff.cause,
        "warning": router.memory.warnings.get(model.id),
        "engines": [
            _engine(engine, router.memory.gpus_of(model)) for engine in model.pool.instances
        ],
    }


def _engine(instance: Instance, gpus: list[str]) -> Json:
    port = instance.upstream.url.port if instance.macros else None
    place = {"port": port, "node": instance.node, "gpus": instance.gpus or gpus}
    return {"index": instance.index, "ready": instance.ready, **place}


def _request(request: Request) -> Json:
    return {
        "id": request.id,
        "model": request.model,
        "client": request.key.name if request.key else request.client,
        "route": request.route,
        "background": request.is_background,
        "age": monotonic() - request.received,
    }


def _waiter(request: Request, router: Router) -> Json:
    if request in router.board.queue:
        reason = router.scheduler.reason_for(request)
    elif request.path.partition("?")[0].endswith("/embeddings"):
        reason = "it is part of an embedding batch"
    else:
        reason = "its body is being read"
    return _request(request) | {"position": request.position or None, "reason": reason}
