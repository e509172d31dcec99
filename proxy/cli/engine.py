"""`swapyard engine`: llama.cpp's server from a wheel, behind llama-server's common flags."""

import ctypes
import os
import re
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import click

from proxy.cli.terminal import say
from proxy.core.numbers import MIB
from proxy.machine.system import system

_FILE = click.Path(exists=True, dir_okay=False)
_CACHE_TYPES = click.Choice(
    ["f32", "f16", "bf16", "q8_0", "q4_0", "q4_1", "iq4_nl", "q5_0", "q5_1"]
)
_GPU_LAYERS = {"auto": -1, "all": -2}
_MOST_DEVICES = 128
_MOST_OVERRIDES = 4096
_EXPERTS_ON_CPU = r"\.ffn_(gate_up|gate|up|down)_(ch)?exps=CPU"


def _gpu_layers(text: str) -> int:
    """Parse a number of layers, or a word for which llama.cpp has a special number."""
    if text in _GPU_LAYERS:
        return _GPU_LAYERS[text]
    return int(text)


def _shares(text: str) -> list[float]:
    """Parse a tensor split such as "3,1", padded to llama.cpp's fixed number of devices."""
    shares = [float(share) for share in re.split("[,/]", text)]
    return shares + [0.0] * (_MOST_DEVICES - len(shares))


def _margins(text: str) -> list[int]:
    """Parse the MiB to keep free, as bytes for each device. A single number is for them all."""
    margins = [int(margin) * MIB for margin in re.split("[,/]", text)]
    return margins + margins[-1:] * (_MOST_DEVICES - len(margins))


