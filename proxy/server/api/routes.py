"""Every route, and who may call it."""

from proxy.server.api import admin, catalog, dashboard, llama_cpp, logs, profiles, pulling, upstream
from proxy.server.api.llama_swap import activity, events, performance
from proxy.server.api.openai import batches, files, inference, models
from proxy.server.http.route_table import ANY, Access, Route

_ROUTES = [
    *(Route("POST", path, inference.infer, Access.INFERENCE) for path in inference.POST_ROUTES),
    *(Route("GET", path, inference.infer, Access.INFERENCE) for path in inference.GET_ROUTES),
    Route("GET", "/v1/models", models.list_models, Access.INFERENCE),
    Route("GET", "/models", models.list_models, Access.INFERENCE),
    Route("GET", "/v1/models/{model}", models.get_model, Access.INFERENCE),
    Route("POST", "/v1/files", files.create, Access.KEY),
    Route("GET", "/v1/files", files.list_files, Access.KEY),
    Route("GET", "/v1/files/{id}", files.get_file, Access.KEY),
    Route("DELETE", "/v1/files/{id}", files.delete_file, Access.KEY),
    Route("GET", "/v1/files/{id}/content", files.get_content, Access.KEY),
    Route("POST", "/v1/batches", batches.create, Access.KEY),
    Route("GET", "/v1/batches", batches.list_batches, Access.KEY),
    Route("GET", "/v1/batches/{id}", batches.get_batch, Access.KEY),
    Route("POST", "/v1/batches/{id}/cancel", batches.cancel, Access.KEY),
    Route("GET", "/health", admin.health, Access.PUBLIC),
    Route("GET", "/v1/health", admin.health, Access.PUBLIC),
    Route("GET", "/wol-health", admin.health, Access.PUBLIC),
    Route("GET", "/api/version", admin.get_version, Access.KEY),
    Route("GET", "/metrics", admin.metrics, Access.ADMIN),
    Route("GET", "/running", admin.running, Access.ADMIN),
    Route("POST", "/api/models/load/{model}", admin.load, Access.ADMIN),
    Route("POST", "/api/models/unload", admin.unload_all, Access.ADMIN),
    Route("POST", "/api/models/unload/{model}", admin.unload_one, Access.ADMIN),
    Route("GET", "/unload", admin.unload_all, Access.ADMIN),
    Route("POST", "/api/reload", admin.reload, Access.ADMIN),
    Route("POST", "/api/rescan", catalog.rescan, Access.ADMIN),
    Route("GET", "/api/catalog", catalog.list_models, Access.ADMIN),
    Route("GET", "/api/catalog/{model}", catalog.show_model, Access.ADMIN),
    Route("DELETE", "/api/catalog/{model}", catalog.delete_model, Access.ADMIN),
    Route("GET", "/api/hub/search", pulling.search, Access.ADMIN),
    Route("POST", "/api/pull", pulling.pull, Access.ADMIN),
    Route("GET", "/api/profiles", profiles.list_profiles, Access.ADMIN),
    Route("PUT", "/api/profiles/active", profiles.activate, Access.ADMIN),
    Route("GET", "/logs", logs.history, Access.ADMIN),
    Route("GET", "/logs/stream", logs.stream, Access.ADMIN),
    Route("GET", "/logs/stream/{source}", logs.stream, Access.ADMIN),
    Route(ANY, "/upstream/{path}", upstream.upstream, upstream.access),
    Route(ANY, "/comfyui", upstream.comfyui, Access.ADMIN),
    Route(ANY, "/comfyui/{path}", upstream.comfyui, Access.ADMIN),
    Route("GET", "/api/state", dashboard.state, Access.ADMIN),
    Route("GET", "/api/timeline", dashboard.timeline, Access.ADMIN),
    Route("GET", "/api/state/events", dashboard.events, Access.ADMIN),
    Route("GET", "/api/activity", dashboard.activity, Access.ADMIN),
    Route("GET", "/api/activity/{id}", dashboard.capture, Access.ADMIN),
    Route("POST", "/api/requests/{id}/cancel", dashboard.cancel_request, Access.ADMIN),
    Route("GET", "/api/events", events.events, Access.ADMIN),
    Route("GET", "/api/events/logs", events.logs, Access.ADMIN),
    Route("GET", "/api/performance", performance.performance, Access.ADMIN),
    Route("GET", "/api/metrics/activity", activity.activity, Access.ADMIN),
    Route("GET", "/api/metrics/stats", activity.stats, Access.ADMIN),
    Route("GET", "/api/captures/{id}", activity.capture, Access.ADMIN),
    Route("POST", "/api/inflight/{id}/cancel", dashboard.cancel_request, Access.ADMIN),
    Route("POST", "/models/load", llama_cpp.load, Access.ADMIN),
    Route("POST", "/models/unload", llama_cpp.unload, Access.ADMIN),
    Route("GET", "/", dashboard.to_dashboard, Access.PUBLIC),
    Route("GET", "/ui", dashboard.asset, Access.PUBLIC),
    Route("GET", "/ui/{file}", dashboard.asset, Access.PUBLIC),
]
_UNSAFE_GETS = ("/unload", *inference.GET_ROUTES)
"""A GET of these changes what is loaded, so they take no HEAD."""
ROUTES = _ROUTES + [
    route._replace(method="HEAD")
    for route in _ROUTES
    if route.method == "GET" and route.path not in _UNSAFE_GETS
]
