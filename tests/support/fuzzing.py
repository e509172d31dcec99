"""Inputs that are nearly right. Wholly random ones rarely get past a parser's first check."""

import json
import os

from hypothesis import given, settings
from hypothesis import strategies as st

EXAMPLES = int(os.environ.get("SWAPYARD_FUZZ", "0"))
"""For a long run with a new seed. Without it, each run tries the same few."""

_ODD_NUMBERS = [0, -1, 2**31, 2**63, -(2**63) - 1, 10**30, 10**400, 0.5, 1e308, -1e308]
_ODD_NUMBERS += [float("nan"), float("inf")]
_ODD_TEXT = ["", " ", "0", "-1", "1e308", "N/A", "\0", "\ud83d", "é🚂", "\n", "../..", "x" * 5000]
ODD_VALUES = st.recursive(
    st.sampled_from([None, True, False, *_ODD_NUMBERS, *_ODD_TEXT]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.just("x"), inner),
    max_leaves=3,
)
_SPLINTERS = [
    b"",
    b"\0",
    b"\xff",
    b"\xff" * 8,
    b"\xed\xa0\xbd",
    b"\r",
    b"\n",
    b" ",
    b"\\",
    b"\\ud83d",
]
_SPLINTERS += [b"NaN", b"-Infinity", b"1e999", b"9" * 400, b"9" * 5000, b"[" * 3000, "²".encode()]
_SPLINTERS += [bytes([byte]) for byte in b"\"'{}[],;:.-0\x01\x08\x09\x7f"]


def fuzz(*strategies):
    chosen = settings(max_examples=EXAMPLES or 150, derandomize=not EXAMPLES, database=None)
    return lambda test: chosen(given(*strategies)(test))


@st.composite
def damaged(draw, samples):
    """Bytes with some stretches replaced, by a splinter or by another part of themselves."""
    data = draw(st.sampled_from(samples) if isinstance(samples, list) else samples)
    for _ in range(draw(st.integers(1, 3))):
        at, source = (draw(st.integers(0, len(data))) for _ in range(2))
        new = draw(st.sampled_from([*_SPLINTERS, data[source : source + 12]]))
        length = draw(st.sampled_from([0, len(new), 1, 4, len(data)]))
        data = data[:at] + new + data[at + length :]
    return data


@st.composite
def twisted(draw, *samples):
    """A JSON value in which some parts are missing, or are what nobody would expect."""
    root = [json.loads(json.dumps(draw(st.sampled_from(samples))))]
    for _ in range(draw(st.integers(1, 3))):
        parent, key = draw(st.sampled_from(list(_places(root))))
        if parent is not root and draw(st.integers(0, 4)) == 4:
            del parent[key]
        else:
            parent[key] = json.loads(json.dumps(draw(ODD_VALUES)))
    return root[0]


def json_like(*samples):
    """Text that is twisted, or damaged."""
    texts = [json.dumps(sample).encode() for sample in samples]
    return twisted(*samples).map(lambda value: json.dumps(value).encode()) | damaged(texts)


def _places(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        if isinstance(node[key], dict | list):
            yield from _places(node[key])
        yield node, key
