"""Every route, and who may call it."""

from proxy.web import admin, catalog, inference, log_streams, profiles, upstream
from proxy.web.route_table import ANY, Access, Route

ROUTES = [
    *(Route("POST", path, inference.infer, Access.CLIENT) for path in inference.POST_ROUTES),
    *(Route("GET", path, inference.infer, Access.CLIENT) for path in inference.GET_ROUTES),
    Route("GET", "/v1/models", catalog.list_models, Access.CLIENT),
    Route("GET", "/models", catalog.list_models, Access.CLIENT),
    Route("GET", "/v1/models/{model}", catalog.get_model, Access.CLIENT),
    Route("GET", "/health", admin.health, Access.PUBLIC),
    Route("HEAD", "/health", admin.health, Access.PUBLIC),
    Route("GET", "/wol-health", admin.health, Access.PUBLIC),
    Route("GET", "/api/version", admin.get_version, Access.CLIENT),
    Route("GET", "/metrics", admin.metrics, Access.ADMIN),
    Route("GET", "/running", admin.running, Access.ADMIN),
    Route("POST", "/api/models/load/{model}", admin.load, Access.ADMIN),
    Route("POST", "/api/models/unload", admin.unload_all, Access.ADMIN),
    Route("POST", "/api/models/unload/{model}", admin.unload_one, Access.ADMIN),
    Route("GET", "/unload", admin.unload_all, Access.ADMIN),
    Route("POST", "/api/reload", admin.reload, Access.ADMIN),
    Route("GET", "/api/profiles", profiles.list_profiles, Access.ADMIN),
    Route("PUT", "/api/profiles/active", profiles.activate, Access.ADMIN),
    Route("GET", "/logs", log_streams.history, Access.ADMIN),
    Route("GET", "/logs/stream", log_streams.stream, Access.ADMIN),
    Route("GET", "/logs/stream/{source}", log_streams.stream, Access.ADMIN),
    Route(ANY, "/upstream/{path}", upstream.upstream, Access.ADMIN),
    Route(ANY, "/comfyui", upstream.comfyui, Access.ADMIN),
    Route(ANY, "/comfyui/{path}", upstream.comfyui, Access.ADMIN),
    Route("GET", "/", admin.home, Access.PUBLIC),
]
