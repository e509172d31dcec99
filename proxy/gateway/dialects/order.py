"""The rules that strict chat templates have for a conversation's messages, and how to keep each.

No message is ever moved. So a conversation's next turn still begins as its last one did, and the
engine's cache of that holds.
"""

import hashlib
import re
from collections.abc import Callable, Collection
from enum import Enum
from itertools import groupby, takewhile
from typing import Any

from proxy.gateway.dialects.chat import Json, content_of, text_part

_SYSTEM_ROLES = ("system", "developer")


class Rule(Enum):
    """What a template may insist on, in the order in which it is seen to. Users see the values."""

    ONE_SYSTEM_MESSAGE = "one system message"
    NO_DEVELOPER = "developer as system"
    NO_SYSTEM = "system as user"
    ALTERNATION = "roles alternate"
    SHORT_CALL_IDS = "short call ids"
    TEXT_AS_A_STRING = "text as a string"
    """A template with this rule lists no tools if the user's last message is a list of parts."""


SAFE_FOR_ALL = frozenset([Rule.ONE_SYSTEM_MESSAGE, Rule.NO_DEVELOPER])
"""A translation always keeps these, since some templates drop what breaks them without a word."""

_ABOUT_ANY_ROLE = r"\b(system (messages?|prompts?)|developer|roles?)\b|invalid (system )?message"
_COMPLAINTS = [
    (Rule.SHORT_CALL_IDS, r"tool call ids? .*length( of)? 9"),
    (Rule.ALTERNATION, r"must alternate"),
    (Rule.NO_SYSTEM, r"system (role|messages?) (is |are )?not supported"),
    (Rule.ONE_SYSTEM_MESSAGE, _ABOUT_ANY_ROLE),
    (Rule.NO_DEVELOPER, _ABOUT_ANY_ROLE),
]


def rules_suggested_by(complaint: str) -> list[Rule]:
    """List the rules that an engine's error may be about, the likeliest first."""
    return [rule for rule, words in _COMPLAINTS if re.search(words, complaint, re.IGNORECASE)]


def keep(messages: list[Json], rules: Collection[Rule]) -> tuple[list[Json], list[Rule]]:
    """Give messages that keep `rules`, and the rules that had been broken."""
    broken = []
    for rule, mend in _MENDS.items():
        if rule in rules and (mended := mend(messages)) != messages:
            messages = mended
            broken.append(rule)
    return messages, broken


def breaks(messages: list[Json], rules: Collection[Rule]) -> bool:
    return any(_MENDS[rule](messages) != messages for rule in rules)


def _one_system_message(messages: list[Json]) -> list[Json]:
    """Join the system messages at the start, and give later ones to the user."""
    opening = list(takewhile(lambda message: message.get("role") in _SYSTEM_ROLES, messages))
    rest = _no_system(messages[len(opening) :])
    return [_joined(opening), *rest] if opening else rest


def _no_developer(messages: list[Json]) -> list[Json]:
    return _with_role(messages, "system", instead_of=["developer"])


def _no_system(messages: list[Json]) -> list[Json]:
    return _with_role(messages, "user", instead_of=_SYSTEM_ROLES)


def _with_role(messages: list[Json], role: str, instead_of: Collection[str]) -> list[Json]:
    return [
        message | {"role": role} if message.get("role") in instead_of else message
        for message in messages
    ]


def _alternation(messages: list[Json]) -> list[Json]:
    """Join neighbours of the same role. Only the assistant may follow a tool's result."""
    mended: list[Json] = []
    for role, group in groupby(messages, lambda message: message.get("role")):
        last_role = mended[-1].get("role") if mended else "system"
        if role == "user" and last_role == "tool":
            mended[-1] = _joined([mended[-1], *group])
        elif role == "assistant" and last_role in _SYSTEM_ROLES:
            mended += [{"role": "user", "content": ""}, _joined(list(group))]
        elif role in ("user", "assistant"):
            mended.append(_joined(list(group)))
        else:
            mended += group
    return mended


def _short_call_ids(messages: list[Json]) -> list[Json]:
    """Give each call an id of nine letters and digits, as Mistral's templates want."""
    mended = []
    for message in messages:
        if calls := _listed(message.get("tool_calls")):
            message = message | {"tool_calls": [_with_short_id(call, "id") for call in calls]}
        mended.append(_with_short_id(message, "tool_call_id"))
    return mended


def _with_short_id(item: Any, field: str) -> Any:
    call_id = item.get(field) if isinstance(item, dict) else None
    if not isinstance(call_id, str) or re.fullmatch("[a-zA-Z0-9]{9}", call_id):
        return item
    return item | {field: hashlib.sha256(call_id.encode()).hexdigest()[:9]}


def _text_as_a_string(messages: list[Json]) -> list[Json]:
    return [
        message | {"content": content_of(message["content"])}
        if isinstance(message.get("content"), list)
        else message
        for message in messages
    ]


def _joined(messages: list[Json]) -> Json:
    """Make one message of several, with the role of the first."""
    if len(messages) == 1:
        return messages[0]
    joined = messages[0] | {"content": _joined_content(messages)}
    if calls := [call for message in messages for call in _listed(message.get("tool_calls"))]:
        joined["tool_calls"] = calls
    thoughts = [message.get("reasoning_content") for message in messages]
    if any(thoughts):
        joined["reasoning_content"] = "\n\n".join(str(thought) for thought in thoughts if thought)
    return joined


def _joined_content(messages: list[Json]) -> str | list[Any]:
    """Join contents into one string if all are text, and else into one list of parts."""
    parts = []
    for message in messages:
        content = message.get("content")
        if content and isinstance(content, str):
            content = text_part(content)
        parts += _listed(content)
    return content_of(parts, "\n\n")


def _listed(value: object) -> list[Any]:
    if isinstance(value, list):
        return value
    return [value] if value else []


_MENDS: dict[Rule, Callable[[list[Json]], list[Json]]] = {
    Rule.ONE_SYSTEM_MESSAGE: _one_system_message,
    Rule.NO_DEVELOPER: _no_developer,
    Rule.NO_SYSTEM: _no_system,
    Rule.ALTERNATION: _alternation,
    Rule.SHORT_CALL_IDS: _short_call_ids,
    Rule.TEXT_AS_A_STRING: _text_as_a_string,
}
