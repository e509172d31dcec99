"""vLLM's OpenAI-compatible server."""

from math import prod
from pathlib import Path

from proxy.backends.abilities import Abilities, ModelFiles
from proxy.backends.base import Backend
from proxy.backends.sleep import Call, SleepPlan

ADDRESS = "--host 127.0.0.1 --port ${PORT}"
MEMORY_ADVICE = "vLLM takes most of a GPU unless --gpu-memory-utilization says less."

_DEFAULT_GPU_SHARE = 0.92
_PARALLEL_SIZE_FLAGS = (
    ("-tp", "--tensor-parallel-size"),
    ("-pp", "--pipeline-parallel-size"),
    ("-dp", "--data-parallel-size"),
)

# vLLM answers 200 even if nothing happened, and a sleeper's /health is 200 too.
_CONFIRM_ASLEEP = Call("GET", "/is_sleeping", None, {"is_sleeping": True}, "it is still awake")
_CONFIRM_AWAKE = Call("GET", "/is_sleeping", None, {"is_sleeping": False}, "it is still asleep")
_WAKE_FROM_LEVEL = {
    1: [Call("POST", "/wake_up")],
    # Level 2 drops the weights, so they are read again, and cached prefixes are stale.
    2: [
        Call("POST", "/wake_up?tags=weights"),
        Call("POST", "/collective_rpc", {"method": "reload_weights"}),
        Call("POST", "/wake_up?tags=kv_cache"),
        Call("POST", "/reset_prefix_cache"),
    ],
}


class Vllm(Backend):
    """vLLM takes a fixed share of each of its GPUs, and can sleep."""

    name = "vllm"
    programs = (
        *("vllm serve", "vllm", "vllm.scripts serve", "vllm.entrypoints.cli.main serve"),
        *("vllm.entrypoints.*", "vllm.entrypoints.*.*"),
    )
    image = "vllm"

    @property
    def weights(self) -> str | None:
        return self.option("--model") or self.first_positional

    def abilities(self, files: ModelFiles) -> Abilities:
        from_files = files.abilities_in(self.weights)
        context = self.length("--max-model-len") or from_files.context
        found = Abilities(context, inputs=["text", *(from_files.inputs or [])])
        if self.option("--task", "--runner", "--convert") in ("embed", "embedding", "pooling"):
            return found | Abilities(embeds=True)
        return found | Abilities(
            outputs=["text"],
            tools=self.has("--enable-auto-tool-choice"),
            thinks=self.has("--reasoning-parser"),
        )

    @property
    def api_key(self) -> str | None:
        return self.option("--api-key", env="VLLM_API_KEY")

    @property
    def gpu_count(self) -> int:
        return prod(self.count(*flags) or 1 for flags in _PARALLEL_SIZE_FLAGS)

    @property
    def gpu_share(self) -> float | None:
        if self.has("--kv-cache-memory-bytes"):
            return None
        return self.number("--gpu-memory-utilization") or _DEFAULT_GPU_SHARE

    def sleep_plan(self, level: int) -> SleepPlan:
        warning = ""
        if not self.command.mentions("--enable-sleep-mode"):
            warning = "vLLM frees no memory in its sleep without --enable-sleep-mode"
            if not self.program:
                warning += "; if this is another engine, name it with the engine key"
        return SleepPlan(
            sleep=[Call("POST", f"/sleep?level={level}"), _CONFIRM_ASLEEP],
            wake=[*_WAKE_FROM_LEVEL[level], _CONFIRM_AWAKE],
            moves_weights_to_ram=level == 1,
            env={"VLLM_SERVER_DEV_MODE": "1"},  # Without it, there is no /sleep.
            warning=warning,
        )


def serve_words(folder: Path, name: str) -> list[object]:
    """Give the command that serves a folder of safetensors files under a name."""
    return ["vllm", "serve", folder, "--served-model-name", name]
