"""What llama.cpp tells of its room for requests, and which requests take some of it."""

import re
from typing import Any

from proxy.backends.commands.command import EngineCommand
from proxy.machine.hardware.reading import number
from schedulers.room import Room

SERVER_HEADER = b"llama.cpp"
OUT_OF_CONTEXT = re.compile(rb'"message": ?"Context size has been exceeded')
"""With this, llama.cpp ends every running request once they have filled their shared context."""
GENERATES = ("/completions", "/completion", "/infill", "/responses", "/messages")
TAKES_A_SLOT = (*GENERATES, "/embeddings", "/embedding", "/rerank", "/reranking", "/transcriptions")
"""These two hold the endings of paths."""

_SAYS_IF_SHARED = re.compile(rb"kv_unified = '(true|false)'")
_AUTOMATIC_SLOTS = 4
_MOST_SLOTS = 256


def is_shared_by_its_log(output: bytes) -> bool | None:
    said = _SAYS_IF_SHARED.search(output)
    return said[1] == b"true" if said else None


def room_of(props: dict[str, Any], command: EngineCommand, is_shared: bool | None) -> Room:
    """`props` does not say whether the slots share their context, so the log or the flags must."""
    slots = _count(props.get("total_slots"))
    settings = props.get("default_generation_settings")
    context = _count(settings.get("n_ctx")) if isinstance(settings, dict) else 0
    if is_shared is None:
        is_shared = _is_shared_by_its_flags(command, slots)
    room = Room(min(slots, _MOST_SLOTS), context)
    if is_shared and slots > 1 and context:
        room.shared_context = max(context, _whole_context(command, slots))
    return room


def _is_shared_by_its_flags(command: EngineCommand, slots: int) -> bool:
    asked = number(command.option("-np", "--parallel", env="LLAMA_ARG_N_PARALLEL"))
    is_automatic = (asked is None or asked < 1) and slots == _AUTOMATIC_SLOTS
    return is_automatic or command.is_on("-kvu", "--kv-unified", env="KV_UNIFIED")


def _whole_context(command: EngineCommand, slots: int) -> int:
    """It can be larger than what one request may fill. 0 if the command does not say."""
    asked = number(command.option("-c", "--ctx-size", env="LLAMA_ARG_CTX_SIZE"))
    each = number(command.option("--kv-unified-per-slot", env="LLAMA_ARG_KV_UNIFIED_PER_SLOT"))
    if asked is None and each:
        return int(each * slots)
    return int(asked or 0)


def _count(told: object) -> int:
    return told if type(told) is int and 0 < told < 2**31 else 0
