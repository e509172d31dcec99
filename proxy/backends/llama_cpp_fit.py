"""What llama.cpp's `--fit` has decided for a model, and how to start it so without a new fit.

All of that is said in variables. So a command stays as it is, and its own flags always win.
"""

import os
from collections.abc import Mapping, Sequence

import msgspec

from proxy.backends.base import Backend
from proxy.backends.llama_cpp import TENSOR_SPLIT_VARIABLE, LlamaCpp

_VERBOSITY_VARIABLE = "LLAMA_ARG_LOG_VERBOSITY"
_VERBOSITY_THAT_SHOWS_THE_FIT = "4"
_FLAGS_BY_VARIABLE = {
    "LLAMA_ARG_FIT": ("-fit", "--fit"),
    "LLAMA_ARG_CTX_SIZE": ("-c", "--ctx-size"),
    "LLAMA_ARG_N_GPU_LAYERS": ("-ngl", "--gpu-layers", "--n-gpu-layers"),
    TENSOR_SPLIT_VARIABLE: ("-ts", "--tensor-split"),
    "LLAMA_ARG_OVERRIDE_TENSOR": ("-ot", "--override-tensor"),
    _VERBOSITY_VARIABLE: (
        *("-lv", "--verbosity", "--log-verbosity"),
        *("-v", "--verbose", "--log-verbose"),
    ),
}

EXPERTS = 4
OVERFLOWING_TENSORS = {
    1: "ffn_(gate|up|down)",
    2: "ffn_(gate|down)",
    3: "ffn_down",
    EXPERTS: "ffn_(gate|up|gate_up|down)_(ch)?exps",
}
"""These tensors of a layer may lie apart from the rest. The keys are llama.cpp's numbers."""


class Share(msgspec.Struct, frozen=True):
    """One device's stretch of a model's layers."""

    device: str
    layers: int
    partial_layers: int
    """The last so many of them have their experts in RAM."""
    overflow: int
    """The first of those loses these `OVERFLOWING_TENSORS` instead, to the next device if any."""


class Fit(msgspec.Struct, frozen=True):
    """The outcome of one fit. With its defaults, that has changed nothing."""

    seconds: float
    free: Sequence[float] = ()
    """The fit found so many bytes free on each device."""
    spare: float | None = None
    """The model fits as it is on its one device, and would with so many bytes less."""
    context: int | None = None
    shares: Sequence[Share] = ()
    all_layers: int = 0
    """This counts the model's layers, with the output's. Those that no device has come first."""


def may_skip_its_fit(backend: Backend, flags: LlamaCpp) -> bool:
    """Whether variables are sure to reach this engine, and its command says nothing of fitting."""
    if backend.name != LlamaCpp.name or not flags.is_called_directly:
        return False
    if flags.command.is_elsewhere or flags.uses_remote_devices:
        return False
    if flags.has("--sleep-idle-seconds"):  # It loads again at each wake, when the room may differ.
        return False
    return bool(flags.weights) and not _is_set(flags, "LLAMA_ARG_FIT")


def has_a_config_file(env: Mapping[str, str]) -> bool:
    """Whether llama.cpp has settings of its own, which our variables would overrule. It blocks."""
    users_folder = env.get("XDG_CONFIG_HOME") or os.path.join(env.get("HOME", ""), ".config")
    folders = ["/etc", users_folder, env.get("PROGRAMDATA"), env.get("APPDATA")]
    files = [os.path.join(folder, "llama.cpp", "config.ini") for folder in folders if folder]
    return any(map(os.path.exists, files))


def variables_to_see_the_fit(flags: LlamaCpp) -> dict[str, str]:
    if _is_set(flags, _VERBOSITY_VARIABLE):
        return {}
    return {_VERBOSITY_VARIABLE: _VERBOSITY_THAT_SHOWS_THE_FIT}


def variables_to_repeat(fit: Fit, flags: LlamaCpp) -> dict[str, str] | None:
    """Give the variables that place a model as `fit` did, or None if its command sets any."""
    variables = {"LLAMA_ARG_FIT": "off"}
    if fit.context:
        variables["LLAMA_ARG_CTX_SIZE"] = str(fit.context)
    if fit.shares:
        variables["LLAMA_ARG_N_GPU_LAYERS"] = str(sum(share.layers for share in fit.shares))
    if len(fit.shares) > 1:
        variables[TENSOR_SPLIT_VARIABLE] = ",".join(str(share.layers) for share in fit.shares)
    if overrides := _overrides(fit):
        variables["LLAMA_ARG_OVERRIDE_TENSOR"] = ",".join(overrides)
    if any(_is_set(flags, name) for name in variables):
        return None
    return variables


def _overrides(fit: Fit) -> list[str]:
    """List the tensors that are not with the rest of their layer, each with where it is."""
    overrides = []
    end = fit.all_layers - sum(share.layers for share in fit.shares)
    for index, share in enumerate(fit.shares):
        end += share.layers
        partial = list(range(end - share.partial_layers, end))
        if partial and share.overflow != EXPERTS:
            is_last = index == len(fit.shares) - 1
            place = "CPU" if is_last else fit.shares[index + 1].device
            overrides.append(
                rf"blk\.{partial.pop(0)}\.{OVERFLOWING_TENSORS[share.overflow]}={place}"
            )
        if partial:
            layers = "|".join(map(str, partial))
            overrides.append(rf"blk\.({layers})\.{OVERFLOWING_TENSORS[EXPERTS]}=CPU")
    return overrides


def _is_set(flags: LlamaCpp, variable: str) -> bool:
    return variable in flags.command.env or flags.has(*_FLAGS_BY_VARIABLE[variable])
