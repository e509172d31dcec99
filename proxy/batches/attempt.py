"""One try at one line, and what its outcome means. A line fails only by its own fault.

An error does not always say whose fault it is. Where that is in doubt, a tiny control request
tells: if it fails too, the target is away.
"""

import time
from dataclasses import dataclass, field
from sqlite3 import Row

import msgspec

from proxy.batches import formats
from proxy.batches.service import BatchService
from proxy.core.errors import Blame, Failure
from proxy.engines.relay.messages import Collector
from proxy.gateway.blame import blame_for
from proxy.gateway.body import JsonBody
from proxy.gateway.request import Request
from proxy.router import TicketKind
from proxy.store.lines import LineResult

FIRST_RETRY = 1.0
_LONGEST_PAUSE = 5.0
_LONGEST_RETRY_DELAY = 60
_WORTH_A_RETRY = (Blame.UNCLEAR, Blame.UNAVAILABLE)
_TARGET_IS_WELL = (None, Blame.REQUEST)
"""Even an answer that refuses a wrong request shows that the target is at work."""
_JSON_TYPE = (b"Content-Type", b"application/json")
_CONTROL_BODIES: dict[str, dict[str, object]] = {
    "/v1/chat/completions": {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1},
    "/v1/completions": {"prompt": "Hi", "max_tokens": 1},
    "/v1/responses": {"input": "Hi", "max_output_tokens": 16},
    "/v1/messages": {"messages": [{"role": "user", "content": "Hi"}], "max_tokens": 1},
    "/v1/embeddings": {"input": "Hi"},
}

LineKey = tuple[int, int]
"""A line is known by its job and its number."""


@dataclass
class Evidence:
    """What one model's lines have shown lately of that model's health."""

    last_failed: LineKey | None = None
    """This line failed last, and nothing has been answered since."""
    control_failed: bool = False
    may_be_dying: bool = False
    """A retry got no answer, and no control request has been answered since."""
    suspects: set[LineKey] = field(default_factory=set)
    """The control request failed after each of these lines, which may be what broke the target."""


