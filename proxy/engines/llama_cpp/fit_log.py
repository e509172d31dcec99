"""Reading from llama.cpp's log what its `--fit` has decided.

It does not print its answer. It prints each division of the layers that it tries, and says when it
takes one. So the answer is the last one taken. A log that differs from that in any way gives none.
"""

import re

from proxy.backends.llama_cpp_fit import OVERFLOWING_TENSORS, Fit, Share
from proxy.core.numbers import MIB
from proxy.engines.llama_cpp import log as llama_log

END = re.compile(r"fitting params to free memory took (\d{1,9}\.\d+) seconds")
_HAS_AN_ANSWER = re.compile(r"successfully fit params|failed to fit.* already set by user")
_SPARE = re.compile(r"will leave (\d{1,9}) >= (\d{1,9}) MiB of free device memory")
_CONTEXT = re.compile(r"(?:not unified -> using|context size reduced from \d+ to) (\d{1,9}) ")
_MOVES_NO_LAYER = re.compile(
    r"no changes needed|can be fit by reducing context|already set by user"
)
_TRIAL = "memory for test allocation by device"
_TRIED_SHARE = re.compile(r"n_layer= *(\d{1,4}), n_part= *(\d{1,4}), overflow_type=(\d)")
_TAKEN = "set ngl_per_device["
_SUMMARY = re.compile(r" - (\w+) \(.{0,200}: +(\d{1,4}) layers(?: \( *(\d{1,4}) overflowing\))?, ")


def fit_in(text: str) -> Fit | None:
    """Read the outcome of a fit from a log at verbosity 4. Gives None unless it is all there."""
    end = END.search(text)
    if not end:
        return None
    text = text[: end.start()]
    run = llama_log.dry_run(text)
    if not (run and _HAS_AN_ANSWER.search(text)):
        return None
    seconds = float(end[1])
    free = [device.free for device in run.devices]
    context = None
    if contexts := _CONTEXT.findall(text):
        context = int(contexts[-1])
    if found := _SPARE.search(text):
        return Fit(seconds, free, (int(found[1]) - int(found[2])) * MIB, context)
    if _MOVES_NO_LAYER.search(text):
        return Fit(seconds, free, context=context)
    shares, all_layers = _division_in(text, [device.name for device in run.devices])
    if not shares:
        return None
    return Fit(seconds, free, None, context, shares, all_layers)


def _division_in(text: str, devices: list[str]) -> tuple[list[Share], int]:
    """Find the division that was taken last, and count the layers, as one trial has them all."""
    taken: list[Share] = []
    all_layers = 0
    for trial in text.split(_TRIAL)[1:]:
        rows = _TRIED_SHARE.findall(trial)
        if len(rows) != len(devices):
            return [], 0
        shares = [Share(name, *map(int, row)) for name, row in zip(devices, rows, strict=True)]
        all_layers = max(all_layers, sum(share.layers for share in shares))
        if _TAKEN in trial or not taken:  # It begins with no layer on any device.
            taken = shares
    summaries = {name: (layers, partial) for name, layers, partial in _SUMMARY.findall(text)}
    if all(_agrees(share, summaries.get(share.device)) for share in taken):
        return taken, all_layers
    return [], 0


def _agrees(share: Share, summary: tuple[str, str] | None) -> bool:
    """Whether a device's share is one that we know how to repeat, and the log's last word on it."""
    if not summary or share.overflow not in OVERFLOWING_TENSORS:
        return False
    layers, partial_layers = summary
    return int(layers) == share.layers and partial_layers in ("", str(share.partial_layers))
