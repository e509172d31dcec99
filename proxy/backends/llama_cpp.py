"""llama.cpp's server: `llama-server`, `llama serve` and the one that swapyard embeds."""

import math
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from proxy.backends.abilities import Abilities, ModelFiles, abilities_of_template
from proxy.backends.base import Backend
from proxy.backends.commands.containers import with_run_flag
from proxy.backends.commands.words import program_name, without
from proxy.backends.commands.wrappers import script_index
from proxy.backends.gpus import Device
from proxy.core.numbers import GIB, MIB, number, positive_count

SERVER = "llama-server"
SERVER_HEADER = b"llama.cpp"
INSTALLED_PROGRAMS = ((SERVER,), ("llama", "serve"))
"""How an installed llama.cpp is called, in the order in which we look for one."""
# With -P, a folder named "proxy" in the working directory cannot stand in for ours.
EMBEDDED_PROGRAM = (sys.executable, "-P", "-m", "proxy", "engine")
EMBEDDED_PACKAGE = "xllamacpp"
ADDRESS = "--host 127.0.0.1 --port ${PORT}"
SAVE_CONVERSATIONS = "--slot-save-path ${CACHE_DIR}"
CONTEXT_FLAG = "--ctx-size"
LOW_MEMORY_ADVICE = f"free some GPU memory, or lower its {CONTEXT_FLAG}"
DEFAULT_FIT_MARGIN = GIB
TENSOR_SPLIT_VARIABLE = "LLAMA_ARG_TENSOR_SPLIT"
FIT_TARGET_VARIABLE = "LLAMA_ARG_FIT_TARGET"
RPC_VARIABLE = "LLAMA_ARG_RPC"

_DEVICE_VARIABLE = "LLAMA_ARG_DEVICE"
_DRAFT_WITH_OWN_HEAD = ("--spec-type", "draft-mtp")
_USUAL_MICRO_BATCH = 512
_DOWNLOAD_FLAGS = ("-hf", "-hfr", "--hf-repo", "-mu", "--model-url", "-dr", "--docker-repo")
FLAGS_OF_A_FOUND_MODEL = ("--host", "--port", "-m", "--model", *_DOWNLOAD_FLAGS)
"""swapyard alone must choose these for a model that it has found."""
_DOWNLOAD_VARIABLES = ("LLAMA_ARG_HF_REPO", "LLAMA_ARG_MODEL_URL", "LLAMA_ARG_DOCKER_REPO")
_SMALL_FILE_FLAGS = (
    "--lora",
    "--control-vector",
    "--chat-template-file",
    "--grammar-file",
    "--api-key-file",
)
_STRETCHES_THE_CONTEXT = ("--rope-scaling", "--rope-scale", "--rope-freq-scale", "--override-kv")
_MODALITIES = {"vision": "image", "audio": "audio", "video": "video"}


