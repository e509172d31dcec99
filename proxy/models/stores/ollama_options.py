"""Ollama's options, in a model's parameters or in a request, as the fields that engines take."""

from collections.abc import Mapping
from typing import Any

_INTEGER_OPTIONS = ("top_k", "seed", "repeat_last_n")
_FLOAT_OPTIONS = (
    *("temperature", "top_p", "min_p", "typical_p"),
    *("repeat_penalty", "presence_penalty", "frequency_penalty"),
)
_RENAMED_OPTIONS = {"num_predict": "max_tokens", "num_keep": "n_keep"}
OPTIONS_BY_FIELD = {
    **{name: name for name in (*_FLOAT_OPTIONS, *_INTEGER_OPTIONS, "stop")},
    **{field: name for name, field in _RENAMED_OPTIONS.items()},
}
"""This has each field of sampling, with Ollama's name for it."""


def sampling_fields(options: Mapping[str, Any]) -> dict[str, Any]:
    """Turn Ollama's sampling options into the fields of a request to an engine.

    Other options would need another engine, and are left out. So is -1, which means "no limit".
    """
    numbers = {
        name: value
        for name, value in options.items()
        if type(value) in (int, float) and abs(value) < 2**63
    }
    fields: dict[str, Any] = {name: numbers[name] for name in _FLOAT_OPTIONS if name in numbers}
    for name in _INTEGER_OPTIONS:
        if name in numbers and numbers[name] >= 0:
            fields[name] = int(numbers[name])
    for name, field in _RENAMED_OPTIONS.items():
        if name in numbers and numbers[name] >= 1:
            fields[field] = int(numbers[name])
    stop = options.get("stop")
    if not isinstance(stop, list):
        stop = [stop]
    stop_words = [word for word in stop if isinstance(word, str) and word]
    if stop_words:
        fields["stop"] = stop_words
    return fields
