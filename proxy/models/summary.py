"""What swapyard wants to know of a GGUF file, small enough to keep for every file."""

from contextlib import suppress
from typing import Any

import msgspec

from proxy.backends.abilities import abilities_of_template
from proxy.models.gguf import GgufHeader

_LAST_TOKEN_POOLING = 3
_RANK_POOLING = 4
_BYTES_PER_CACHED_NUMBER = 2
_ONE_FULL_LAYER_IN = {"gemma2": 2, "gemma3": 6, "gemma3n": 5, "gpt-oss": 2, "cohere2": 4}
"""In these architectures one layer in so many sees the whole context, and the others slide."""
_SLIDING_WINDOW_SHARE = 1 / 8
"""A sliding window keeps about this share of a long context."""
_ENCODER_KEYS = {"image": "has_vision_encoder", "audio": "has_audio_encoder"}
_ENCODER_TENSOR_GROUPS = {"v", "mm", "a"}
_TOKEN_TENSOR_GROUPS = {"token_embd", "output"}
"""Either of these may stand in for the other."""
_NO_TOKENIZER = ("", "none", "no_vocab")
_LARGEST_NUMBER = 2**62
"""A damaged header may give any number, and a stored one must fit into 64 bits."""

# These are in the order of their numbers in `general.file_type`. A dash is a number not in use.
_NAMES_OF_FILE_TYPES = """
    F32 F16 Q4_0 Q4_1 - - - Q8_0 Q5_0 Q5_1 Q2_K Q3_K_S Q3_K_M Q3_K_L Q4_K_S Q4_K_M Q5_K_S Q5_K_M
    Q6_K IQ2_XXS IQ2_XS Q2_K_S IQ3_XS IQ3_XXS IQ1_S IQ4_NL IQ3_S IQ3_M IQ2_S IQ2_M IQ4_XS IQ1_M
    BF16 - - - TQ1_0 TQ2_0 MXFP4 NVFP4 Q1_0 Q2_0"""
_FILE_TYPES = {
    number: name for number, name in enumerate(_NAMES_OF_FILE_TYPES.split()) if name != "-"
}


class Template(msgspec.Struct, frozen=True):
    """What a model's chat template lets it do."""

    tools: bool
    thinks: bool


class Summary(msgspec.Struct, frozen=True, omit_defaults=True):
    """The facts from one GGUF header. The index stores them under the names of these fields."""

    fault: str = ""
    """This says why the header of a GGUF file could not be read to its end."""
    architecture: str = ""
    kind: str = ""
    """This is its `general.type`, such as model, adapter or imatrix, if it has one."""
    quantisation: str = ""
    size_label: str = ""
    context: int = 0
    """The model was trained for a context of this many tokens."""
    cache_per_token: int = 0
    """Each token of a long context takes about this many bytes of KV cache."""
    layers: int = 0
    width: int = 0
    """This is the length of a model's embeddings, or of those that a projector makes for one."""
    has_tensors: bool = False
    has_a_tokenizer: bool = False
    only_drafts: bool = False
    """Whether it works on the hidden states of another model."""
    has_experts: bool = False
    has_a_draft_head: bool = False
    embeds: bool = False
    embeds_by_last_token: bool = False
    """Such a model can read a long input in pieces, as a chat model does."""
    ranks: bool = False
    senses: tuple[str, ...] = ()
    """A projector has encoders for these inputs, of "image" and "audio"."""
    is_partial: bool = False
    """If this is true, the fields below are not known, as they lie behind the vocabulary."""
    template: Template | None = None
    least_size: int | None = None
    parameters: int = 0
    has_token_embeddings: bool = False
    has_first_layer: bool = False
    has_an_encoder: bool = False
    """Whether it holds an image or sound encoder, which llama.cpp expects in a file of its own."""


