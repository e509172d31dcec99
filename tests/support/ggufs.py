import math
import os
from functools import cache

import numpy
from gguf import GGML_QUANT_SIZES, GGMLQuantizationType, GGUFReader, GGUFWriter, TokenType

FEW_WORDS = 2048
"""llama.cpp takes a third of a second for a real vocabulary, at each load and each dry run."""


def write_gguf(
    path,
    size=0,
    architecture="llama",
    tensor=0,
    template="",
    named="numbers",
    kind="",
    words=2,
    tokenizer="gpt2",
    weights=("token_embd.weight", "blk.0.attn_norm.weight"),
    **numbers,
):
    """A real header, from llama.cpp's own writer, and then nothing up to `size`.

    It has the keys and the `weights` that every model has. A number that is None is left out.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    writer = GGUFWriter(path, architecture)
    if architecture == "clip":
        tokenizer, weights = "", ("mm.0.weight",)
    else:
        numbers = {"context_length": 131072, "embedding_length": 64, "block_count": 2} | numbers
    for key, number in numbers.items():
        if number is not None:
            writer.add_uint32(f"{architecture}.{key.replace('__', '.')}", number)
    if tokenizer:
        writer.add_tokenizer_model(tokenizer)
    writer.add_token_list([f"w{n}" for n in range(words)])
    for name in weights:
        writer.add_tensor(name, numpy.zeros(8, numpy.float32))
    if kind:
        writer.add_type(kind)
    if template:
        writer.add_chat_template(template)
    if tensor:
        writer.add_tensor(named, numpy.zeros(tensor, numpy.float32))
    _finish(writer, path)
    if size:
        with path.open("r+b") as file:
            file.truncate(size)
    return path


def write_tiny(path, architecture, tokenizer_from, *, draft_head=False, words=FEW_WORDS):
    """A model of random weights that runs: "gemma3" has a sliding window, "qwen35" is a hybrid.

    llama.cpp loads an "exaone4" that has a head for drafting, but cannot draft with it.
    """
    width, layers = 128, 4
    shapes = {"token_embd.weight": (words, width), "output_norm.weight": (width,)}
    square, row = (width, width), (width,)
    attention = dict.fromkeys(["attn_q", "attn_k", "attn_v", "attn_output"], square)
    attention |= dict.fromkeys(["attn_q_norm", "attn_k_norm"], row)
    common = dict.fromkeys(["ffn_gate", "ffn_up", "ffn_down"], square)
    common |= dict.fromkeys(["attn_norm", "post_attention_norm"], row)
    numbers = {"block_count": layers, "context_length": 4096, "attention.head_count": 1}
    numbers |= dict.fromkeys(["embedding_length", "feed_forward_length"], width)
    numbers |= dict.fromkeys(["attention.key_length", "attention.value_length"], width)
    if architecture == "exaone4":
        del common["attn_norm"]
        blocks = [attention | {"post_ffw_norm": row}] * layers
    elif architecture == "gemma3":
        numbers["attention.sliding_window"] = 64
        blocks = [attention | dict.fromkeys(["ffn_norm", "post_ffw_norm"], row)] * layers
    else:
        numbers |= {"ssm.conv_kernel": 4, "ssm.group_count": 1, "ssm.time_step_rank": 1}
        numbers |= {"ssm.state_size": width, "ssm.inner_size": width, "rope.dimension_count": 64}
        recurrent = {"attn_qkv": (3 * width, width), "ssm_conv1d": (3 * width, 4), "ssm_norm": row}
        recurrent |= {"attn_gate": square, "ssm_out": square, "ssm_a": (1,), "ssm_dt.bias": (1,)}
        recurrent |= dict.fromkeys(["ssm_alpha", "ssm_beta"], (1, width))
        blocks = [recurrent] * (layers - 1) + [attention | {"attn_q": (2 * width, width)}]
    if draft_head:
        head = dict.fromkeys(["nextn.enorm", "nextn.hnorm"], row)
        blocks.append(blocks[-1] | head | {"nextn.eh_proj": (width, 2 * width)})
        numbers |= {"block_count": layers + 1, "nextn_predict_layers": 1}
    for layer, block in enumerate(blocks):
        for name, shape in (common | block).items():
            shapes[f"blk.{layer}.{name}" + ".weight" * (name not in ("ssm_a", "ssm_dt.bias"))] = (
                shape
            )

    writer = GGUFWriter(path, architecture)
    for key, number in numbers.items():
        writer.add_uint32(f"{architecture}.{key}", number)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_rope_dimension_sections([11, 11, 10, 0])
    for key, field in _tokenizer_of(tokenizer_from, words).items():
        writer.add_key_value(key, *field)
    dice = numpy.random.default_rng(0)
    for name, shape in shapes.items():
        writer.add_tensor(name, -dice.random(shape, numpy.float32) / 50)
    return _finish(writer, path)


def write_caller(path, tokenizer_from, template, call, mark):
    """A model of one layer that says `call`, or "Done." once its prompt has the word `mark`.

    Each of the three is one token. Its attention is even, so it sees a mark anywhere in the prompt.
    """
    fields = _tokenizer_of(tokenizer_from, 49152)
    tokens, types = (list(fields[f"tokenizer.ggml.{name}"][0]) for name in ("tokens", "token_type"))
    calling, done, marked = range(len(tokens), len(tokens) + 3)
    end, width = fields["tokenizer.ggml.eos_token_id"][0], 64
    usual, spoken, is_mark, saw_mark = range(4)
    embedding = numpy.zeros((len(tokens) + 3, width), numpy.float32)
    output = embedding.copy()
    value, mixed, zeros = numpy.zeros((3, width, width), numpy.float32)
    embedding[:, usual] = 1
    embedding[[calling, done], spoken] = embedding[[calling, marked], is_mark] = 1
    value[0, is_mark], mixed[saw_mark, 0] = 1, 1e5
    output[calling, usual], output[done, saw_mark], output[end, spoken] = 100, 100, 1e8

    writer = GGUFWriter(path, "llama")
    numbers = {"block_count": 1, "context_length": 131072, "attention.head_count": 1}
    numbers |= dict.fromkeys(["embedding_length", "feed_forward_length"], width)
    for key, number in numbers.items():
        writer.add_uint32(f"llama.{key}", number)
    writer.add_layer_norm_rms_eps(1e-5)
    for key, field in fields.items():
        if not key.endswith(("tokens", "token_type", "chat_template")):
            writer.add_key_value(key, *field)
    writer.add_token_list([*tokens, call, "Done. ", mark])
    writer.add_token_types([*types, *[TokenType.USER_DEFINED] * 3])
    writer.add_chat_template(template)
    tensors = {"token_embd": embedding, "output": output}
    tensors |= {"blk.0.attn_v": value, "blk.0.attn_output": mixed}
    for name in "attn_q", "attn_k", "ffn_gate", "ffn_up", "ffn_down":
        tensors[f"blk.0.{name}"] = zeros
    for name in "output_norm", "blk.0.attn_norm", "blk.0.ffn_norm":
        tensors[name] = numpy.ones(width, numpy.float32)
    for name, tensor in tensors.items():
        writer.add_tensor(f"{name}.weight", tensor)
    return _finish(writer, path)


def write_hollow(
    path, tokenizer_from, layers, width, inner, kv_heads, experts=0, vocabulary=FEW_WORDS, **numbers
):
    """A model that llama.cpp sizes and runs, whose weights are a hole in the file."""
    heads = width // 128
    numbers |= {"block_count": layers, "context_length": 40960, "embedding_length": width}
    numbers |= {"feed_forward_length": inner, "attention.head_count": heads}
    numbers |= {"attention.head_count_kv": kv_heads}
    block = dict.fromkeys(["attn_q", "attn_output"], (width, width))
    block |= dict.fromkeys(["attn_k", "attn_v"], (kv_heads * 128, width))
    block |= dict.fromkeys(["attn_norm", "ffn_norm"], (width,))
    network = {"ffn_gate": (inner, width), "ffn_up": (inner, width), "ffn_down": (width, inner)}
    if experts:
        numbers |= {"expert_count": experts, "expert_used_count": 2}
        network = {f"{name}_exps": (experts, *shape) for name, shape in network.items()}
        network["ffn_gate_inp"] = (experts, width)
    shapes = dict.fromkeys(["token_embd", "output"], (vocabulary, width))
    shapes["output_norm"] = (width,)
    for layer in range(layers):
        shapes |= {f"blk.{layer}.{name}": shape for name, shape in (block | network).items()}

    path.parent.mkdir(parents=True, exist_ok=True)
    writer = GGUFWriter(path, "llama")
    for key, number in numbers.items():
        writer.add_uint32(f"llama.{key}", number)
    writer.add_layer_norm_rms_eps(1e-5)
    for key, field in _tokenizer_of(tokenizer_from, vocabulary).items():
        writer.add_key_value(key, *field)
    total = 0
    for name, shape in shapes.items():
        kind = GGMLQuantizationType["F32" if len(shape) == 1 else "Q5_0"]
        numbers_in_a_block, bytes_in_a_block = GGML_QUANT_SIZES[kind]
        size = math.prod(shape) // numbers_in_a_block * bytes_in_a_block
        writer.add_tensor_info(f"{name}.weight", shape, numpy.float32, size, raw_dtype=kind)
        total += size + 32
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_ti_data_to_file()
    writer.close()
    os.truncate(path, path.stat().st_size + total)
    return path


def _tokenizer_of(model, size):
    """A model's tokenizer with `size` tokens: its first ones, and then made-up words."""
    fields = {key: field for key, field in _read(model)[0].items() if key.startswith("tokenizer.")}
    added = range(size - len(fields["tokenizer.ggml.tokens"][0]))
    surplus = max(len(fields["tokenizer.ggml.tokens"][0]) - size, 0)
    more = {
        "tokenizer.ggml.tokens": [f"word{number}" for number in added],
        "tokenizer.ggml.merges": [f"word {number}" for number in added],
        "tokenizer.ggml.token_type": [TokenType.NORMAL.value for _ in added],
    }
    for key in more:  # The last tokens and the last merges belong to each other, one by one.
        items, *types = fields[key]
        fields[key] = (items[: len(items) - surplus] + more[key], *types)
    return fields