# Each row has the flags, the field of llama.cpp's parameters that they set, its type and its help.
_OPTIONS: list[tuple[str, str, Any, str]] = [
    ("-m --model", "model.path", _FILE, "The GGUF file."),
    ("-mm --mmproj", "mmproj.path", _FILE, "A multimodal projector."),
    ("--lora", "lora_adapters", str, "LoRA adapters, separated by commas."),
    ("--host", "hostnames", str, "Where to listen."),
    ("--port", "port", click.IntRange(0, 65535), "The port."),
    ("-a --alias", "model_alias", str, "The model's name in answers."),
    ("--api-key", "api_keys", str, "Keys, separated by commas."),
    ("-c --ctx-size", "n_ctx", click.IntRange(0), "Context size; 0 is the model's own."),
    ("-n --predict --n-predict", "n_predict", int, "Most tokens in an answer."),
    ("-np --parallel", "n_parallel", click.IntRange(-1), "Slots; -1 is four that share a cache."),
    ("-b --batch-size", "n_batch", click.IntRange(1), "Logical batch size."),
    ("-ub --ubatch-size", "n_ubatch", click.IntRange(1), "Physical batch size."),
    ("-t --threads", "cpuparams.n_threads", int, "Threads."),
    ("-tb --threads-batch", "cpuparams_batch.n_threads", int, "Threads for prompts."),
    ("-ngl --gpu-layers --n-gpu-layers", "n_gpu_layers", _gpu_layers, "A number, auto or all."),
    ("-dev --device", "device", str, "Names from --list-devices, or none."),
    ("-sm --split-mode", "split_mode", click.Choice(["none", "layer", "row", "tensor"]), ""),
    ("-ts --tensor-split", "tensor_split", _shares, "Each GPU's share, as in 3,1."),
    ("-mg --main-gpu", "main_gpu", int, ""),
    ("-ot --override-tensor", "tensor_buft_overrides", str, "As in PATTERN=CPU."),
    ("-cmoe --cpu-moe", "cpu_moe", bool, "Keep all experts on the CPU."),
    ("-ncmoe --n-cpu-moe", "n_cpu_moe", click.IntRange(0), "Keep so many layers' experts there."),
    ("-nkvo --no-kv-offload", "no_kv_offload", bool, "Keep the cache on the CPU."),
    ("-fit --fit", "fit_params", click.BOOL, "Shrink what is unset until it fits."),
    ("-fitt --fit-target", "fit_params_target", _margins, "MiB to keep free on each GPU."),
    ("--spec-type", "speculative.types", click.Choice(["none", "draft-mtp"]), "How to draft."),
    ("-lv --verbosity --log-verbosity", "verbosity", int, ""),
    ("--offline", "offline", bool, "It always is."),
    ("-fa --flash-attn", "flash_attn_type", click.Choice(["on", "off", "auto"]), ""),
    ("-ctk --cache-type-k", "cache_type_k", _CACHE_TYPES, ""),
    ("-ctv --cache-type-v", "cache_type_v", _CACHE_TYPES, ""),
    ("-cram --cache-ram", "cache_ram_mib", int, "MiB for idle prompts."),
    ("--cache-reuse", "n_cache_reuse", int, "Least chunk to reuse."),
    ("--embedding --embeddings", "embedding", bool, "Serve embeddings."),
    ("--rerank --reranking", "reranking", bool, "Serve reranking."),
    ("--pooling", "pooling_type", click.Choice(["none", "mean", "cls", "last", "rank"]), ""),
    ("--slot-save-path", "slot_save_path", click.Path(exists=True, file_okay=False), ""),
    ("--swa-full", "swa_full", bool, "A full-size sliding-window cache."),
    ("--jinja/--no-jinja", "use_jinja", bool, "Use the model's Jinja template."),
    ("--chat-template", "chat_template", str, "A template, or a built-in one's name."),
    ("--warmup/--no-warmup", "warmup", bool, "Run once before serving."),
    ("--metrics", "endpoint_metrics", bool, "Serve /metrics."),
    ("--temp --temperature", "sampling.temp", float, ""),
    ("--top-k", "sampling.top_k", int, ""),
    ("--top-p", "sampling.top_p", float, ""),
    ("--min-p", "sampling.min_p", float, ""),
    ("--repeat-penalty", "sampling.penalty_repeat", float, ""),
    ("-s --seed", "sampling.seed", click.IntRange(-1, 2**32 - 1), ""),
]
_ENV_VARIABLES = {
    "api_keys": "LLAMA_API_KEY",
    "model.path": "LLAMA_ARG_MODEL",
    "mmproj.path": "LLAMA_ARG_MMPROJ",
    "hostnames": "LLAMA_ARG_HOST",
    "port": "LLAMA_ARG_PORT",
    "model_alias": "LLAMA_ARG_ALIAS",
    "n_ctx": "LLAMA_ARG_CTX_SIZE",
    "n_predict": "LLAMA_ARG_N_PREDICT",
    "n_parallel": "LLAMA_ARG_N_PARALLEL",
    "n_batch": "LLAMA_ARG_BATCH",
    "n_ubatch": "LLAMA_ARG_UBATCH",
    "cpuparams.n_threads": "LLAMA_ARG_THREADS",
    "n_gpu_layers": "LLAMA_ARG_N_GPU_LAYERS",
    "flash_attn_type": "LLAMA_ARG_FLASH_ATTN",
    "cache_type_k": "LLAMA_ARG_CACHE_TYPE_K",
    "cache_type_v": "LLAMA_ARG_CACHE_TYPE_V",
    "embedding": "LLAMA_ARG_EMBEDDINGS",
    "reranking": "LLAMA_ARG_RERANKING",
    "pooling_type": "LLAMA_ARG_POOLING",
    "swa_full": "LLAMA_ARG_SWA_FULL",
    "device": "LLAMA_ARG_DEVICE",
    "split_mode": "LLAMA_ARG_SPLIT_MODE",
    "tensor_split": "LLAMA_ARG_TENSOR_SPLIT",
    "main_gpu": "LLAMA_ARG_MAIN_GPU",
    "tensor_buft_overrides": "LLAMA_ARG_OVERRIDE_TENSOR",
    "cpu_moe": "LLAMA_ARG_CPU_MOE",
    "n_cpu_moe": "LLAMA_ARG_N_CPU_MOE",
    "fit_params": "LLAMA_ARG_FIT",
    "fit_params_target": "LLAMA_ARG_FIT_TARGET",
    "speculative.types": "LLAMA_ARG_SPEC_TYPE",
    "verbosity": "LLAMA_ARG_LOG_VERBOSITY",
}
"""The environment variable that can set each of these fields, as in llama-server."""


def _import_xllamacpp() -> Any:
    try:
        import xllamacpp
    except ModuleNotFoundError:
        raise click.ClickException('this needs the llama extra: pip install ".[llama]"') from None
    except ImportError as error:
        advice = "on Windows it needs Microsoft's Visual C++ Redistributable"
        raise click.ClickException(f"llama.cpp cannot be loaded ({error}); {advice}") from None
    return xllamacpp


