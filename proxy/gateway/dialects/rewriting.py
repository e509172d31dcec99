"""Whether a request must be changed for its engine, and into what.

These functions may run in another process, so all that they return but the body is small.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from proxy.core import json_text
from proxy.core.errors import Failure
from proxy.core.json_text import Edit
from proxy.gateway.dialects import order
from proxy.gateway.dialects.blocks import Asked
from proxy.gateway.dialects.chat import Chat, Json, fields_in, prefill_of
from proxy.gateway.dialects.order import Rule
from proxy.gateway.dialects.routes import Route


class Quirks(msgspec.Struct, frozen=True):
    """What is known of the requests that one model's engine cannot take as they are."""

    missing_paths: frozenset[str] = frozenset()
    rules: frozenset[Rule] = frozenset()
    """Its chat template insists on these."""
    knows_only_basics: bool = False
    """It answers any request to Messages or Responses, but passes over all that is not basic."""

    def __or__(self, other: "Quirks") -> "Quirks":
        return Quirks(
            self.missing_paths | other.missing_paths,
            self.rules | other.rules,
            self.knows_only_basics or other.knows_only_basics,
        )


class Rewrite(NamedTuple):
    """What is to be sent in place of a request."""

    body: bytes | None = None
    """If this is None, the request goes as it is."""
    is_basic: bool = True
    broken_rules: Sequence[Rule] = ()
    """The request broke these rules, and `body` keeps them."""
    asked: Asked | None = None
    """If the request was translated, its answer must be translated back, with the help of this."""
    left_out: Sequence[str] = ()


def rewrite(
    body: bytes, route: Route, quirks: Quirks, edits: Sequence[Edit], *, was_refused: bool
) -> Rewrite:
    """Change a request as far as `quirks` make that necessary. Raises `Failure`.

    `edits` are the model's filters. A translation gets them too, as it is what the engine sees.
    """
    given = fields_in(body)
    if route.dialect is None:
        return _rewrite_chat(body, given, quirks)
    as_it_is = Rewrite(is_basic=route.dialect.is_basic(given))
    would_lose_something = quirks.knows_only_basics and not as_it_is.is_basic
    if Rule.TEXT_AS_A_STRING in quirks.rules and given.get("tools"):
        would_lose_something = True  # The engine's own translation makes lists of parts.
    must_translate = would_lose_something or route.path in quirks.missing_paths
    if not (must_translate or quirks.rules):
        return as_it_is
    tools = _take_if_written_for_chats("tools", given, edits)
    tool_choice = _take_if_written_for_chats("tool_choice", given, edits)
    try:
        chat = route.dialect.as_chat(given)
    except Failure:
        if must_translate or was_refused:
            raise
        return as_it_is  # The engine may well understand what we do not.
    if not must_translate and not order.breaks(chat.messages, quirks.rules):
        return as_it_is
    chat.messages, broken_rules = order.keep(chat.messages, quirks.rules | order.SAFE_FOR_ALL)
    chat.tools = tools or chat.tools
    if tool_choice:
        chat.fields["tool_choice"] = tool_choice
    if quirks.knows_only_basics:
        chat.offer_only_the_required_tool()
    chat_body = _with_filters(chat.encode(), edits)
    return Rewrite(chat_body, True, broken_rules, _asked(chat), chat.left_out)


def _rewrite_chat(body: bytes, given: Json, quirks: Quirks) -> Rewrite:
    """Mend the order of a chat's messages, and leave its other fields' bytes as they are."""
    messages = given.get("messages")
    if not isinstance(messages, list) or not all(isinstance(item, dict) for item in messages):
        return Rewrite()
    rules = quirks.rules if given.get("tools") else quirks.rules - {Rule.TEXT_AS_A_STRING}
    messages, broken_rules = order.keep(messages, rules)
    if not broken_rules:
        return Rewrite()
    mended = json_text.edited(body, [Edit(["messages"], msgspec.json.encode(messages))])
    return Rewrite(mended, broken_rules=broken_rules)


def _take_if_written_for_chats(name: str, given: Json, edits: Sequence[Edit]) -> Any:
    """Take a field out of a request, if a filter has set it to what only a chat may hold."""
    set_values = [edit.value for edit in edits if list(edit.path) == [name] and edit.value]
    if given.get(name) in map(msgspec.json.decode, set_values):
        match given.get(name):
            case str() | {"function": {"name": _}} | [{"function": {"name": _}}, *_]:
                return given.pop(name)
    return None


def _with_filters(body: bytes, edits: Sequence[Edit]) -> bytes:
    """Apply the filters to a translation, but for those that have shaped its lists already."""
    edits = [edit for edit in edits if edit.path[0] not in ("messages", "tools", "tool_choice")]
    return json_text.edited(body, edits) if edits else body


def _asked(chat: Chat) -> Asked:
    prefill = ""
    if chat.messages:
        prefill = prefill_of(chat.messages[-1]["role"], chat.messages[-1]["content"])
    stop = chat.fields.get("stop")
    return Asked(prefill, stop if isinstance(stop, list) else (), chat.client_tools)
