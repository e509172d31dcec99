import pytest

from proxy.batches import attempt, service
from tests.support.jobs import strict_client


@pytest.fixture
def start(yard, monkeypatch):
    """Starts swapyard, with its pauses shortened, and gives the official client."""
    monkeypatch.setattr(attempt, "FIRST_RETRY", 0.05)
    monkeypatch.setattr(service, "_PAUSE", 0.1)

    async def start(*models, key="-", **settings):
        await yard.start(*models, **settings)
        return await yard.stack.enter_async_context(strict_client(yard, key))

    return start
