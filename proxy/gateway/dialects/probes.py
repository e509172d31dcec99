"""Finding out what a chat template leaves out of a prompt without a word.

No refusal teaches that. But llama.cpp can show the prompt that it would make of a conversation.
"""

from collections.abc import Awaitable, Callable

from proxy.gateway.dialects.chat import Json, function_tool, text_part
from proxy.gateway.dialects.order import Rule

Render = Callable[[Json], Awaitable[str | None]]
"""This gives the prompt for a chat's fields, or None if the engine will not make one."""

_MARK = "a_mark_to_look_for"


async def unspoken_rules(render: Render) -> frozenset[Rule]:
    """List the rules that a template has, and that it enforces by dropping what breaks them."""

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
    return frozenset(rules)
