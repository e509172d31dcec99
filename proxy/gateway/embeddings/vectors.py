"""Embedding answers, taken apart and put together. Vectors keep their bytes."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import msgspec
from msgspec import Raw

from proxy.core import json_text
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import Collector, ResponseHead, Sink
from proxy.machine import offload

Fields = dict[str, Raw]

_VECTORS_AT_ONCE = 64
_JSON_TYPE = b"application/json"


@dataclass(frozen=True)
class Vectors:
    """An embedding answer or a part of one: an item for each input, in order, and their usage."""

    fields: Fields
    """These are the answer's other fields, such as `model`."""
    items: list[Fields]
    usage: Counter[str]

    def split(self, sizes: Sequence[int], weights: Sequence[int]) -> list["Vectors"]:
        """Cut it into parts of these sizes, which share its usage in proportion to `weights`."""
        shares_by_name = {name: apportion(total, weights) for name, total in self.usage.items()}
        parts = []
        start = 0
        for index, size in enumerate(sizes):
            usage = Counter({name: shares[index] for name, shares in shares_by_name.items()})
            parts.append(Vectors(self.fields, self.items[start : start + size], usage))
            start += size
        return parts


async def vectors_in(answer: Collector, model: str, count: int) -> Vectors:
    """Parse an engine's answer to `count` inputs, away from the event loop if it is long."""
    return await offload.run_on_vectors(parse_vectors, bytes(answer.body), model, count)


def parse_vectors(body: bytes, model: str, count: int) -> Vectors:
    """Take an embedding answer apart. Raises `Failure` unless it has a vector for each input."""
    try:
        fields = json_text.fields(body)
        items = json_text.objects(bytes(fields.pop("data")))
        by_index = {}
        for position, item in enumerate(items):
            index = int(bytes(item["index"])) if "index" in item else position
            by_index[index] = item
        usage = msgspec.json.decode(fields.pop("usage", b"null"), type=dict[str, object] | None)
        if len(items) != count:
            raise ValueError
        counts = {name: value for name, value in (usage or {}).items() if type(value) is int}
        return Vectors(fields, [by_index[index] for index in range(count)], Counter(counts))
    except (KeyError, ValueError, RecursionError):
        message = f'"{model}" did not answer {count} inputs with {count} vectors'
        raise Failure(502, "engine_error", message, Blame.UNCLEAR) from None


def weight_of(inputs: Sequence[memoryview]) -> int:
    """Measure inputs for their share of a batch's usage: text in bytes, and tokens by number."""
    weight = 0
    for item in inputs:
        is_text = item[0] == ord('"')
        if is_text:
            weight += len(item)
        else:
            weight += bytes(item).count(b",") + 1
    return weight


def apportion(total: int, weights: Sequence[int]) -> list[int]:
    """Divide `total` by weight into whole shares that sum to it, each within one of exact."""
    whole = sum(weights)
    marks = [total * reached // whole for reached in accumulate(weights, initial=0)]
    return [stop - start for start, stop in pairwise(marks)]


async def send_joined(pieces: Sequence[Vectors], sink: Sink) -> None:
    """Write pieces to a sink as one embedding answer, with the items numbered anew.

    It encodes a few vectors at a time, so that a long answer holds nobody up.
    """
    items = [item for piece in pieces for item in piece.items]
    usage: Counter[str] = Counter()
    for piece in pieces:
        usage.update(piece.usage)
    opening = msgspec.json.encode({**pieces[0].fields, "data": []}).removesuffix(b"]}")
    chunks = [opening]
    for start in range(0, len(items), _VECTORS_AT_ONCE):
        separator = b""
        if start:
            await asyncio.sleep(0)
            separator = b","
        numbered = enumerate(items[start : start + _VECTORS_AT_ONCE], start)
        array = msgspec.json.encode([{**item, "index": index} for index, item in numbered])
        chunks.append(separator + array[1:-1])
    chunks.append(b'],"usage":%b}' % msgspec.json.encode(dict(usage)))
    if 0 < len(items) <= _VECTORS_AT_ONCE:
        chunks = [b"".join(chunks)]  # A short answer goes in one write.
    length = sum(map(len, chunks))
    sink.start(ResponseHead(200, [(b"Content-Type", _JSON_TYPE)], length, content_type=_JSON_TYPE))
    for chunk in chunks:
        if not sink.write(chunk):
            await sink.drain()
