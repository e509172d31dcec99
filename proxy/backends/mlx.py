"""MLX's `mlx_lm.server`. This was read from the source of mlx-lm 0.32.2, and has not been run."""

from proxy.backends.abilities import Abilities, ModelFiles, abilities_of_template
from proxy.backends.base import Backend


class Mlx(Backend):
    """MLX runs text models in the memory that a Mac's CPU and GPU share."""

    name = "mlx"
    programs = ("mlx_lm.server", "mlx_lm server")
    companion_flags = ("--draft-model",)
    description_paths = ()

    def abilities(self, files: ModelFiles) -> Abilities:
        context = files.abilities_in(self.weights).context
        found = Abilities(context, inputs=["text"], outputs=["text"])
        return found | abilities_of_template(self._chat_template(files))

    def _chat_template(self, files: ModelFiles) -> str:
        """Find the template that it will use: the flag's, or the one in the model's folder."""
        if template := self.option("--chat-template"):
            return template
        if template := files.text_of(f"{self.weights}/chat_template.jinja"):
            return template
        # Older folders keep it among the tokenizer's settings.
        settings = files.text_of(f"{self.weights}/tokenizer_config.json")
        return settings.partition('"chat_template"')[2]
