"""Finding out what a chat template leaves out of a prompt without a word.

No refusal teaches that. But llama.cpp can show the prompt that it would make of a conversation.
"""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from proxy.gateway.dialects.chat import Json, function_tool, text_part
from proxy.gateway.dialects.order import Rule

Render = Callable[[Json], Awaitable[str | None]]
"""This gives the prompt for a chat's fields, or None if the engine will not make one."""

_MARK = "a_mark_to_look_for"


class Findings(NamedTuple):
    rules: frozenset[Rule]
    """The template enforces these by dropping what breaks them."""
    never_lists_tools: bool


def may_lose_something(body: bytes) -> bool:
    """Whether a request may have tools, or a system message that follows one of the user's."""
    after_the_user = max(body.find(b'"user"'), 0)
    roles = (b'"system"', b'"developer"')
    return b'"tools"' in body or any(body.find(role, after_the_user) >= 0 for role in roles)


async def examine(render: Render) -> Findings:
    """Have a few tiny chats rendered, and see what is missing from their prompts."""

    async def shows_the_mark(messages: list[Json], **fields: object) -> bool | None:
        prompt = await render({"messages": messages, **fields})
        return None if prompt is None else _MARK in prompt

    rules = set()
    question = {"role": "user", "content": "Hello"}
    opening = {"role": "system", "content": "Be brief."}
    if await shows_the_mark([opening, question, {"role": "system", "content": _MARK}]) is False:
        rules.add(Rule.ONE_SYSTEM_MESSAGE)
    tools = [function_tool(_MARK, "A tool.", None, strict=False)]
    in_parts = {"role": "user", "content": [text_part("Hello"), text_part("again")]}
    lacks_tools = await shows_the_mark([in_parts], tools=tools) is False
    if lacks_tools and await shows_the_mark([question], tools=tools):
        rules.add(Rule.TEXT_AS_A_STRING)
        lacks_tools = False
    return Findings(frozenset(rules), never_lists_tools=lacks_tools)
