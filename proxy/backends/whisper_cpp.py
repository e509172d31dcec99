"""whisper.cpp's server. This was read from the help and docs of 1.8.3, and has not been run."""

from proxy.backends.abilities import Abilities, ModelFiles
from proxy.backends.base import Backend
from proxy.core.numbers import MIB


class WhisperCpp(Backend):
    """whisper.cpp turns speech into text, on one GPU."""

    name = "whisper.cpp"
    programs = ("whisper-server",)
    weights_flags = ("-m", "--model")
    description_paths = ()

    @property
    def companions(self) -> list[str]:
        detector = self.option("-vm", "--vad-model")
        return [detector] if detector and self.has("--vad") else []

    def abilities(self, files: ModelFiles) -> Abilities:
        return Abilities(inputs=["audio"], outputs=["text"], tools=False)

    @classmethod
    def estimate(cls, weights: float) -> float:
        """By whisper.cpp's own table, 75 MiB of weights need 273 MB, and 2.9 GiB need 3.9 GB."""
        return weights * 1.25 + 256 * MIB

    @property
    def uses_gpu(self) -> bool:
        return not self.has("-ng", "--no-gpu")

    @property
    def gpu_count(self) -> int:
        return 1
