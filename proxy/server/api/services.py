"""The services that only routes need, added to those that HTTP itself knows."""

from dataclasses import dataclass

from proxy.batches.service import BatchService
from proxy.server.http.context import Context, Services


@dataclass(frozen=True, kw_only=True)
class ApiServices(Services):
    """Every listener is given these, so a route may count on finding them in its context."""

    batches: BatchService


def batch_service(context: Context) -> BatchService:
    assert isinstance(context.services, ApiServices)
    return context.services.batches
