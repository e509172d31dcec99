"""How a request ends without being served: it is refused, it times out, or its caller leaves."""

from collections.abc import Iterable

from schedulers.board import Board, GivenUp
from schedulers.caps import RETRY_SOON
from schedulers.contract import BACKGROUND, Effects, HandlerReq, Refusal, RefusalKind, Settings


def unknown(model: str) -> Refusal:
    """Make the refusal for a model that is not in the config."""
    return Refusal(RefusalKind.UNKNOWN_MODEL, f'"{model}" is not in the config')


def refuse(
    board: Board, effects: Effects, requests: Iterable[HandlerReq], refusal: Refusal
) -> None:
    """Answer admitted requests with an error. They must have left the queue already."""
    for req in requests:
        board.release(req)
        effects.grant_error(req, refusal)


def give_up(board: Board, settings: Settings, effects: Effects, req: HandlerReq) -> None:
    """Take a request out of the queue, and remember its wait in case its client asks again."""
    board.queue.remove(req)
    if req.priority <= BACKGROUND or not req.may_swap:
        return
    if swap := board.loading.get(req.model):
        if not req.patient:  # A preload is no client.
            swap.has_lost_a_client = True
    else:
        since = board.wanted_since(req.model, req.arrival, settings.max_hold)
        board.given_up[req.model] = GivenUp(since, effects.now())


def drop_stale_requests(board: Board, settings: Settings, effects: Effects, model: str) -> None:
    """Clear the front of a model's line of those who have left, or have waited too long.

    If the model is no longer in the config, its whole line is refused.
    """
    if model not in settings.models:
        refuse(board, effects, board.queue.take(model), unknown(model))
    for req in stale_requests(board, settings, effects, model):
        give_up(board, settings, effects, req)
        if req.abandoned:
            board.release(req)
        else:
            message = f'waited {settings.queue_timeout:g}s for "{model}" (queueTimeout)'
            refuse(board, effects, [req], Refusal(RefusalKind.QUEUE_TIMEOUT, message, RETRY_SOON))


def stale_requests(
    board: Board, settings: Settings, effects: Effects, model: str
) -> list[HandlerReq]:
    """Find the abandoned and timed-out requests at the front of a model's line.

    This also sets the timer for the next time-out. While the model loads, its first request that
    could time out does not, so that the load is not for nothing.
    """
    timeout = settings.queue_timeout
    stale = []
    load_needs_a_waiter = model in board.loading
    for level in board.queue.levels(model):
        for req in level:
            if req.abandoned:
                stale.append(req)
            elif not timeout:
                break
            elif req.patient:
                continue
            elif load_needs_a_waiter:
                load_needs_a_waiter = False
            elif req.arrival + timeout <= effects.now():
                stale.append(req)
            else:
                effects.set_timer(req.arrival + timeout)
                break
    return stale
