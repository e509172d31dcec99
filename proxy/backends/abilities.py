"""What a model can do, as its command, its files or its engine tell."""

import re
from typing import Protocol

import msgspec

_THINKING = re.compile(r"<think>|enable_thinking|reasoning_content|reasoning_effort|\[THINK\]")


class Abilities(msgspec.Struct, frozen=True, omit_defaults=True):
    """What one source tells of a model. A field is None where that source does not tell."""

    context: int | None = None
    """Tokens for one request."""
    inputs: list[str] | None = None
    """Some of "text", "image", "audio" and "video", like `outputs`."""
    outputs: list[str] | None = None
    tools: bool | None = None
    reranker: bool | None = None
    embeds: bool | None = None
    thinks: bool | None = None

    def __or__(self, better: "Abilities") -> "Abilities":
        """Combine two sources. Where both tell, the one on the right wins."""
        fields = msgspec.structs.asdict(better)
        told = {name: value for name, value in fields.items() if value is not None}
        return msgspec.structs.replace(self, **told)


class ModelFiles(Protocol):
    """Reads the files that a command names, on behalf of a backend, which does no I/O itself."""

    def abilities_in(self, name: str | None) -> Abilities:
        """Tell what a GGUF file's header, or the config.json in a model's folder, says."""

    def text_of(self, name: str) -> str:
        """Read a small text file. One that cannot be read counts as empty."""


def abilities_of_template(template: str) -> Abilities:
    """Tell from a chat template whether its model calls tools, and whether it thinks."""
    if not template:
        return Abilities()
    return Abilities(tools="tools" in template, thinks=bool(_THINKING.search(template)))