def summarise(header: GgufHeader) -> Summary:
    """Pick the facts out of a header, whose values may be of any type if the file is damaged."""
    architecture = _short_text(header.metadata.get("general.architecture"))
    # A key such as `llama.context_length` becomes `context_length`, whatever the architecture.
    metadata = {
        key.removeprefix(f"{architecture}."): value for key, value in header.metadata.items()
    }
    pooling = metadata.get("pooling_type")
    is_bert = metadata.get("attention.causal") is False
    # Only its classifier tells that a BERT ranks.
    is_ranking_bert = is_bert and "cls" in header.tensor_groups
    file_type = _as_count(metadata.get("general.file_type"), default=-1)
    layers = _as_count(metadata.get("block_count"))
    draft_layers = _as_count(metadata.get("nextn_predict_layers"))
    least_size = header.least_size
    if least_size is not None:
        least_size = min(max(least_size, 0), _LARGEST_NUMBER)
    return Summary(
        fault=header.fault,
        architecture=architecture,
        kind=_short_text(header.metadata.get("general.type")),
        quantisation=_FILE_TYPES.get(file_type, ""),
        size_label=_short_text(header.metadata.get("general.size_label")),
        context=_as_count(metadata.get("context_length")),
        cache_per_token=_cache_per_token(metadata),
        layers=layers,
        width=_width(metadata),
        has_tensors=header.tensor_count > 0,
        has_a_tokenizer=_short_text(metadata.get("tokenizer.ggml.model")) not in _NO_TOKENIZER,
        only_drafts="target_layers" in metadata or 0 < layers <= draft_layers,
        has_experts=_as_count(metadata.get("expert_count")) > 1,
        has_a_draft_head=draft_layers > 0,
        embeds=bool(pooling) or is_bert,
        embeds_by_last_token=pooling == _LAST_TOKEN_POOLING and not is_bert,
        ranks=pooling == _RANK_POOLING or is_ranking_bert,
        senses=tuple(sense for sense, key in _ENCODER_KEYS.items() if metadata.get(key)),
        is_partial=header.stops_at_vocabulary,
        template=_template_of(str(metadata.get("tokenizer.chat_template", ""))),
        least_size=least_size,
        parameters=min(header.parameters, _LARGEST_NUMBER),
        has_token_embeddings=bool(header.tensor_groups & _TOKEN_TENSOR_GROUPS),
        has_first_layer="blk.0" in header.tensor_groups,
        has_an_encoder=bool(header.tensor_groups & _ENCODER_TENSOR_GROUPS),
    )


def _width(metadata: dict[str, Any]) -> int:
    """Give the length of the embeddings that a model takes or a projector makes, or else 0."""
    if metadata.get("has_llava_projector"):  # Its projection is that of CLIP, which goes unused.
        return 0
    if metadata.get("general.architecture") == "clip":
        # The same key for sound is not read, as Ultravox's holds the width of another layer.
        return _as_count(metadata.get("vision.projection_dim"))
    return _as_count(metadata.get("embedding_length"))


def _template_of(text: str) -> Template | None:
    if not text:
        return None
    abilities = abilities_of_template(text)
    return Template(tools=bool(abilities.tools), thinks=bool(abilities.thinks))


def _cache_per_token(metadata: dict[str, Any]) -> int:
    """Estimate the bytes of KV cache for each token of a long context. Gives 0 if it cannot."""
    with suppress(LookupError, TypeError, ValueError, ZeroDivisionError):
        numbers = _kv_heads_in_all_layers(metadata) * _kv_head_width(metadata)
        share_kept = 1 - _share_of_sliding_layers(metadata) * (1 - _SLIDING_WINDOW_SHARE)
        return min(int(numbers * share_kept) * _BYTES_PER_CACHED_NUMBER, 2**40)
    return 0


def _kv_heads_in_all_layers(metadata: dict[str, Any]) -> int:
    """Add up the key-value heads. A header gives one count for every layer, or a list of counts."""
    kv_heads = metadata.get("attention.head_count_kv", metadata["attention.head_count"])
    attention_interval = _as_count(metadata.get("full_attention_interval")) or 1
    attention_layers = _as_count(metadata["block_count"]) // attention_interval
    if isinstance(kv_heads, list):
        return sum(map(_as_count, kv_heads))
    return _as_count(kv_heads) * attention_layers


def _kv_head_width(metadata: dict[str, Any]) -> int:
    """Count the numbers that one head caches for a token: those of its key and of its value."""
    heads = metadata["attention.head_count"]
    if isinstance(heads, list):
        heads = max(heads)
    usual_length = _as_count(metadata["embedding_length"]) // _as_count(heads)
    key_length = _as_count(metadata.get("attention.key_length"), usual_length)
    value_length = _as_count(metadata.get("attention.value_length"), usual_length)
    return key_length + value_length


def _share_of_sliding_layers(metadata: dict[str, Any]) -> float:
    """Give the share of the model's layers that look at only the latest tokens."""
    pattern = metadata.get("attention.sliding_window_pattern")
    if isinstance(pattern, list):
        return sum(map(bool, pattern)) / len(pattern)
    period = _as_count(pattern) or _ONE_FULL_LAYER_IN.get(metadata["general.architecture"], 1)
    return 1 - 1 / period


def _short_text(value: object) -> str:
    """Give the beginning of a header's value if it is a string, or else an empty one."""
    return value[:100] if isinstance(value, str) else ""


def _as_count(value: object, default: int = 0) -> int:
    """Give a header's value if it is a plausible count, or else `default`."""
    if type(value) is int and 0 <= value < 2**31:
        return value
    return default
