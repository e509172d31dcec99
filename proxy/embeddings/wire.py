"""Embedding requests and answers, taken apart and put together. Vectors keep their bytes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import msgspec
from msgspec import Raw

from proxy.errors import ApiError
from proxy.relay.messages import Collector, Head, Sink

Fields = dict[str, Raw]


@dataclass(frozen=True)
class Ask:
    params: Fields
    """All but `input`."""
    inputs: list[Raw]

    @property
    def kind(self) -> tuple[bytes, int]:
        """Equal where two may be merged: the same parameters, and both text or both tokens."""
        return msgspec.json.encode(self.params, order="sorted"), _first_byte(self.inputs[0])

    def body_for(self, inputs: Sequence[Raw]) -> bytes:
        return msgspec.json.encode({**self.params, "input": inputs})


def parse_ask(body: bytes) -> Ask | None:
    """None for any other shape, which is for the engine to take or refuse."""
    try:
        params = msgspec.json.decode(body, type=Fields)
        given = params.pop("input")
        inputs = (
            [given]
            if _first_byte(given) == ord('"')
            else msgspec.json.decode(given, type=list[Raw])
        )
    except (KeyError, ValueError, RecursionError):
        return None
    if bytes(params.get("encoding_format", b"null")) not in (b"null", b'"float"', b'"base64"'):
        return None  # vLLM has formats that are not JSON.
    kinds = bytes(set(map(_first_byte, inputs)))
    if kinds.isdigit():
        return Ask(params, [given])  # One array of tokens.
    return Ask(params, inputs) if kinds in (b'"', b"[") else None


def weight_of(inputs: Sequence[Raw]) -> int:
    """Tokens where they are given, and else bytes."""
    return sum(
        len(raw) if _first_byte(raw) == ord('"') else bytes(raw).count(b",") + 1 for raw in inputs
    )


def _first_byte(raw: Raw) -> int:
    return memoryview(raw)[0]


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


def parse_vectors(model: str, body: bytes | bytearray, count: int) -> Vectors:
    try:
        fields = msgspec.json.decode(body, type=Fields)
        items = msgspec.json.decode(fields.pop("data"), type=list[Fields])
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
        raise ApiError(502, "engine_error", message) from None


def apportion(total: int, weights: Sequence[int]) -> list[int]:
    """Whole shares that sum to `total`, each within one of its exact value."""
    whole = sum(weights)
    marks = [total * reached // whole for reached in accumulate(weights, initial=0)]
    return [stop - start for start, stop in pairwise(marks)]


def joined(pieces: Sequence[Vectors]) -> Collector:
    items = [item for piece in pieces for item in piece.items]
    usage: Counter[str] = Counter()
    for piece in pieces:
        usage.update(piece.usage)
    data = [{**item, "index": index} for index, item in enumerate(items)]
    answer = Collector()
    answer.body += msgspec.json.encode({**pieces[0].fields, "data": data, "usage": dict(usage)})
    answer.head = Head(200, [(b"Content-Type", b"application/json")])
    return answer


async def replay(answer: Collector, sink: Sink) -> None:
    sink.start(Head(answer.head.status, answer.head.headers, len(answer.body)))
    if answer.body and not sink.write(bytes(answer.body)):
        await sink.drain()
