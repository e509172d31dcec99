"""What a GGUF model needs, and how much context suits it, judged by its header alone.

A dry run is exact, but too slow for every file in a store.
"""

from typing import NamedTuple

from proxy.backends.llama_cpp import LlamaCpp
from proxy.models.summary import Summary

LEAST_CONTEXT = 4096
_SHARE_BESIDE_EXPERTS = 0.15
"""Of a model with experts, at most about this share of the weights works on every token."""


def bytes_needed(summary: Summary, size: float, context: float) -> float:
    """Estimate what llama.cpp takes for weights of `size` bytes and the KV cache of a context."""
    return LlamaCpp.estimate(size) + summary.cache_per_token * context


class Capacity(NamedTuple):
    """The bytes of memory that a model may take."""

    on_gpus: float
    in_ram: float

    def context_for(self, summary: Summary, size: int, most: int) -> int:
        """Choose a context of at most `most` tokens for weights of `size` bytes, halved to fit."""
        context = min(summary.context or most, most)
        while context > LEAST_CONTEXT and not self._runs_well(summary, size, context):
            context = max(context // 2, LEAST_CONTEXT)
        return context

    def _runs_well(self, summary: Summary, size: int, context: int) -> bool:
        """Whether a model fits into memory, with all but its experts on the GPUs if there are any.

        Experts in RAM cost little speed, since each token uses few of them.
        """
        if bytes_needed(summary, size, context) > self.on_gpus + self.in_ram:
            return False
        always_used = size * _SHARE_BESIDE_EXPERTS if summary.has_experts else size
        return not self.on_gpus or bytes_needed(summary, always_used, context) <= self.on_gpus
