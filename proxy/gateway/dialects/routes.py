"""The routes that take a conversation, each with the dialect that it speaks."""

from collections.abc import Callable
from typing import NamedTuple

from proxy.gateway.dialects.anthropic import requests as anthropic
from proxy.gateway.dialects.anthropic.answers import MessageWriter
from proxy.gateway.dialects.blocks import BlockWriter
from proxy.gateway.dialects.chat import Chat, Json
from proxy.gateway.dialects.responses import requests as responses
from proxy.gateway.dialects.responses.answers import ResponseWriter


class Dialect(NamedTuple):
    """An API that engines may serve themselves, and that is translated where they cannot."""

    name: str
    is_basic: Callable[[Json], bool]
    as_chat: Callable[[Json], Chat]
    writer: type[BlockWriter]
    count_fields: Json
    """Its answer to a count of tokens has these fields beside `input_tokens`."""


MESSAGES = Dialect("Messages", anthropic.is_basic, anthropic.as_chat, MessageWriter, {})
RESPONSES = Dialect(
    "Responses",
    responses.is_basic,
    responses.as_chat,
    ResponseWriter,
    {"object": "response.input_tokens"},
)


class Route(NamedTuple):
    """One of an engine's routes."""

    path: str
    dialect: Dialect | None
    """This is None for a route that takes a chat as it is."""
    chat_path: str
    """This route does the same for a chat."""
    only_counts: bool = False


def _routes_under(root: str) -> list[Route]:
    chat = f"{root}/chat/completions"
    count = f"{chat}/input_tokens"
    template = f"{root}/apply-template"
    return [
        Route(chat, None, chat),
        Route(count, None, count, only_counts=True),
        Route(template, None, template),
        Route(f"{root}/messages", MESSAGES, chat),
        Route(f"{root}/messages/count_tokens", MESSAGES, count, only_counts=True),
        Route(f"{root}/responses", RESPONSES, chat),
        Route(f"{root}/responses/input_tokens", RESPONSES, count, only_counts=True),
    ]


ROUTES = {route.path: route for root in ("/v1", "") for route in _routes_under(root)}
