"""Embedding answers, taken apart and put together. Vectors keep their bytes."""

import asyncio
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import msgspec
from msgspec import Raw

from proxy.core import json_text
from proxy.core.errors import Failure
from proxy.engines.relay.messages import Collector, Head, Sink
from proxy.machine import offload

Fields = dict[str, Raw]

_VECTORS_AT_ONCE = 64
_JSON = [(b"Content-Type", b"application/json")]


@dataclass(frozen=True)
class Vectors:
    fields: Fields
    """The answer's other fields, such as `model`."""
    items: list[Fields]
    usage: Counter[str]

    def split(self, sizes: Sequence[int], weights: Sequence[int]) -> list["Vectors"]:
        shares = {name: apportion(total, weights) for name, total in self.usage.items()}
        return [
            Vectors(
                self.fields, self.items[start:stop], Counter({k: v[n] for k, v in shares.items()})
            )
            for n, (start, stop) in enumerate(pairwise(accumulate(sizes, initial=0)))
        ]


async def vectors_in(answer: Collector, model: str, count: int) -> Vectors:
    return await offload.run_on_vectors(parse_vectors, bytes(answer.body), model, count)


def parse_vectors(body: bytes, model: str, count: int) -> Vectors:
    try:
        fields = json_text.fields(body)
        items = json_text.objects(bytes(fields.pop("data")))
        by_index = {
            int(bytes(item["index"])) if "index" in item else place: item
            for place, item in enumerate(items)
        }
        usage = (
            msgspec.json.decode(fields.pop("usage", b"null"), type=dict[str, object] | None) or {}
        )
        if len(items) != count:
            raise ValueError
        numbers = Counter({name: n for name, n in usage.items() if type(n) is int})
        return Vectors(fields, [by_index[index] for index in range(count)], numbers)
    except (KeyError, ValueError, RecursionError):
        message = f'"{model}" did not answer {count} inputs with {count} vectors'
        raise Failure(502, "engine_error", message) from None


def weight_of(inputs: Sequence[memoryview]) -> int:
    """Tokens where they are given, and else bytes."""
    return sum(len(i) if i[0] == ord('"') else bytes(i).count(b",") + 1 for i in inputs)


def apportion(total: int, weights: Sequence[int]) -> list[int]:
    """Whole shares that sum to `total`, each within one of its exact value."""
    whole = sum(weights)
    marks = [total * reached // whole for reached in accumulate(weights, initial=0)]
    return [stop - start for start, stop in pairwise(marks)]


async def send_joined(pieces: Sequence[Vectors], sink: Sink) -> None:
    """A few vectors at a time, so that a long answer holds nobody up."""
    items = [item for piece in pieces for item in piece.items]
    usage: Counter[str] = Counter()
    for piece in pieces:
        usage.update(piece.usage)
    parts = [msgspec.json.encode({**pieces[0].fields, "data": []})[:-2]]
    for start in range(0, len(items), _VECTORS_AT_ONCE):
        if start:
            await asyncio.sleep(0)
        some = enumerate(items[start : start + _VECTORS_AT_ONCE], start)
        listed = msgspec.json.encode([{**item, "index": index} for index, item in some])
        parts.append(b"," * bool(start) + listed[1:-1])
    parts.append(b'],"usage":%b}' % msgspec.json.encode(dict(usage)))
    sink.start(Head(200, list(_JSON), sum(map(len, parts)), content_type=_JSON[0][1]))
    for part in [b"".join(parts)] if len(parts) == 3 else parts:
        if not sink.write(part):
            await sink.drain()
