"""The one place that tells, from an engine's or a peer's answer, whose fault an error is."""

from proxy.core.errors import Blame
from proxy.engines.relay.messages import ResponseHead

BLAME_BY_STATUS = {
    408: Blame.UNCLEAR,
    429: Blame.AWAY,
    500: Blame.UNCLEAR,
    502: Blame.UNAVAILABLE,
    503: Blame.UNAVAILABLE,
    504: Blame.UNCLEAR,
}
"""These statuses mean the same from any target. Other errors are usually the request's fault."""

_FROM_A_CHANGED_PEER = (401, 403, 404)
"""A peer answers so once its config has lost our key, or the model."""


def blame_for(head: ResponseHead, *, is_from_a_peer: bool) -> Blame | None:
    """Judge an answer by its status and headers. Gives None for a success."""
    if head.status < 300:
        return None
    if is_from_a_peer and head.status in _FROM_A_CHANGED_PEER:
        blame = Blame.PERMANENT
    else:
        blame = BLAME_BY_STATUS.get(head.status, Blame.REQUEST)
    asks_for_a_pause = any(name.lower() == b"retry-after" for name, _ in head.headers)
    if asks_for_a_pause and blame is not Blame.REQUEST:
        return Blame.AWAY
    return blame
