"""The caps on the queue, and on a client's and a model's open requests."""

import math
from collections.abc import Collection

from schedulers.board import Board
from schedulers.contract import Effects, Refusal, RefusalKind, Settings

RETRY_SOON = 1.0


def is_queue_too_long(board: Board, settings: Settings, effects: Effects) -> bool:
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
    if 0 < settings.max_per_client <= board.per_client.get(client, 0):
        message = f"you already have {settings.max_per_client} requests open (maxPerClient)"
        return Refusal(RefusalKind.CLIENT_LIMIT, message, RETRY_SOON)
    for model in models:
        if 0 < (limit := settings.reject_above.get(model, 0)) <= board.per_model[model]:
            message = f'"{model}" already has {limit} requests (concurrencyLimit)'
            return Refusal(RefusalKind.MODEL_LIMIT, message, RETRY_SOON)
    return None
