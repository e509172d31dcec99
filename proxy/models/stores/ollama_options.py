"""Ollama's options, in a model's parameters or in a request, as the fields that engines take."""

from collections.abc import Mapping
from typing import Any

_WHOLE = ("top_k", "seed", "repeat_last_n")
_NUMBERS = (
    *("temperature", "top_p", "min_p", "typical_p"),
    *("repeat_penalty", "presence_penalty", "frequency_penalty"),
)
_RENAMED = {"num_predict": "max_tokens", "num_keep": "n_keep"}


def sampling_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    """Other options would need another engine, and are left out. So is -1, for "no limit"."""
    numbers = {name: n for name, n in options.items() if type(n) in (int, float) and abs(n) < 2**63}
    fields: dict[str, Any] = {name: numbers[name] for name in _NUMBERS if name in numbers}
    fields |= {name: int(numbers[name]) for name in _WHOLE if numbers.get(name, -1) >= 0}
    fields |= {
        ours: int(numbers[its]) for its, ours in _RENAMED.items() if numbers.get(its, 0) >= 1
    }
    stop = options.get("stop")
    if words := [
        w for w in (stop if isinstance(stop, list) else [stop]) if isinstance(w, str) and w
    ]:
        fields["stop"] = words
    return fields