class Attempt:
    """Sends one line through the gateway, and decides whether it is done, failed or to be rerun."""

    def __init__(self, service: BatchService, job: Row, line: Row, evidence: Evidence) -> None:
        self.line = line
        self.outage: Failure | None = None
        """If set, this says why the line's model should be left alone for a while."""
        self._service = service
        self._job = job
        self._evidence = evidence
        self._line_key: LineKey = line["job"], line["number"]
        self._began = time.time()
        self._target_was_well = False
        """A control request was answered just before this line was sent."""
        target = service.gateway.targets.get(line["model"])
        self._is_for_a_peer = target is not None and target.serves_other_models
        self.request = self._new_request()

    @property
    def pause(self) -> float:
        """The seconds for which the line's model should be left alone after an outage."""
        if self.outage and self.outage.retry_after:
            return min(self.outage.retry_after, _LONGEST_PAUSE)
        return min(FIRST_RETRY, _LONGEST_PAUSE)

    async def run(self) -> LineResult:
        """Try the line, and give its new state. If the target is away, `outage` says why."""
        evidence = self._evidence
        # A retry must not be spent on an engine that the line before it has just killed.
        is_at_risk = evidence.may_be_dying and self.line["attempts"] > 0
        try:
            if evidence.control_failed or is_at_risk or self._line_key in evidence.suspects:
                await self._send_control()
                self._target_was_well = True
            return await self._send_and_judge()
        except Failure as failure:
            if failure.blame is not Blame.AWAY:
                return formats.failed(self.line, failure.code, failure.message)
            self.outage = failure
            # The line goes to the back, and keeps the time of its first try.
            return self.unchanged()._replace(not_before=self.line["not_before"] or self._began)

    def unchanged(self) -> LineResult:
        """Give the result that puts the line back as pending, with this try not counted."""
        line = self.line
        return LineResult(line["job"], line["number"], "pending", attempts=line["attempts"])

    async def _send_and_judge(self) -> LineResult:
        """Send the line and give its new state. Raises `Failure` if the target is at fault."""
        self._evidence.suspects.discard(self._line_key)
        try:
            answer = await self._send(self.request, self.line["body"])
        except Failure as failure:
            if failure.blame in (Blame.AWAY, Blame.PERMANENT):
                raise
            return await self._judge_failure(failure)
        return await self._judge_answer(answer)

    async def _judge_failure(self, failure: Failure) -> LineResult:
        """Decide on a line that got no whole answer. Raises `Failure` if its peer is away."""
        if not self._is_for_a_peer and self.line["attempts"] > 0:
            self._evidence.may_be_dying = True
        # A first try runs beside other lines, and any of them may have killed the engine.
        retry = self._retry_for(failure.blame, least_attempts=2)
        if self._is_for_a_peer and failure.blame is not Blame.REQUEST:
            await self._check_target(is_last_attempt=not retry)
        return retry or formats.failed(self.line, failure.code, failure.message)

    async def _judge_answer(self, answer: Collector) -> LineResult:
        """Decide on a line that was answered. Raises `Failure` if its target is away."""
        blame = blame_for(answer.head, is_from_a_peer=self._is_for_a_peer)
        if blame is Blame.AWAY:
            raise self._outage_shown_by(answer)
        least_attempts = 2 if self._target_was_well else 1
        retry = self._retry_for(blame, least_attempts)
        if blame in _TARGET_IS_WELL:
            self._evidence.last_failed = None
        else:
            await self._check_target(is_last_attempt=not retry)
        if retry:
            return retry
        tokens = self.request.response.tokens()
        return formats.answered(self.line, answer, tokens, is_success=blame is None)

    async def _check_target(self, *, is_last_attempt: bool) -> None:
        """Note that the line failed, and raise `Failure` if a control request fails too.

        While no other line fails, the control request can wait for this line's last attempt.
        """
        evidence = self._evidence
        others_fail = evidence.last_failed not in (None, self._line_key)
        evidence.last_failed = self._line_key
        if (is_last_attempt or others_fail) and not self._target_was_well:
            try:
                await self._send_control()
            except Failure:
                evidence.suspects.add(self._line_key)
                raise

    async def _send_control(self) -> None:
        """Send a tiny request of our own, and raise `Failure` unless the target is at work."""
        body = {"model": self.line["name"], **_CONTROL_BODIES[self._job["endpoint"]]}
        try:
            answer = await self._send(self._new_request(), msgspec.json.encode(body))
            if blame_for(answer.head, is_from_a_peer=self._is_for_a_peer) not in _TARGET_IS_WELL:
                raise self._outage_shown_by(answer)
        except Failure as failure:
            self._evidence.control_failed = True
            if failure.blame is Blame.UNCLEAR:
                failure.blame = Blame.AWAY  # So harmless a request cannot be at fault.
            raise
        self._evidence.control_failed = False
        self._evidence.may_be_dying = False
        self._evidence.last_failed = None

    def _new_request(self) -> Request:
        route = self._job["endpoint"]
        client = f"(batch {self._job['id']})"
        return Request(
            TicketKind.BACKGROUND, self.line["name"], route, "POST", route, client=client
        )

    async def _send(self, request: Request, body: bytes) -> Collector:
        """Send a body to the line's model, under the job's key, and collect the whole answer."""
        key = await self._service.key_of(self._job)
        headers = [_JSON_TYPE]
        if key:
            # The key goes along as its owner would send it, for engines that check the same key.
            headers.append((b"Authorization", f"Bearer {key.key}".encode()))
        answer = Collector()
        request.key = key
        request.headers = headers
        request.body = await JsonBody.read(body)
        request.response.sink = answer
        gateway = self._service.gateway
        destination = gateway.names.find_again(self.line["name"], self.line["model"], key)
        await gateway.forward(request, destination)
        return answer

    def _outage_shown_by(self, answer: Collector) -> Failure:
        """Make the failure that says that the target is away, quoting its answer."""
        status = answer.head.status
        text = answer.body[:200].decode(errors="replace")
        message = f'"{self.line["model"]}" answers {status}: {text}'
        return Failure(status, "engine_error", message, Blame.AWAY)

    def _retry_for(self, blame: Blame | None, least_attempts: int) -> LineResult | None:
        """Give the result that schedules another try, or None if the line is not to have one."""
        attempts = self.line["attempts"] + 1
        max_attempts = self._service.gateway.config.settings.batches.max_attempts
        if blame not in _WORTH_A_RETRY or attempts >= max(max_attempts, least_attempts):
            return None
        delay = min(FIRST_RETRY * 2 ** (attempts - 1), _LONGEST_RETRY_DELAY)
        return self.unchanged()._replace(attempts=attempts, not_before=time.time() + delay)