def _list_devices(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    """Handle `--list-devices`: print all devices but the CPU as llama-server does, and exit."""
    if not is_asked:
        return
    lines = []
    kinds = []
    for device in _import_xllamacpp().get_device_info():
        if device["name"] != "CPU":
            memory = f"{device['memory_total'] // MIB} MiB, {device['memory_free'] // MIB} MiB free"
            lines.append(f"  {device['name']}: {device['description']} ({memory})")
            kinds.append(f"{device['name']} | uma: {device['type'].name.endswith('_IGPU'):d}")
    if not lines:
        lines = ["  (none)"]
    say("\n".join(["Available devices:", *lines]))
    for kind in kinds:
        say(kind, err=True)
    context.exit()


def _free_memory_by_gpu() -> dict[str, int]:
    """Find the free bytes of each discrete GPU, or failing those, of each integrated one."""
    devices = _import_xllamacpp().get_device_info()
    gpus = [device for device in devices if device["type"].name.endswith("_GPU")]
    if not gpus:
        gpus = [device for device in devices if device["type"].name.endswith("_IGPU")]
    return {gpu["name"]: gpu["memory_free"] for gpu in gpus}


def _fields_for_devices(names: list[str], shares: list[float] | None) -> dict[str, Any]:
    """Choose the fields that keep the model to the devices that `--device` names.

    The wheel cannot be given a list of devices, so the others get no share of the model.
    """
    if names == ["none"]:
        return {"split_mode": "none", "main_gpu": -1}
    free = _free_memory_by_gpu()
    for name in names:
        if name not in free:
            raise click.ClickException(f'there is no device "{name}"; see --list-devices')
    if names == list(free):
        return {}  # A split of ours would keep `--fit` from moving anything to the CPU.
    if len(names) == 1:
        return {"split_mode": "none", "main_gpu": list(free).index(names[0])}
    if not shares:
        shares = [free[name] for name in names]
    share_by_name = dict(zip(names, shares, strict=False))
    split = ",".join(str(share_by_name.get(name, 0)) for name in free)
    return {"tensor_split": _shares(split)}


def _serve(**options: Any) -> None:
    """Start llama.cpp's server with the command's options, and serve until a signal comes."""
    system.end_on_signals()
    xllamacpp = _import_xllamacpp()
    params = _common_params(xllamacpp, _fields_for(options))
    try:
        _server = xllamacpp.Server(params)  # It serves from its own threads while it is held.
    except RuntimeError as error:
        raise click.ClickException(f"llama.cpp could not start: {error}") from None
    system.end_on_signals()  # llama.cpp has set handlers of its own.
    while True:
        time.sleep(3600)


def _fields_for(options: dict[str, Any]) -> dict[str, Any]:
    """Turn the command's options into values for llama.cpp's parameters, by their dotted paths.

    A flag that has no field of its own, such as `--rerank`, is spelt out in those that it implies.
    """
    fields: dict[str, Any] = {"hostnames": "127.0.0.1", "port": 8080, "offline": True}
    for name, value in options.items():
        if value is not None:
            fields[name.replace("__", ".")] = value

    if fields.pop("reranking", False):
        fields |= {"embedding": True, "pooling_type": "rank"}
    if "cpuparams.n_threads" in fields:
        fields.setdefault("cpuparams_batch.n_threads", fields["cpuparams.n_threads"])
    if names := fields.pop("device", None):
        fields |= _fields_for_devices(names.split(","), fields.get("tensor_split"))
    overrides = _tensor_overrides(
        given=fields.pop("tensor_buft_overrides", ""),
        cpu_moe=fields.pop("cpu_moe", False),
        cpu_moe_layers=fields.pop("n_cpu_moe", 0),
    )
    if overrides:
        fields["tensor_buft_overrides"] = ",".join(overrides)
    if fields.get("n_parallel", 1) < 1:
        fields |= {"n_parallel": 4, "kv_unified": True}
    return fields


def _tensor_overrides(given: str, cpu_moe: bool, cpu_moe_layers: int) -> list[str]:
    """List the `given` tensor overrides, and then those that keep experts on the CPU."""
    overrides = []
    if given:
        overrides.append(given)
    if cpu_moe:
        overrides.append(_EXPERTS_ON_CPU)
    for layer in range(cpu_moe_layers):
        overrides.append(rf"blk\.{layer}{_EXPERTS_ON_CPU}")
    return overrides


def _common_params(xllamacpp: Any, fields: dict[str, Any]) -> Any:
    """Build the wheel's object of parameters from values by dotted path, such as "model.path"."""
    params = xllamacpp.CommonParams()
    converters = _converters(xllamacpp)
    for path, value in fields.items():
        if path in converters:
            value = converters[path](value)
        *parents, name = path.split(".")
        owner = params
        for parent in parents:
            owner = getattr(owner, parent)
        setattr(owner, name, value)
    if "tensor_buft_overrides" not in fields:
        _make_room_for_fitting(params)
    # Unless these bits mark a setting as the user's, a default in the GGUF overrides its flag.
    params.sampling.user_sampling_config = sum(
        xllamacpp.common_params_sampling_config[f"COMMON_PARAMS_SAMPLING_CONFIG_{name.upper()}"]
        for name in ("temp", "top_k", "top_p", "min_p", "penalty_repeat")
        if f"sampling.{name}" in fields
    )
    return params


def _make_room_for_fitting(params: Any) -> None:
    """Give `params` the list of blank tensor overrides into which `--fit` writes its choices.

    Without it, a model that is larger than its GPU fails to load. The wheel has no call for a blank
    entry, so this sets real ones, finds their vector by its length, and wipes them.
    """
    params.tensor_buft_overrides = ",".join(["none=CPU"] * _MOST_OVERRIDES)
    pointer_size = ctypes.sizeof(ctypes.c_void_p)
    length = (_MOST_OVERRIDES + 1) * 2 * pointer_size  # The wheel adds an entry that ends the list.
    words = (ctypes.c_size_t * (type(params).__basicsize__ // pointer_size)).from_address(
        id(params)
    )
    starts = [start for start, end in pairwise(words) if end - start == length]
    if len(starts) == 1:
        ctypes.memset(starts[0], 0, length)
    else:
        params.tensor_buft_overrides = ""


def _converters(xllamacpp: Any) -> dict[str, Callable[[str], Any]]:
    """Give a converter for each field that the wheel wants in another form than its flag has."""

    def enum_member(enum: Any, prefix: str) -> Callable[[str], Any]:
        """Make a converter from a flag's value to the member of `enum` called PREFIX_VALUE."""
        spellings = {"on": "enabled", "off": "disabled"}
        return lambda name: enum[f"{prefix}_{spellings.get(name, name)}".upper()]

    def lora_adapters(files: str) -> list[Any]:
        return [xllamacpp.CommonAdapterLoraInfo(file, 1.0) for file in files.split(",")]

    return {
        "lora_adapters": lora_adapters,
        "hostnames": lambda host: [host],
        "sampling.seed": lambda seed: int(seed) % 2**32,
        "model_alias": lambda names: set(names.split(",")),
        "api_keys": lambda keys: keys.split(","),
        "slot_save_path": lambda folder: os.path.join(folder, ""),
        "split_mode": enum_member(xllamacpp.llama_split_mode, "llama_split_mode"),
        "speculative.types": lambda name: [
            xllamacpp.common_speculative_type[
                f"COMMON_SPECULATIVE_TYPE_{name.upper().replace('-', '_')}"
            ]
        ],
        "pooling_type": enum_member(xllamacpp.llama_pooling_type, "llama_pooling_type"),
        "flash_attn_type": enum_member(xllamacpp.llama_flash_attn_type, "llama_flash_attn_type"),
        "cache_type_k": enum_member(xllamacpp.ggml_type, "ggml_type"),
        "cache_type_v": enum_member(xllamacpp.ggml_type, "ggml_type"),
    }


def _option(flags: str, field: str, value_type: Any, help_text: str) -> click.Option:
    """Make the click option for one row of `_OPTIONS`."""
    names = [*flags.split(), field.replace(".", "__")]  # click allows no dot in a name.
    variable = _ENV_VARIABLES.get(field)
    if value_type is bool:
        return click.Option(names, is_flag=True, default=None, envvar=variable, help=help_text)
    is_required = field == "model.path"
    return click.Option(
        names, type=value_type, required=is_required, envvar=variable, help=help_text
    )


engine = click.Command(
    "engine",
    callback=_serve,
    context_settings={"token_normalize_func": lambda word: word.replace("_", "-")},
    params=[
        *(_option(*row) for row in _OPTIONS),
        click.Option(
            ["--list-devices"],
            is_flag=True,
            is_eager=True,
            expose_value=False,
            callback=_list_devices,
        ),
    ],
    help="Run llama.cpp's server from the llama extra. Flags are as in llama-server.",
)