class LlamaCpp(Backend):
    """llama.cpp takes most of its flags from a `LLAMA_ARG_` variable too."""

    name = "llama.cpp"
    programs: ClassVar[Sequence[str]] = (
        *("llama-server", "llama-server-*", "llama-server_*", "llama serve"),
        *("swapyard engine", "proxy engine"),
    )
    image = "llama.cpp"
    description_paths: ClassVar[Sequence[str]] = ("/props",)
    takes_hub_names = False
    has_infill = True
    raw_embedding_fields: ClassVar[Mapping[str, object]] = {"embd_normalize": -1}
    can_offload = True
    prompt_cache_advice = f"does nothing until cmd has {SAVE_CONVERSATIONS}"

    def is_on(self, *flags: str, env: str) -> bool:
        """Whether a switch is given, as one of `flags` or in the variable `env`."""
        value = self.command.env.get(env, "").lower()
        return self.has(*flags) or value in ("1", "true", "on", "enabled")

    @property
    def has_its_usual_name(self) -> bool:
        """False for a program such as llama-server-restart, which may do anything."""
        return bool(self.program) and not program_name(self.program[-1]).startswith(
            ("llama-server-", "llama-server_")
        )

    # Its files

    @property
    def weights(self) -> str | None:
        return self.option("-m", "--model", env="LLAMA_ARG_MODEL")

    @property
    def projector(self) -> str | None:
        """The weights that let the model see images or hear sound."""
        return self.option("-mm", "--mmproj", env="LLAMA_ARG_MMPROJ")

    @property
    def draft_model(self) -> str | None:
        flags = ("-md", "--model-draft", "--spec-draft-model")
        return self.option(*flags, env="LLAMA_ARG_SPEC_DRAFT_MODEL")

    @property
    def companions(self) -> list[str]:
        return [name for name in (self.projector, self.draft_model) if name]

    @property
    def small_files(self) -> dict[str, str]:
        names = {flag: self.option(flag) for flag in _SMALL_FILE_FLAGS}
        # A value with a comma is a list, in a form that differs from flag to flag.
        return {flag: name for flag, name in names.items() if name and "," not in name}

    @property
    def hub_names(self) -> list[str]:
        model = self.option("-hf", "-hfr", "--hf-repo", env="LLAMA_ARG_HF_REPO")
        file = self.option("-hff", "--hf-file", env="LLAMA_ARG_HF_FILE")
        if model and file:
            model = f"{model.partition(':')[0]}:{file}"
        draft_flags = ("-hfd", "-hfrd", "--hf-repo-draft", "--spec-draft-hf")
        draft = self.option(*draft_flags, env="LLAMA_ARG_SPEC_DRAFT_HF_REPO")
        return [name for name in (model, draft) if name]

    @property
    def downloads_weights(self) -> bool:
        has_variable = any(name in self.command.env for name in _DOWNLOAD_VARIABLES)
        return has_variable or self.has(*_DOWNLOAD_FLAGS)

    @property
    def uses_the_page_cache(self) -> bool:
        load_mode = self.option("-lm", "--load-mode", env="LLAMA_ARG_LOAD_MODE")
        return load_mode != "dio" and not self.is_on("-dio", "--direct-io", env="LLAMA_ARG_DIO")

    # What it can do

    @property
    def reranks(self) -> bool:
        pools_by_rank = self.option("--pooling", env="LLAMA_ARG_POOLING") == "rank"
        return pools_by_rank or self.is_on("--rerank", "--reranking", env="LLAMA_ARG_RERANKING")

    @property
    def embeds(self) -> bool:
        return self.is_on("--embedding", "--embeddings", env="LLAMA_ARG_EMBEDDINGS")

    @property
    def context_asked(self) -> float | None:
        """The context of all its slots together, if the command gives one."""
        return self.number("-c", CONTEXT_FLAG, env="LLAMA_ARG_CTX_SIZE")

    @property
    def slots_asked(self) -> float | None:
        return self.number("-np", "--parallel", env="LLAMA_ARG_N_PARALLEL")

    @property
    def context_per_slot(self) -> float | None:
        """The most that one slot may take of a context that the slots share."""
        return self.number("--kv-unified-per-slot", env="LLAMA_ARG_KV_UNIFIED_PER_SLOT")

    @property
    def is_told_to_share_context(self) -> bool:
        return self.is_on("-kvu", "--kv-unified", env="LLAMA_ARG_KV_UNIFIED")

    def abilities(self, files: ModelFiles) -> Abilities:
        header = files.abilities_in(self.weights)
        context = self._context_of_a_request(trained=header.context)
        if self.reranks:
            return Abilities(context, inputs=["text"], reranker=True)
        if self.embeds or header.embeds:
            return Abilities(context, inputs=["text"], embeds=True)
        inputs = ["text"]
        if self.projector and not self.has("--no-mmproj"):
            inputs += files.abilities_in(self.projector).inputs or ["image"]
        return Abilities(context, inputs, outputs=["text"]) | self._chat_abilities(files, header)

    def abilities_told(self, path: str, answer: dict[str, Any], model: str) -> Abilities | None:
        context = positive_count(answer["default_generation_settings"]["n_ctx"])
        found = Abilities(context, outputs=["text"])
        found |= abilities_of_template(str(answer.get("chat_template") or ""))
        if "modalities" in answer:
            senses = [ours for its, ours in _MODALITIES.items() if answer["modalities"].get(its)]
            found |= Abilities(inputs=["text", *senses])
        if template_can := answer.get("chat_template_caps"):
            tools = template_can.get("supports_tools") and template_can.get("supports_tool_calls")
            found |= Abilities(tools=bool(tools))
        return found

    def _context_of_a_request(self, trained: int | None) -> int | None:
        """Slots divide the context between them, unless they share it or none is given."""
        most = trained
        if per_slot := self.context_per_slot:
            most = positive_count(int(min(per_slot, trained or per_slot)))
        context = self.context_asked
        if not context:
            return most
        slots = self.slots_asked or 1
        if slots > 1 and not self.is_told_to_share_context:
            context //= slots
        if most and not self.has(*_STRETCHES_THE_CONTEXT):
            context = min(context, most)
        return positive_count(int(context))

    def _chat_abilities(self, files: ModelFiles, header: Abilities) -> Abilities:
        """Tell whether it calls tools and thinks, by the chat template that it will use."""
        if self.has("--no-jinja"):
            return Abilities(tools=False)
        if file := self.option("--chat-template-file", env="LLAMA_ARG_CHAT_TEMPLATE_FILE"):
            return abilities_of_template(files.text_of(file))
        if template := self.option("--chat-template", env="LLAMA_ARG_CHAT_TEMPLATE"):
            return abilities_of_template(template)
        return Abilities(tools=header.tools, thinks=header.thinks)

    # Its API

    @property
    def api_key(self) -> str | None:
        keys = self.option("--api-key", env="LLAMA_API_KEY")
        return keys and keys.split(",")[0].strip()

    @property
    def api_key_file(self) -> str | None:
        return self.option("--api-key-file", env="LLAMA_ARG_API_KEY_FILE")

    # Its memory

    @property
    def gpu_layers(self) -> str:
        flags = ("-ngl", "--gpu-layers", "--n-gpu-layers")
        layers = self.option(*flags, env="LLAMA_ARG_N_GPU_LAYERS")
        return "auto" if layers in (None, "", "-1") else str(layers)

    @property
    def split_mode(self) -> str | None:
        return self.option("-sm", "--split-mode", env="LLAMA_ARG_SPLIT_MODE")

    @property
    def uses_gpu(self) -> bool:
        return self.gpu_layers != "0" and self._devices != "none"

    @property
    def _devices(self) -> str | None:
        return self.option("-dev", "--device", env=_DEVICE_VARIABLE)

    @property
    def _places_its_tensors(self) -> bool:
        """Whether the command itself says where some tensors go, such as the experts."""
        patterns = self.option("-ot", "--override-tensor", env="LLAMA_ARG_OVERRIDE_TENSOR")
        some_experts = self.count("-ncmoe", "--n-cpu-moe", env="LLAMA_ARG_N_CPU_MOE")
        all_experts = self.is_on("-cmoe", "--cpu-moe", env="LLAMA_ARG_CPU_MOE")
        dense = self.count("-ncffn", "--n-cpu-ffn", env="LLAMA_ARG_N_CPU_FFN")
        return bool(patterns or some_experts or all_experts or dense)

    def keeps_a_part_on_the_cpu(self, layers: int) -> bool:
        asked = number(self.gpu_layers)
        has_too_few_layers = asked is not None and 0 <= asked < layers
        return has_too_few_layers or self._places_its_tensors

    @property
    def gpu_count(self) -> int | None:
        return 1 if self.split_mode == "none" else None

    @property
    def first_gpu(self) -> int:
        if self.split_mode != "none":
            return 0
        return self.count("-mg", "--main-gpu", env="LLAMA_ARG_MAIN_GPU") or 0

    @property
    def fit_margin(self) -> float | None:
        fit = self.option("-fit", "--fit", env="LLAMA_ARG_FIT")
        is_off = fit in ("off", "disabled", "0", "false")
        has_own_split = self.option("-ts", "--tensor-split", env=TENSOR_SPLIT_VARIABLE)
        if is_off or has_own_split or self._places_its_tensors or self.gpu_layers != "auto":
            return None
        margin = number(self._fit_target)
        return DEFAULT_FIT_MARGIN if margin is None else margin * MIB

    @property
    def _fit_target(self) -> str | None:
        return self.option("-fitt", "--fit-target", env=FIT_TARGET_VARIABLE)

    @property
    def has_its_own_margin(self) -> bool:
        return bool(self._fit_target)

    def margin_variables(self, margins: Sequence[float]) -> dict[str, str]:
        if self.has_its_own_margin:
            return {}
        mebibytes = [math.ceil(max(margin, DEFAULT_FIT_MARGIN) / MIB) for margin in margins]
        return {FIT_TARGET_VARIABLE: ",".join(map(str, mebibytes))}

    @property
    def cpu_only_variables(self) -> dict[str, str]:
        if self._devices or self.uses_remote_devices or self.gpu_layers != "auto":
            return {}
        return {_DEVICE_VARIABLE: "none"}

    @property
    def uses_remote_devices(self) -> bool:
        return bool(self.option("--rpc", env=RPC_VARIABLE))

    # Placing it on GPUs

    @property
    def device_flags_text(self) -> str:
        return self.option("-dev", "--device", "-mg", "--main-gpu") or ""

    def split_variables(self, shares: Sequence[float]) -> dict[str, str]:
        if self.command.env.get(TENSOR_SPLIT_VARIABLE):
            return {}
        return {TENSOR_SPLIT_VARIABLE: ",".join(f"{share / sum(shares):.4f}" for share in shares)}

    def keep_to(
        self, chosen: Sequence[Device], listed: Sequence[Device], argv: Sequence[str]
    ) -> tuple[Sequence[str], dict[str, str]]:
        if chosen[0].api != "RPC":
            return argv, {_DEVICE_VARIABLE: ",".join(device.name for device in chosen)}
        # A server takes one client at a time, so the others are left out. That renumbers them.
        servers = list(dict.fromkeys(device.description for device in chosen))
        left = [device for server in servers for device in listed if device.description == server]
        names = [f"RPC{left.index(device)}" for device in chosen]
        variables = {RPC_VARIABLE: ",".join(servers), _DEVICE_VARIABLE: ",".join(names)}
        return without(argv, "--rpc"), variables

    # Its prompt cache

    def with_prompt_cache(self, argv: Sequence[str]) -> Sequence[str] | None:
        if self.embeds or self.reranks:
            return None
        if self.has("--slot-save-path"):
            return argv
        if not self.is_called_directly:  # A script may not pass a further flag on.
            return None
        if self.command.container:
            mounted = with_run_flag(argv, "--volume=${CACHE_DIR}:/swapyard-cache:z")
            return mounted and [*mounted, "--slot-save-path", "/swapyard-cache/"]
        index = script_index(argv)
        if index is None:
            return [*argv, *SAVE_CONVERSATIONS.split()]
        script = argv[index].rstrip() + ' --slot-save-path "${CACHE_DIR}"'
        return [*argv[:index], script, *argv[index + 1 :]]

    @property
    def prompt_cache_folder(self) -> str | None:
        return self.option("--slot-save-path")


