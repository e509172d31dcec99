"""SGLang's server. This was read from the source of SGLang 1.0.1, and has not been run."""

from math import prod

from proxy.backends.abilities import Abilities, ModelFiles
from proxy.backends.base import Backend
from proxy.backends.sleep import Call, SleepPlan

_USUAL_GPU_SHARE = 0.9
"""Unless it is told a fraction, SGLang takes all of a GPU but a few gigabytes."""
_TENSOR_PARALLEL = ("--tp", "--tp-size", "--tensor-parallel-size")
_PIPELINE_PARALLEL = ("--pp-size", "--pipeline-parallel-size")
_DATA_PARALLEL = ("--dp", "--dp-size", "--data-parallel-size")


class Sglang(Backend):
    """SGLang takes a fixed share of each of its GPUs, and can sleep."""

    name = "sglang"
    programs = ("sglang serve", "sglang.launch_server")
    companion_flags = ("--speculative-draft-model-path", "--speculative-draft-model")

    @property
    def weights(self) -> str | None:
        return self.option("--model-path", "--model") or self.first_positional

    def abilities(self, files: ModelFiles) -> Abilities:
        from_files = files.abilities_in(self.weights)
        context = self.length("--context-length")
        found = Abilities(
            context or from_files.context, inputs=["text", *(from_files.inputs or [])]
        )
        if self.has("--is-embedding"):
            return found | Abilities(embeds=True)
        return found | Abilities(
            outputs=["text"],
            tools=self.has("--tool-call-parser"),
            thinks=self.has("--reasoning-parser"),
        )

    @property
    def uses_gpu(self) -> bool:
        return self.option("--device") != "cpu"

    @property
    def first_gpu(self) -> int:
        return self.count("--base-gpu-id") or 0

    @property
    def gpu_count(self) -> int:
        kinds = [_TENSOR_PARALLEL, _PIPELINE_PARALLEL]
        if not self.has("--enable-dp-attention"):  # With that flag, the replicas share their GPUs.
            kinds.append(_DATA_PARALLEL)
        return prod(self.count(*flags) or 1 for flags in kinds)

    @property
    def gpu_share(self) -> float:
        return self.number("--mem-fraction-static") or _USUAL_GPU_SHARE

    def sleep_plan(self, level: int) -> SleepPlan:
        has_backup = self.command.mentions("--enable-weights-cpu-backup")
        wake = [self._admin_call("/resume_memory_occupation", {})]
        needed = ["--enable-memory-saver"]
        if level == 1:
            needed.append("--enable-weights-cpu-backup")
        missing = [flag for flag in needed if not self.command.mentions(flag)]
        # Without a copy in RAM, it wakes with empty weights and answers nonsense.
        # A script may hide that flag from us, and then the level is all that we know.
        if not has_backup and (self.program or level == 2):
            wake.append(self._admin_call("/update_weights_from_disk", {"model_path": self.weights}))
            if not self.weights:
                missing.append("--model-path")
        return SleepPlan(
            sleep=[self._admin_call("/release_memory_occupation", {})],
            wake=wake,
            moves_weights_to_ram=has_backup or level == 1,
            warning=f"SGLang needs {' and '.join(missing)} for level {level}" if missing else "",
        )

    def _admin_call(self, path: str, body: object) -> Call:
        """If SGLang has an admin key, these routes take only that, and its other routes do not."""
        key = self.option("--admin-api-key", env="SGLANG_ADMIN_API_KEY")
        return Call("POST", path, body, api_key=key)
