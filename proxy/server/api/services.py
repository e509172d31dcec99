"""The services that only routes need, added to those that HTTP itself knows."""

from collections.abc import Callable
from dataclasses import dataclass

from proxy.batches.service import BatchService
from proxy.config.schema import Settings
from proxy.models.hub.search import Offer
from proxy.server.http.context import Context, Services


@dataclass(frozen=True, kw_only=True)
class ApiServices(Services):
    """Every listener is given these, so a route may count on finding them in its context."""

    batches: BatchService
    ollama_url: Callable[[], str | None]
    """This gives the address of Ollama's API, which is known only once that listens."""
    search_the_hub: Callable[[Settings, str], list[Offer]]
    """This blocks, and raises `DownloadError`."""


def api_services(context: Context) -> ApiServices:
    assert isinstance(context.services, ApiServices)
    return context.services


def batch_service(context: Context) -> BatchService:
    return api_services(context).batches
