"""One try at one line, and what its outcome means. A line fails only by its own fault.

An error does not say whose fault it is. Where that is in doubt, a tiny control request tells: if
it fails too, the target is away.
"""

import time
from dataclasses import dataclass, field
from sqlite3 import Row

import msgspec

from proxy.batches import formats
from proxy.batches.service import BatchService
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import Collector
from proxy.gateway.body import JsonBody
from proxy.gateway.request import Request
from proxy.router import Kind
from proxy.store.lines import Result

FIRST_RETRY = 1.0
_LONGEST_PAUSE = 5.0
_WORTH_A_RETRY = (408, 429, 500, 502, 503, 504)
_FROM_A_CHANGED_PEER = (401, 403, 404)
_JSON = (b"Content-Type", b"application/json")
_CONTROLS: dict[str, dict[str, object]] = {
    "/v1/chat/completions": {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1},
    "/v1/completions": {"prompt": "Hi", "max_tokens": 1},
    "/v1/responses": {"input": "Hi", "max_output_tokens": 16},
    "/v1/embeddings": {"input": "Hi"},
}


@dataclass
class Evidence:
    """What one model's lines have shown lately."""

    last_failed: tuple[int, int] | None = None
    """The line that did so, unless something has been answered since."""
    failed_its_control: bool = False
    excused: set[tuple[int, int]] = field(default_factory=set)
    """Lines after which the control failed. They may be what made it."""


class Attempt:
    def __init__(self, service: BatchService, job: Row, line: Row, evidence: Evidence) -> None:
        self.line = line
        self.away: Failure | None = None
        """Why its model should be left alone for a while."""
        self._service = service
        self._job = job
        self._evidence = evidence
        self._id = line["job"], line["number"]
        self._began = time.time()
        self._found_it_well = False
        target = service.gateway.targets.get(line["model"])
        self._is_for_a_peer = target is not None and target.serves_other_models
        self.request = self._new_request()

    @property
    def pause(self) -> float:
        return min((self.away and self.away.retry_after) or FIRST_RETRY, _LONGEST_PAUSE)

    async def run(self) -> Result:
        try:
            if self._evidence.failed_its_control or self._id in self._evidence.excused:
                await self._send_control()
                self._found_it_well = True
            return await self._run()
        except Failure as failure:
            if failure.blame is not Blame.AWAY:
                return formats.failed(self.line, failure.code, failure.message)
            self.away = failure
            # It goes to the back, and keeps the time of its first try.
            return self.unchanged()._replace(not_before=self.line["not_before"] or self._began)

    def unchanged(self) -> Result:
        line = self.line
        return Result(line["job"], line["number"], "pending", attempts=line["attempts"])

    async def _run(self) -> Result:
        self._evidence.excused.discard(self._id)
        try:
            answer = await self._send(self.request, self.line["body"])
        except Failure as failure:
            if failure.blame is not Blame.REQUEST:
                raise
            # A first try runs beside other lines, and any of them may have killed the engine.
            retry = self._retry(failure.status, least=2)
            if self._is_for_a_peer and self._may_be_the_targets(failure.status):
                await self._settle_blame(is_final=not retry)
            return retry or formats.failed(self.line, failure.code, failure.message)
        status = answer.head.status
        retry = self._retry(status, least=1 + self._found_it_well)
        if not self._may_be_the_targets(status):
            self._evidence.last_failed = None
        elif status == 429 or any(
            name.lower() == b"retry-after" for name, _ in answer.head.headers
        ):
            raise self._is_away(answer)
        else:
            await self._settle_blame(is_final=not retry)
        return retry or formats.answered(self.line, answer, self.request.response.tokens())

    async def _settle_blame(self, *, is_final: bool) -> None:
        """Raises if the target is away. One line's failure can wait for its last attempt."""
        evidence = self._evidence
        others_fail, evidence.last_failed = evidence.last_failed not in (None, self._id), self._id
        if (is_final or others_fail) and not self._found_it_well:
            try:
                await self._send_control()
            except Failure:
                evidence.excused.add(self._id)
                raise

    async def _send_control(self) -> None:
        """Raises unless it is answered. Even a 400 shows that the target is at work."""
        body = {"model": self.line["name"], **_CONTROLS[self._job["endpoint"]]}
        try:
            answer = await self._send(self._new_request(), msgspec.json.encode(body))
            if self._may_be_the_targets(answer.head.status):
                raise self._is_away(answer)
        except Failure as failure:
            self._evidence.failed_its_control = True
            if failure.blame is Blame.REQUEST and failure.status in _WORTH_A_RETRY:
                failure.blame = Blame.AWAY
            raise
        self._evidence.failed_its_control, self._evidence.last_failed = False, None

    def _new_request(self) -> Request:
        route, client = self._job["endpoint"], f"(batch {self._job['id']})"
        return Request(Kind.BACKGROUND, self.line["name"], route, "POST", route, client=client)

    async def _send(self, request: Request, body: bytes) -> Collector:
        line, gateway, answer = self.line, self._service.gateway, Collector()
        key = request.key = await self._service.key_of(self._job)
        # As the key's owner would send it, for engines that check the same key.
        request.headers = (
            [_JSON, (b"Authorization", f"Bearer {key.key}".encode())] if key else [_JSON]
        )
        request.body, request.response.sink = await JsonBody.read(body), answer
        await gateway.forward(request, gateway.names.as_before(line["name"], line["model"], key))
        return answer

    def _may_be_the_targets(self, status: int) -> bool:
        return status in _WORTH_A_RETRY or (self._is_for_a_peer and status in _FROM_A_CHANGED_PEER)

    def _is_away(self, answer: Collector) -> Failure:
        status, text = answer.head.status, answer.body[:200].decode(errors="replace")
        message = f'"{self.line["model"]}" answers {status}: {text}'
        return Failure(status, "engine_error", message, Blame.AWAY)

    def _retry(self, status: int, least: int) -> Result | None:
        attempts = self.line["attempts"] + 1
        most = max(self._service.gateway.config.settings.batches.max_attempts, least)
        if status not in _WORTH_A_RETRY or attempts >= most:
            return None
        delay = min(FIRST_RETRY * 2 ** (attempts - 1), 60)
        return self.unchanged()._replace(attempts=attempts, not_before=time.time() + delay)
