"""What one source tells of a model."""

import msgspec

from proxy.config import ModelSpec
from proxy.models.summary import Template

_MOST_CONTEXT = 2**31


class Abilities(msgspec.Struct, frozen=True, omit_defaults=True):
    """None: this source does not tell."""

    context: int | None = None
    """Tokens for one request."""
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    tools: bool | None = None
    reranker: bool | None = None
    embeds: bool | None = None
    thinks: bool | None = None

    def __or__(self, better: "Abilities") -> "Abilities":
        told = {k: v for k, v in msgspec.structs.asdict(better).items() if v is not None}
        return msgspec.structs.replace(self, **told)


def as_written(spec: ModelSpec) -> Abilities:
    can = spec.settings.capabilities
    return Abilities(
        context=can.context or None,
        inputs=[*can.inputs] or None,
        outputs=[*can.outputs] or None,
        tools=can.tools if "tools" in can.model_fields_set else None,
        reranker=can.reranker if "reranker" in can.model_fields_set else None,
    )


def of_template(template: Template | None) -> Abilities:
    return Abilities(tools=template.tools, thinks=template.thinks) if template else Abilities()


def as_context(value: object) -> int | None:
    return value if type(value) is int and 0 < value < _MOST_CONTEXT else None