def model_arguments(file: Path, name: str, context: int) -> list[object]:
    """Give the arguments that serve a GGUF file under a name."""
    alias = name.replace(",", "_")  # llama.cpp splits an alias at its commas.
    return ["--model", file, CONTEXT_FLAG, context, "--alias", alias]


def embedding_arguments(context: int, *, reranks: bool, reads_in_pieces: bool) -> list[object]:
    """Give the further arguments for an embedding model.

    Unless it can read an input in pieces, its batch must hold a whole one, and that costs memory.
    """
    mode = "--reranking" if reranks else "--embeddings"
    batch = min(context, _USUAL_MICRO_BATCH) if reads_in_pieces else context
    return [mode, "-b", batch, "-ub", batch]


def drafting_trial_arguments(file: Path) -> list[object]:
    """Give the arguments with which a dry run shows whether a model can draft for itself."""
    return ["--model", file, CONTEXT_FLAG, 4096, *_DRAFT_WITH_OWN_HEAD]


def chat_arguments(
    projector: Path | None, adapters: Sequence[Path], *, drafts: bool
) -> list[object]:
    """Give the further arguments for a chat model's projector, adapters and head for drafting."""
    arguments: list[object] = []
    if projector:
        arguments += ["--mmproj", projector]
    if adapters:
        arguments += ["--lora", ",".join(map(str, adapters))]
    if drafts:
        arguments += _DRAFT_WITH_OWN_HEAD
    return arguments


def demo_commands(engine: str, weights: str) -> tuple[str, str]:
    """Give two commands for one small model: one that chats, and one that embeds."""
    command = f"{engine} --model {weights} {ADDRESS} -c 4096"
    return f"{command} {SAVE_CONVERSATIONS}", f"{command} --embeddings --pooling mean"
