"""An engine that swapyard does not know, or a script that hides which one it runs."""

import re
from collections.abc import Sequence
from typing import Any

from proxy.backends.abilities import Abilities, ModelFiles
from proxy.backends.base import Backend
from proxy.backends.llama_cpp import CONTEXT_FLAG, LlamaCpp

_KEY_IN_A_SCRIPT = re.compile(r"""--api[-_]key[= ]+["']?([^\s"'$]+)""")


class Other(LlamaCpp):
    """Most such commands pass llama.cpp's flags on, so those are read as a guess.

    Nothing is assumed that would change a request or a command, or refuse a start.
    """

    name = "other"
    programs = ()
    image = ""
    takes_hub_names = True
    description_paths = (*Backend.description_paths, *LlamaCpp.description_paths)
    has_infill = False
    raw_embedding_fields = Backend.raw_embedding_fields
    can_offload = False

    @property
    def weights(self) -> str | None:
        if named := self.option("--model", "--model-path"):
            return named
        # After Python's own -m comes a module, so only what looks like a file counts.
        named = self.option("-m", env="LLAMA_ARG_MODEL") or ""
        if named.lower().endswith(".gguf") or "/" in named or "\\" in named:
            return named
        return self.first_positional

    @property
    def small_files(self) -> dict[str, str]:
        return {}

    def abilities(self, files: ModelFiles) -> Abilities:
        header = files.abilities_in(self.weights)
        # Only a GGUF file says whether it embeds, and only a language model has a context.
        is_gguf_model = header.embeds is not None and header.context
        if is_gguf_model or self.has(CONTEXT_FLAG) or self.downloads_weights:
            return super().abilities(files)
        return Abilities()

    def abilities_told(self, path: str, answer: dict[str, Any], model: str) -> Abilities | None:
        if path in LlamaCpp.description_paths:
            return super().abilities_told(path, answer, model)
        return Backend.abilities_told(self, path, answer, model)

    @property
    def api_key(self) -> str | None:
        """The key for our own calls, as llama.cpp or vLLM takes it. Of several, it is the first."""
        if key := super().api_key or self.command.env.get("VLLM_API_KEY"):
            return key
        found = _KEY_IN_A_SCRIPT.search(" ".join(self.arguments))
        return found[1].split(",")[0] if found else None

    def with_prompt_cache(self, argv: Sequence[str]) -> None:
        return None
