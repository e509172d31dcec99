"""swapyard engine: llama.cpp's server from a wheel, behind llama-server's common flags."""

import os
import re
import time
from collections.abc import Callable
from functools import reduce
from typing import Any

import click

from proxy.machine.system import system

_FILE = click.Path(exists=True, dir_okay=False)
_CACHE_TYPES = click.Choice(
    ["f32", "f16", "bf16", "q8_0", "q4_0", "q4_1", "iq4_nl", "q5_0", "q5_1"]
)
_GPU_LAYERS = {"auto": -1, "all": -2}
_MOST_DEVICES = 128
_EXPERTS = r"\.ffn_(gate_up|gate|up|down)_(ch)?exps=CPU"


def _gpu_layers(text: str) -> int:
    return _GPU_LAYERS[text] if text in _GPU_LAYERS else int(text)


def _shares(text: str) -> list[float]:
    shares = [float(share) for share in re.split("[,/]", text)]
    return shares + [0.0] * (_MOST_DEVICES - len(shares))


# Flags, the field of llama.cpp's parameters that they set, its type, and what it is.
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
_VARIABLES = {"api_keys": "LLAMA_API_KEY"} | {
    field: f"LLAMA_ARG_{name}"
    for field, name in {
        "model.path": "MODEL",
        "mmproj.path": "MMPROJ",
        "hostnames": "HOST",
        "port": "PORT",
        "model_alias": "ALIAS",
        "n_ctx": "CTX_SIZE",
        "n_predict": "N_PREDICT",
        "n_parallel": "N_PARALLEL",
        "n_batch": "BATCH",
        "n_ubatch": "UBATCH",
        "cpuparams.n_threads": "THREADS",
        "n_gpu_layers": "N_GPU_LAYERS",
        "flash_attn_type": "FLASH_ATTN",
        "cache_type_k": "CACHE_TYPE_K",
        "cache_type_v": "CACHE_TYPE_V",
        "embedding": "EMBEDDINGS",
        "reranking": "RERANKING",
        "pooling_type": "POOLING",
        "swa_full": "SWA_FULL",
        "device": "DEVICE",
        "split_mode": "SPLIT_MODE",
        "tensor_split": "TENSOR_SPLIT",
        "main_gpu": "MAIN_GPU",
        "tensor_buft_overrides": "OVERRIDE_TENSOR",
        "cpu_moe": "CPU_MOE",
        "n_cpu_moe": "N_CPU_MOE",
        "fit_params": "FIT",
    }.items()
}


def _llama() -> Any:
    try:
        import xllamacpp
    except ModuleNotFoundError:
        raise click.ClickException('this needs the llama extra: pip install ".[llama]"') from None
    except ImportError as error:
        advice = "on Windows it needs Microsoft's Visual C++ Redistributable"
        raise click.ClickException(f"llama.cpp cannot be loaded ({error}); {advice}") from None
    return xllamacpp


