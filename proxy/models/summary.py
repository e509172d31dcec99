"""What swapyard wants to know of a GGUF file, small enough to keep for every file."""

from contextlib import suppress
from typing import Any

import msgspec

from proxy.backends.abilities import abilities_of_template
from proxy.models.gguf import Head

_POOLS_BY_RANK = 4
_BYTES_IN_THE_CACHE = 2
_ONE_FULL_LAYER_IN = {"gemma2": 2, "gemma3": 6, "gemma3n": 5, "gpt-oss": 2, "cohere2": 4}
_OF_A_LONG_CONTEXT = 1 / 8
"""What a sliding window keeps."""
_NAMES_OF_FILE_TYPES = """
    F32 F16 Q4_0 Q4_1 - - - Q8_0 Q5_0 Q5_1 Q2_K Q3_K_S Q3_K_M Q3_K_L Q4_K_S Q4_K_M Q5_K_S Q5_K_M
    Q6_K IQ2_XXS IQ2_XS Q2_K_S IQ3_XS IQ3_XXS IQ1_S IQ4_NL IQ3_S IQ3_M IQ2_S IQ2_M IQ4_XS IQ1_M
    BF16 - - - TQ1_0 TQ2_0 MXFP4 NVFP4 Q1_0 Q2_0"""
_FILE_TYPES = dict(enumerate(_NAMES_OF_FILE_TYPES.split()))


class Template(msgspec.Struct, frozen=True):
    tools: bool
    thinks: bool


class Summary(msgspec.Struct, frozen=True, omit_defaults=True):
    architecture: str = ""
    kind: str = ""
    """Such as model, adapter or imatrix, if it says."""
    quantisation: str = ""
    size_label: str = ""
    context: int = 0
    """That it was trained for."""
    cache_per_token: int = 0
    """About so many bytes, at a long context."""
    embeds: bool = False
    ranks: bool = False
    senses: tuple[str, ...] = ()
    """Of a projector."""
    is_partial: bool = False
    """What follows lies behind the vocabulary, and has not been read."""
    template: Template | None = None
    least_size: int | None = None
    parameters: int = 0
    has_first_layer: bool = False
    has_an_encoder: bool = False
    """For images or sound, which llama.cpp expects in a file of its own."""


def _template_of(text: str) -> Template | None:
    if not text:
        return None
    can = abilities_of_template(text)
    return Template(tools=bool(can.tools), thinks=bool(can.thinks))


def summarise(head: Head) -> Summary:
    def text(key: str) -> str:
        value = head.metadata.get(key)
        return value[:100] if isinstance(value, str) else ""

    architecture = text("general.architecture")
    own = {key.removeprefix(f"{architecture}."): value for key, value in head.metadata.items()}
    is_bert = own.get("attention.causal") is False
    encoders = {"image": "has_vision_encoder", "audio": "has_audio_encoder"}
    return Summary(
        architecture=architecture,
        kind=text("general.type"),
        quantisation=_FILE_TYPES.get(_count(own.get("general.file_type"), -1), "").strip("-"),
        size_label=text("general.size_label"),
        context=_count(own.get("context_length")),
        cache_per_token=_cache_per_token(own),
        embeds=bool(own.get("pooling_type")) or is_bert,
        # Of a BERT that ranks, only its classifier tells.
        ranks=own.get("pooling_type") == _POOLS_BY_RANK
        or (is_bert and "cls" in head.tensor_groups),
        senses=tuple(sense for sense, key in encoders.items() if own.get(key)),
        is_partial=head.stops_at_vocabulary,
        template=_template_of(str(own.get("tokenizer.chat_template", ""))),
        least_size=head.least_size and min(max(head.least_size, 0), 2**62),
        parameters=min(head.parameters, 2**62),
        has_first_layer="blk.0" in head.tensor_groups,
        has_an_encoder=bool(head.tensor_groups & {"v", "mm", "a"}),
    )


def _cache_per_token(own: dict[str, Any]) -> int:
    with suppress(LookupError, TypeError, ValueError, ZeroDivisionError):
        heads = own["attention.head_count"]
        shared = own.get("attention.head_count_kv", heads)
        layers = _count(own["block_count"]) // (_count(own.get("full_attention_interval")) or 1)
        all_heads = (
            sum(map(_count, shared)) if isinstance(shared, list) else _count(shared) * layers
        )
        usual = _count(own["embedding_length"]) // _count(
            max(heads) if isinstance(heads, list) else heads
        )
        width = sum(_count(own.get(f"attention.{part}_length"), usual) for part in ("key", "value"))
        share = 1 - _sliding_share(own) * (1 - _OF_A_LONG_CONTEXT)
        return min(int(all_heads * width * share) * _BYTES_IN_THE_CACHE, 2**40)
    return 0


def _sliding_share(own: dict[str, Any]) -> float:
    """Of its layers, those that look at only the latest tokens."""
    pattern = own.get("attention.sliding_window_pattern")
    if isinstance(pattern, list):
        return sum(map(bool, pattern)) / len(pattern)
    return 1 - 1 / (_count(pattern) or _ONE_FULL_LAYER_IN.get(own["general.architecture"], 1))


def _count(value: object, default: int = 0) -> int:
    return value if type(value) is int and 0 <= value < 2**31 else default