def write_shallow(path, model, vocabulary=FEW_WORDS, **numbers):
    """The first two layers of a real model. It talks nonsense, at a small part of the cost."""
    fields, tensors = _read(model)
    fields = fields | _tokenizer_of(model, vocabulary)
    numbers |= {"block_count": 2, "vocab_size": vocabulary}
    numbers = {f"llama.{key}": number for key, number in numbers.items()}
    writer = GGUFWriter(path, "llama")
    for key, field in fields.items():
        if not key.startswith(("GGUF.", "general.architecture", *numbers)):
            writer.add_key_value(key, *field)
    for key, number in numbers.items():
        writer.add_uint32(key, number)
    for tensor in tensors:
        if not tensor.name.startswith("blk.") or tensor.name.startswith(("blk.0.", "blk.1.")):
            data = tensor.data[:vocabulary] if tensor.name == "token_embd.weight" else tensor.data
            writer.add_tensor(tensor.name, data, raw_dtype=tensor.tensor_type)
    return _finish(writer, path)


def write_as_embedder(path, model, pooling=1, context=512):
    """A part of a chat model, whose header says that it embeds."""
    return write_shallow(path, model, pooling_type=pooling, context_length=context)


@cache
def _read(model):
    """A model's fields and tensors, which take seconds to read."""
    reader = GGUFReader(model)
    fields = {key: (field.contents(), *field.types[:2]) for key, field in reader.fields.items()}
    return fields, reader.tensors


def _finish(writer, path):
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path
