"""The caps on a client's and a model's open requests."""

from collections.abc import Collection

from schedulers.board import Board
from schedulers.contract import Refusal, RefusalKind, Settings

RETRY_SOON = 1.0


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
