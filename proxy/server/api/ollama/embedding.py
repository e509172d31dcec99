"""POST /api/embed, and its older form /api/embeddings."""

import msgspec
from aiohttp import web

from proxy.core.errors import Failure
from proxy.engines.relay.messages import Collector
from proxy.engines.relay.usage import tokens_in
from proxy.machine import offload
from proxy.server.api.ollama import vectors
from proxy.server.api.ollama.exchange import Exchange, TooLong, raise_for_refusal
from proxy.server.http.bodies import read_body
from proxy.server.http.context import Context, json_response

_MOST_TRIES = 8
_USAGE_BYTES = 4096
"""The count of tokens is looked for in so many bytes at each end of the engine's response."""


async def embed(context: Context) -> web.Response:
    """Answer /api/embed, with a vector of unit length for each input."""
    embedder = await _embedder_for(context, is_old_form=False)
    embeddings = await embedder.embed()
    counts = {**embedder.exchange.durations(), "prompt_eval_count": embedder.tokens}
    return json_response({"model": embedder.fields.wanted, "embeddings": embeddings, **counts})


async def embed_one(context: Context) -> web.Response:
    """Answer /api/embeddings with the raw vector, which llama.cpp is asked not to scale."""
    embedder = await _embedder_for(context, is_old_form=True)
    embeddings = await embedder.embed()
    return json_response({"embedding": embeddings[0] if embeddings else []})


async def _embedder_for(context: Context, *, is_old_form: bool) -> "_Embedder":
    body = await read_body(context)
    summary = await offload.run_on_values(vectors.summary_of, body, is_old_form=is_old_form)
    return _Embedder(context, body, summary, is_old_form=is_old_form)


class _Embedder:
    """Gets the vectors for one request. As Ollama does, it cuts an input that is too long."""

    def __init__(
        self, context: Context, body: bytes, summary: vectors.Summary, *, is_old_form: bool
    ) -> None:
        self.fields = summary.named
        self.exchange = Exchange(context, summary.named)
        self.tokens = 0
        self._body = body
        self._summary = summary
        self._is_old_form = is_old_form

    async def embed(self) -> list[msgspec.Raw]:
        """Return each input's vector as JSON. A request with no input only loads or unloads."""
        exchange = self.exchange
        if not self._summary.inputs:
            await exchange.load_or_unload()
            return []
        body = await offload.run_on_values(
            vectors.body_for_engine,
            self._body,
            is_old_form=self._is_old_form,
            model=exchange.name,
            raw_fields=exchange.backend.raw_embedding_fields,
        )
        return await self._cut_to_fit(body, self._summary.inputs, _MOST_TRIES)

    async def _cut_to_fit(self, body: bytes, count: int, tries: int) -> list[msgspec.Raw]:
        """Embed the `count` inputs in `body`, and shorten any that is too long up to `tries` times.

        A list is halved until the input that is too long stands alone, and only that is cut.
        """
        try:
            return await self._request_vectors(body, count)
        except TooLong as refusal:
            if self.fields.truncate is False or not tries:
                raise
            share = refusal.share
        if count == 1:
            shorter = await offload.run(vectors.with_shorter_inputs, body, share=share)
            return await self._cut_to_fit(shorter, 1, tries - 1)
        embeddings = []
        for start, stop in (0, count // 2), (count // 2, count):
            half = await offload.run(vectors.with_some_inputs, body, which=slice(start, stop))
            embeddings += await self._cut_to_fit(half, stop - start, tries)
        return embeddings

    async def _request_vectors(self, body: bytes, count: int) -> list[msgspec.Raw]:
        """Send `body` to the engine once, and return its `count` vectors. Raises `TooLong`."""
        answer = Collector()
        request = await self.exchange.send("/v1/embeddings", body, answer)
        raise_for_refusal(answer)
        start = bytes(answer.body[:_USAGE_BYTES])
        end = bytes(answer.body[-_USAGE_BYTES:])
        self.tokens += tokens_in(start, end).prompt
        embeddings = await offload.run_on_vectors(
            vectors.from_response,
            bytes(answer.body),
            self._summary.dimensions,
            scales=not self._is_old_form,
        )
        if len(embeddings) != count:
            message = f'"{request.model}" did not answer with a vector for each input'
            raise Failure(502, "engine_error", message)
        return list(map(msgspec.Raw, embeddings))
