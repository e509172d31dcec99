"""What llama.cpp tells of its room for requests, and which requests take some of it."""

import re
from typing import Any

from proxy.backends.llama_cpp import LlamaCpp
from proxy.core.numbers import positive_count
from schedulers.room import Room

OUT_OF_CONTEXT = re.compile(rb'"message": ?"Context size has been exceeded')
"""With this, llama.cpp ends every running request once they have filled their shared context."""
GENERATES = ("/completions", "/completion", "/infill", "/responses", "/messages")
TAKES_A_SLOT = (
    *GENERATES,
    *("/embeddings", "/embedding", "/rerank", "/reranking", "/transcriptions", "/systemone"),
)
"""`GENERATES` and `TAKES_A_SLOT` hold the endings of requests' paths."""

_AUTOMATIC_SLOTS = 4
_MOST_SLOTS = 256


def room_of(props: dict[str, Any], flags: LlamaCpp, is_shared: bool | None) -> Room:
    """Work out an engine's room from its answer to /props.

    That does not say whether the slots share their context. `is_shared` is what its log said, and
    if that said nothing, the flags must tell.
    """
    slots = positive_count(props.get("total_slots")) or 0
    context = context_in(props) or 0
    if is_shared is None:
        is_shared = _is_shared_by_its_flags(flags, slots)
    room = Room(min(slots, _MOST_SLOTS), context)
    if is_shared and slots > 1 and context:
        room.shared_context = max(context, _whole_context(flags, slots))
    return room


def context_in(props: dict[str, Any]) -> int | None:
    """Read the most tokens for one request from an answer to /props."""
    settings = props.get("default_generation_settings")
    if isinstance(settings, dict):
        return positive_count(settings.get("n_ctx"))
    return None


def _is_shared_by_its_flags(flags: LlamaCpp, slots: int) -> bool:
    """Whether the slots share one context, as they do when llama.cpp chooses their number."""
    is_automatic = (flags.slots_asked or 0) < 1 and slots == _AUTOMATIC_SLOTS
    return is_automatic or flags.is_told_to_share_context


def _whole_context(flags: LlamaCpp, slots: int) -> int:
    """Give the context of all slots together, or 0 if the command does not say."""
    if flags.context_asked is None and flags.context_per_slot:
        return int(flags.context_per_slot * slots)
    return int(flags.context_asked or 0)
