"""Getting a conversation through to an engine that cannot take it as it is.

A request first goes as its client sent it. If the engine lacks the route, or its template refuses
the order of the messages, that answer is held back and the request goes again, changed. What then
works is remembered in the target's `quirks`, so that later requests are changed at once. All this
happens while the request holds its engine, so it keeps its turn and causes no second swap.
"""

import logging
from collections.abc import Awaitable, Callable, Iterator

import msgspec
from msgspec.structs import replace

from proxy.backends.llama_cpp import SERVER_HEADER
from proxy.config.model_schema import Translate
from proxy.core.numbers import positive_count
from proxy.engines.prompts import likely_tokens
from proxy.engines.relay.messages import Collector, Outbound, RelayError, ResponseHead, Sink
from proxy.gateway.body import JsonBody
from proxy.gateway.body.body import envelope_of
from proxy.gateway.dialects import order, probes
from proxy.gateway.dialects.chat import Json, fields_in
from proxy.gateway.dialects.deltas import LONGEST_ANSWER, EngineError
from proxy.gateway.dialects.refusals import Refusal
from proxy.gateway.dialects.rewriting import Quirks, Rewrite, rewrite
from proxy.gateway.dialects.routes import MESSAGES, ROUTES, Route
from proxy.gateway.request import Request
from proxy.gateway.targets.lessons import Lessons
from proxy.gateway.targets.translated_sink import TranslatedSink, send_json
from proxy.machine import offload

log = logging.getLogger("swapyard")

Send = Callable[[Outbound], Awaitable[None]]
"""This sends one message to the engine, and writes the answer to the `Translator`."""

_ALWAYS = Quirks(
    frozenset(route.path for route in ROUTES.values() if route.dialect), order.SAFE_FOR_ALL
)
_AS_IT_IS = Rewrite()
_TEMPLATE_PATH = "/apply-template"
_NOT_ABOUT_THE_TEMPLATE = (401, 403, 408, 429, 502, 503, 504)


class _WouldLoseSomething(RelayError):
    """The head of its answer shows the engine to be one that may overlook some of the request."""


class _NotShown(Exception):
    """The engine has turned a probe away before its template saw it."""


