"""stable-diffusion.cpp's server. This was read from its docs, and has not been run."""

from proxy.backends.abilities import Abilities, ModelFiles
from proxy.backends.base import Backend
from proxy.core.numbers import GIB


class SdCpp(Backend):
    """stable-diffusion.cpp makes and edits images, on one GPU. A model is often several files."""

    name = "sd.cpp"
    programs = ("sd-server",)
    companion_flags = (
        *("--diffusion-model", "--high-noise-diffusion-model", "--vae", "--taesd", "--tae"),
        *("--clip-l", "--clip-g", "--clip-vision", "--t5xxl"),
        *("--llm", "--llm-vision", "--qwen2vl", "--qwen2vl-vision"),
        *("--control-net", "--photo-maker", "--upscale-model"),
    )
    health_path = "/v1/models"  # It has no /health.
    description_paths = ()

    @property
    def weights(self) -> str | None:
        return self.option("-m", "--model") or self.option("--diffusion-model")

    def abilities(self, files: ModelFiles) -> Abilities:
        return Abilities(inputs=["text", "image"], outputs=["image"], tools=False)

    @classmethod
    def estimate(cls, weights: float) -> float:
        """Its working memory grows with the image, so 2 GiB is a guess that suits small ones."""
        return weights + 2 * GIB

    @property
    def gpu_count(self) -> int:
        return 1