def _list_devices(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        lines = [
            f"  {d['name']}: {d['description']} "
            f"({d['memory_total'] >> 20} MiB, {d['memory_free'] >> 20} MiB free)"
            for d in _llama().get_device_info()
            if d["name"] != "CPU"
        ]
        click.echo("\n".join(["Available devices:", *(lines or ["  (none)"])]))
        context.exit()


def _keeping_to(names: list[str], shares: list[float] | None) -> dict[str, Any]:
    """The wheel cannot be given a list of devices, so the others get no share of the model."""
    if names == ["none"]:
        return {"n_gpu_layers": 0}
    listed = _llama().get_device_info()
    kinds = ([d for d in listed if d["type"].name.endswith(kind)] for kind in ("_GPU", "_IGPU"))
    free = {device["name"]: device["memory_free"] for device in next(filter(None, kinds), [])}
    if unknown := [name for name in names if name not in free]:
        raise click.ClickException(f'there is no device "{unknown[0]}"; see --list-devices')
    if len(names) == 1:
        return {"split_mode": "none", "main_gpu": list(free).index(names[0])}
    chosen = dict(zip(names, shares or [free[name] for name in names], strict=False))
    return {"tensor_split": _shares(",".join(str(chosen.get(name, 0)) for name in free))}


def _run(**given: Any) -> None:
    system.end_on_signals()
    xllamacpp = _llama()
    values: dict[str, Any] = {"hostnames": "127.0.0.1", "port": 8080, "offline": True}
    values |= {name.replace("__", "."): value for name, value in given.items() if value is not None}
    if values.pop("reranking", False):
        values |= {"embedding": True, "pooling_type": "rank"}
    if "cpuparams.n_threads" in values:
        values.setdefault("cpuparams_batch.n_threads", values["cpuparams.n_threads"])

    if names := values.pop("device", None):
        values |= _keeping_to(names.split(","), values.get("tensor_split"))
    overrides = [values.pop("tensor_buft_overrides", ""), _EXPERTS * values.pop("cpu_moe", False)]
    overrides += [rf"blk\.{layer}{_EXPERTS}" for layer in range(values.pop("n_cpu_moe", 0))]
    if any(overrides):
        values["tensor_buft_overrides"] = ",".join(filter(None, overrides))
    if values.get("n_parallel", 1) < 1:
        values |= {"n_parallel": 4, "kv_unified": True}
    # Without these marks, defaults in the GGUF would override the flags.
    values["sampling.user_sampling_config"] = sum(
        xllamacpp.common_params_sampling_config[f"COMMON_PARAMS_SAMPLING_CONFIG_{name.upper()}"]
        for name in ("temp", "top_k", "top_p", "min_p", "penalty_repeat")
        if f"sampling.{name}" in values
    )

    params, converters = xllamacpp.CommonParams(), _converters(xllamacpp)
    for path, value in values.items():
        *parents, name = path.split(".")
        converted = converters[path](value) if path in converters else value
        setattr(reduce(getattr, parents, params), name, converted)
    try:
        _server = xllamacpp.Server(params)  # It serves from its own threads while it is held.
    except RuntimeError as error:
        raise click.ClickException(f"llama.cpp could not start: {error}") from None
    system.end_on_signals()  # llama.cpp has set handlers of its own.
    while True:
        time.sleep(3600)


def _converters(llama: Any) -> dict[str, Callable[[str], Any]]:
    def member(enum: Any, prefix: str) -> Callable[[str], Any]:
        spellings = {"on": "enabled", "off": "disabled"}
        return lambda name: enum[f"{prefix}_{spellings.get(name, name)}".upper()]

    return {
        "lora_adapters": lambda files: [
            llama.CommonAdapterLoraInfo(f, 1.0) for f in files.split(",")
        ],
        "hostnames": lambda host: [host],
        "sampling.seed": lambda seed: int(seed) % 2**32,
        "model_alias": lambda names: set(names.split(",")),
        "api_keys": lambda keys: keys.split(","),
        "slot_save_path": lambda folder: os.path.join(folder, ""),
        "split_mode": member(llama.llama_split_mode, "llama_split_mode"),
        "pooling_type": member(llama.llama_pooling_type, "llama_pooling_type"),
        "flash_attn_type": member(llama.llama_flash_attn_type, "llama_flash_attn_type"),
        "cache_type_k": member(llama.ggml_type, "ggml_type"),
        "cache_type_v": member(llama.ggml_type, "ggml_type"),
    }


def _option(flags: str, field: str, kind: Any, text: str) -> click.Option:
    names = [*flags.split(), field.replace(".", "__")]
    variable = _VARIABLES.get(field)
    if kind is bool:
        return click.Option(names, is_flag=True, default=None, envvar=variable, help=text)
    return click.Option(
        names, type=kind, required=field == "model.path", envvar=variable, help=text
    )


engine = click.Command(
    "engine",
    callback=_run,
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