class Translator:
    """Relays one request that holds a conversation, and is the sink for the engine's answers."""

    write: Callable[[bytes], bool]
    """`start` sets this to the chosen sink's own method, so that a chunk costs no further call."""

    def __init__(self, request: Request, route: Route, lessons: Lessons) -> None:
        self._request = request
        self._route = route
        self.lessons = lessons
        self._rewrite = _AS_IT_IS
        self._suspected: Quirks | None = None
        """Refusals point to these quirks, which count as known once the changed request works."""
        self._held_back: Collector | None = None
        self._translated: TranslatedSink | None = None
        self._may_step_in = True
        self._is_probing = False
        self._wants_a_probe = False

    @classmethod
    def for_request(cls, request: Request, lessons: Lessons) -> "Translator | None":
        """Make a translator, unless the request holds no conversation or is to pass unread."""
        route = ROUTES.get(request.path.partition("?")[0])
        if route and isinstance(request.body, JsonBody):
            return cls(request, route, lessons)
        return None

    async def relay(self, outbound: Outbound, mode: Translate, send: Send) -> None:
        """Send a request until the client has its answer. Raises `RelayError` or `Failure`."""
        self._may_step_in = mode != "never"
        if not self._may_step_in:
            return await send(outbound)
        if not self.lessons.has_seen_its_template:
            self._wants_a_probe = probes.may_lose_something(outbound.body)
        quirks = await self._prepare(outbound, _ALWAYS if mode == "always" else Quirks(), send)
        while True:
            try:
                refusal = await self._attempt(outbound, quirks, send)
            except _WouldLoseSomething:
                quirks = await self._prepare(outbound, quirks, send)
                continue
            if refusal is None:
                return None
            suspected = await self._prepare_another_way(outbound, quirks, refusal)
            if suspected is None:
                return await self._pass_on(refusal)
            quirks |= suspected

    async def _prepare(self, outbound: Outbound, quirks: Quirks, send: Send) -> Quirks:
        """Rewrite the request for `quirks` and for all that has been learnt, and give their sum."""
        if self._wants_a_probe and self.lessons.quirks.knows_only_basics:
            quirks |= await self._look_at_the_template(outbound, send)
        quirks |= self.lessons.quirks
        if self._route.dialect or quirks.rules:
            self._rewrite = await self._rewritten(outbound, quirks)
        return quirks

    async def _attempt(self, outbound: Outbound, quirks: Quirks, send: Send) -> Refusal | None:
        """Send the request as it is now rewritten, and answer the client unless it is refused."""
        self._held_back = None
        self._note_changes()
        is_counted_here = self._route.only_counts and self._rewrite.asked is not None
        if is_counted_here and self._route.chat_path in quirks.missing_paths:
            await self._send_estimate()
            return None
        try:
            await send(self._message(outbound))
            if self._translated:
                await self._translated.finish()
        except EngineError as error:
            refusal = Refusal(500, str(error).encode())
            if refusal.overflow or refusal.can_never_work:
                log.warning("a request to %s failed: %s", self._request.model, refusal.cause)
                raise refusal.failure(for_anthropic=self._route.dialect is MESSAGES) from None
            raise
        answer: Collector | None = self._held_back
        if answer is None:
            return None
        if answer.head.status >= 400:
            return Refusal(answer.head.status, bytes(answer.body))
        return await self._send_count_in(answer)

    # The sink for the engine's answer

    def start(self, head: ResponseHead) -> None:
        """Choose where an answer goes: to the client, into a translation, or aside."""
        client = self._request.response
        route = self._route
        asked = self._rewrite.asked
        sink: Sink = client
        self._translated = None
        if head.server == SERVER_HEADER and not self._is_probing:
            self.lessons.see_server(head.server)  # Of a peer, only an answer can tell that.
            if self._wants_a_probe or not self._rewrite.is_basic:
                raise _WouldLoseSomething
        is_for_us = self._is_probing or head.status >= 400 or (asked and route.only_counts)
        if self._may_step_in and is_for_us:
            self._held_back = Collector(LONGEST_ANSWER)
            sink = self._held_back
        elif head.status == 200:
            self._confirm_suspicions()
            if asked and route.dialect:
                model = self._request.name or self._request.model
                streams = self._request.body.streams
                sink = TranslatedSink(client, route.dialect, asked, model, streams=streams)
                self._translated = sink
        sink.start(head)
        self.write = sink.write

    async def drain(self) -> None:
        await self._request.response.drain()

    # Learning

    async def _look_at_the_template(self, outbound: Outbound, send: Send) -> Quirks:
        """Learn the rules that the template enforces without a word.

        If the engine will not show them just now, it gives the rules that this request must keep.
        """
        model, _ = await offload.run(envelope_of, outbound.body)

        async def render(fields: Json) -> str | None:
            body = msgspec.json.encode({"model": model, **fields})
            await send(_for_chat(outbound, _TEMPLATE_PATH, body))
            assert self._held_back is not None
            if self._held_back.head.status in _NOT_ABOUT_THE_TEMPLATE:
                raise _NotShown
            prompt = _field_in(self._held_back, "prompt")
            return prompt if isinstance(prompt, str) else None

        self._is_probing = True
        try:
            self.lessons.see_template(await probes.examine(render))
            precautions = Quirks()
        except _NotShown:
            precautions = Quirks(rules=order.SAFE_FOR_ALL)
        finally:
            self._is_probing = False
        self._wants_a_probe = False
        return precautions

    async def _prepare_another_way(
        self, outbound: Outbound, quirks: Quirks, refusal: Refusal
    ) -> Quirks | None:
        """Find a quirk that would explain a refusal and change the request, and rewrite that."""
        quirks |= self.lessons.quirks
        for quirk in self._quirks_suggested_by(refusal):
            changed = await self._rewritten(outbound, quirks | quirk, was_refused=True)
            if quirk.missing_paths or changed.body != self._rewrite.body:
                self._rewrite = changed
                self._suspected = quirk | (self._suspected or quirk)
                return quirk
        return None

    def _quirks_suggested_by(self, refusal: Refusal) -> Iterator[Quirks]:
        route = self._route
        for rule in order.rules_suggested_by(refusal.complaint):
            yield Quirks(rules=frozenset([rule]))
        if refusal.lacks_the_route and route.dialect:
            if self._rewrite.asked is None:
                yield Quirks(missing_paths=frozenset([route.path]))
            elif route.only_counts:
                yield Quirks(missing_paths=frozenset([route.chat_path]))

    def _confirm_suspicions(self) -> None:
        if self._suspected:
            self.lessons.learn(self._suspected)

    # The request

    async def _rewritten(
        self, outbound: Outbound, quirks: Quirks, *, was_refused: bool = False
    ) -> Rewrite:
        return await offload.run_on_values(
            rewrite, outbound.body, self._route, quirks, outbound.edits, was_refused=was_refused
        )

    def _message(self, outbound: Outbound) -> Outbound:
        """Give the message for the engine, as the request is now rewritten."""
        if self._rewrite.body is None:
            return outbound
        if self._rewrite.asked is None:
            return replace(outbound, body=self._rewrite.body)
        return _for_chat(outbound, self._route.chat_path, self._rewrite.body)

    def _note_changes(self) -> None:
        """Say in the activity what is changed, and in the log what is left out."""
        if self._rewrite.body is None:
            return
        changes = [rule.value for rule in self._rewrite.broken_rules]
        if self._rewrite.asked and self._route.dialect:
            changes.insert(0, f"{self._route.dialect.name} as chat")
        for name in self._rewrite.left_out:
            changes.append(f"{name} left out")
            self.lessons.say_once(f"{name!r} is left out, as only its vendor's cloud could use it")
        self._request.changes = ", ".join(changes)

    # Answers that were held back

    async def _pass_on(self, refusal: Refusal) -> None:
        """Give the client an engine's error, in other words only if the client needs those."""
        assert self._held_back is not None
        client = self._request.response
        if self._rewrite.asked or refusal.overflow or refusal.can_never_work:
            status, body = refusal.reworded(for_anthropic=self._route.dialect is MESSAGES)
            await send_json(client, replace(self._held_back.head, status=status), body)
        else:
            await self._held_back.replay(client)

    async def _send_count_in(self, answer: Collector) -> Refusal | None:
        """Pass on the engine's count of a chat's tokens. An answer without one is no such route."""
        count = positive_count(_field_in(answer, "input_tokens"))
        if count is None:
            return Refusal(404, b"")
        await self._send_count(count)
        return None

    async def _send_estimate(self) -> None:
        """Estimate a count of tokens. To have the engine read the prompt would cost its cache."""
        assert self._rewrite.body is not None
        count = await offload.run(likely_tokens, self._rewrite.body)
        self._request.changes += ", count estimated"
        await self._send_count(count)

    async def _send_count(self, count: int) -> None:
        assert self._route.dialect is not None
        self._confirm_suspicions()
        body = msgspec.json.encode({"input_tokens": count, **self._route.dialect.count_fields})
        await send_json(self._request.response, ResponseHead(200, []), body)


def _field_in(answer: Collector, name: str) -> object:
    """Read one field of an engine's JSON answer, or give None if there is no such field."""
    try:
        return fields_in(bytes(answer.body)).get(name)
    except (ValueError, RecursionError):
        return None


def _for_chat(outbound: Outbound, path: str, body: bytes) -> Outbound:
    """Address a translated request, without the headers and the query of Anthropic's API."""
    given = {name.lower(): value for name, value in outbound.headers}
    headers = [pair for pair in outbound.headers if not pair[0].lower().startswith(b"anthropic-")]
    if b"x-api-key" in given and b"authorization" not in given:
        headers.append((b"Authorization", b"Bearer " + given[b"x-api-key"]))
    pairs = outbound.target.partition("?")[2].split("&")
    if query := "&".join(pair for pair in pairs if pair != "beta=true"):
        path += f"?{query}"
    return replace(outbound, target=path, headers=headers, body=body)
