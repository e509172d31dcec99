"""What a running engine tells of itself."""

from contextlib import suppress
from typing import Any

from proxy.backends.abilities import Abilities, as_context, of_template
from proxy.engines.control import Control, ControlError
from proxy.models.summary import template_of

_SENSES = {"vision": "image", "audio": "audio", "video": "video"}
_NOT_AS_EXPECTED = (ControlError, AttributeError, LookupError, TypeError)


async def ask(control: Control, name: str) -> Abilities | None:
    """`name` is the model as its engine knows it. None if it is of no kind that we can read."""
    with suppress(*_NOT_AS_EXPECTED):
        if found := _from_list((await control.call("GET", "/v1/models"))["data"], name):
            return found
    with suppress(*_NOT_AS_EXPECTED):
        return _from_props(await control.call("GET", "/props"))
    return None


def _from_list(entries: list[dict[str, Any]], name: str) -> Abilities | None:
    """vLLM's and SGLang's. The entries with a parent are adapters."""
    entry = min(entries or [{}], key=lambda e: (e.get("id") != name, bool(e.get("parent"))))
    context = as_context(entry.get("max_model_len"))
    return Abilities(context=context) if context else None


def _from_props(props: dict[str, Any]) -> Abilities:
    """llama.cpp's."""
    found = Abilities(as_context(props["default_generation_settings"]["n_ctx"]), outputs=["text"])
    found |= of_template(template_of(str(props.get("chat_template") or "")))
    if "modalities" in props:
        senses = [ours for its, ours in _SENSES.items() if props["modalities"].get(its)]
        found |= Abilities(inputs=["text", *senses])
    if can := props.get("chat_template_caps"):
        found |= Abilities(tools=bool(can.get("supports_tools") and can.get("supports_tool_calls")))
    return found
