"""POST /api/embed, and its older form /api/embeddings."""

import math
from collections.abc import Sequence

import msgspec
from aiohttp import web

from proxy.api.ollama.exchange import Exchange, TooLong, raise_for_refusal, read
from proxy.api.ollama.requests import Embedding
from proxy.body import offload
from proxy.config.engine_command import Kind
from proxy.errors import Failure, bad_request
from proxy.relay.messages import Collector
from proxy.relay.usage import tokens_in
from proxy.web.context import Context, json_response

_MOST_TRIES = 8
_ENDS = 4096


class _Item(msgspec.Struct):
    embedding: msgspec.Raw
    index: int = 0


class _Answer(msgspec.Struct):
    data: list[_Item]


async def embed(context: Context) -> web.Response:
    asked = await read(context, Embedding)
    inputs = (
        [asked.input] * bool(asked.input) if isinstance(asked.input, str) else asked.input or []
    )
    if (asked.dimensions or 0) < 0:
        raise bad_request("dimensions cannot be negative", "dimensions")
    embedder = _Embedder(context, asked)
    vectors = await embedder.vectors(inputs)
    counts = {**embedder.exchange.durations(), "prompt_eval_count": embedder.tokens}
    return json_response({"model": asked.wanted, "embeddings": vectors, **counts})


async def embed_one(context: Context) -> web.Response:
    """Its vector is as the engine gives it, and llama.cpp is asked not to scale that."""
    asked = await read(context, Embedding)
    vectors = await _Embedder(context, asked, scales=False).vectors(
        [asked.prompt] if asked.prompt else []
    )
    return json_response({"embedding": vectors[0] if vectors else []})


class _Embedder:
    def __init__(self, context: Context, asked: Embedding, *, scales: bool = True) -> None:
        self.exchange, self.tokens = Exchange(context, asked), 0
        self._asked, self._scales = asked, scales

    async def vectors(self, inputs: Sequence[str]) -> list[msgspec.Raw]:
        if not inputs:
            await (self.exchange.unload() if self.exchange.ttl == 0 else self.exchange.load())
            return []
        return await self._cut_to_fit(inputs, _MOST_TRIES)

    async def _cut_to_fit(self, inputs: Sequence[str], tries: int) -> list[msgspec.Raw]:
        """A list is halved until the input that is too long stands alone, and only that is cut."""
        try:
            return await self._ask(inputs)
        except TooLong as refusal:
            if self._asked.truncate is False or not tries:
                raise
            shorter = inputs[0][: int(len(inputs[0]) * refusal.share)]
        if half := len(inputs) // 2:
            return [
                *await self._cut_to_fit(inputs[:half], tries),
                *await self._cut_to_fit(inputs[half:], tries),
            ]
        return await self._cut_to_fit([shorter], tries - 1)

    async def _ask(self, inputs: Sequence[str]) -> list[msgspec.Raw]:
        fields, answer, spec = (
            {"model": self.exchange.name, "input": inputs},
            Collector(),
            self.exchange.spec,
        )
        is_llama_cpp = spec and spec.command.kind is Kind.LLAMA_CPP
        unscaled = {"embd_normalize": -1} if is_llama_cpp and not self._scales else {}
        request = await self.exchange.send(
            "/v1/embeddings", msgspec.json.encode(fields | unscaled), answer
        )
        raise_for_refusal(answer)
        self.tokens += tokens_in(bytes(answer.body[:_ENDS]), bytes(answer.body[-_ENDS:])).prompt
        size = (self._asked.dimensions or None) if self._scales else None
        vectors = await offload.run_on_vectors(
            _vectors, bytes(answer.body), size, scales=self._scales
        )
        if len(vectors) != len(inputs):
            message = f'"{request.model}" did not answer with a vector for each input'
            raise Failure(502, "engine_error", message)
        return list(map(msgspec.Raw, vectors))


def _vectors(answer: bytes, size: int | None, *, scales: bool) -> list[bytes]:
    """Each as JSON. None at all if the answer is not as OpenAI's."""
    try:
        items = sorted(msgspec.json.decode(answer, type=_Answer).data, key=lambda item: item.index)
        # One at a time, as a parser holds the interpreter's lock for as long as it runs.
        vectors = (msgspec.json.decode(item.embedding, type=list[float])[:size] for item in items)
        return [msgspec.json.encode(_of_unit_length(v) if scales else v) for v in vectors]
    except ValueError:
        return []


def _of_unit_length(vector: list[float]) -> list[float]:
    length = math.hypot(*vector) or 1
    return [number / length for number in vector]
