"""The caps on the queue, and on a client's and a model's open requests."""

import math
from collections.abc import Collection

from schedulers.board import Board
from schedulers.contract import Effects, Refusal, RefusalKind, Settings

RETRY_SOON = 1.0
"""The seconds after which a client may try again, if its refusal is likely to pass soon."""


def is_queue_too_long(board: Board, settings: Settings, effects: Effects) -> bool:
    """Whether more requests wait than `max_queue` allows, of those that count toward it."""
    waiting = board.waiting
    if not 0 < settings.max_queue < waiting:
        return False
    if not settings.max_queue_counts_all:
        for model in board.rooms.keys() - board.loading.keys():
            if effects.capacity(model) == math.inf:
                waiting -= board.depth(model)
    return waiting > settings.max_queue


def over_a_cap(
    board: Board, settings: Settings, client: str, models: Collection[str]
) -> Refusal | None:
    """Give the refusal for one more request, if its client or any of its models is at its cap."""
    if 0 < settings.max_per_client <= board.per_client.get(client, 0):
        message = f"you already have {settings.max_per_client} requests open (maxPerClient)"
        return Refusal(RefusalKind.CLIENT_LIMIT, message, RETRY_SOON)
    for model in models:
        limit = settings.reject_above.get(model, 0)
        if 0 < limit <= board.per_model[model]:
            message = f'"{model}" already has {limit} requests (concurrencyLimit)'
            return Refusal(RefusalKind.MODEL_LIMIT, message, RETRY_SOON)
    return None
