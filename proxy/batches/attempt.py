"""One try at one line, and what its outcome means. A line fails only by its own fault."""

import time
from sqlite3 import Row

from proxy.batches import formats
from proxy.batches.service import BatchService
from proxy.body import JsonBody
from proxy.errors import Blame, Failure
from proxy.relay.messages import Collector
from proxy.router import Kind, Request
from proxy.store.lines import Result

FIRST_RETRY = 1.0
_LONGEST_PAUSE = 5.0
_WORTH_A_RETRY = (408, 429, 500, 502, 503, 504)
_JSON = (b"Content-Type", b"application/json")


class Attempt:
    def __init__(self, service: BatchService, job: Row, line: Row, last_success: float) -> None:
        """`last_success` is when its model last answered a line, in Unix time."""
        self.line = line
        self.away: Failure | None = None
        """Why its model should be left alone for a while."""
        self._service = service
        self._job = job
        self._last_success = last_success
        self._began = time.time()
        self._found_it_well = False
        self._answer = Collector()
        route, client = job["endpoint"], f"(batch {job['id']})"
        self.request = Request(Kind.BACKGROUND, line["name"], route, "POST", route, client=client)
        self.request.response.sink = self._answer

    @property
    def pause(self) -> float:
        return min((self.away and self.away.retry_after) or FIRST_RETRY, _LONGEST_PAUSE)

    async def run(self) -> Result:
        try:
            await self._wait_out_sickness()
            await self._send()
            await self._raise_if_away()
        except Failure as failure:
            if failure.blame is Blame.AWAY:
                self.away = failure
                # It goes to the back, and keeps the time of its first try.
                return self.unchanged()._replace(not_before=self.line["not_before"] or self._began)
            # A first try runs beside other lines, and any of them may have killed the engine.
            retry = self._retry(failure.status, least=2) if failure.blame is Blame.REQUEST else None
            return retry or formats.failed(self.line, failure.code, failure.message)
        retry = self._retry(self._answer.head.status)
        return retry or formats.answered(self.line, self._answer, self.request.response.tokens())

    def unchanged(self) -> Result:
        line = self.line
        return Result(line["job"], line["number"], "pending", attempts=line["attempts"])

    async def _wait_out_sickness(self) -> None:
        """For a line that has failed before. If the target falls ill again, the line did that."""
        target = self._service.gateway.targets.get(self.line["model"])
        if self.line["not_before"] and target and not target.serves_other_models:
            if target.ready_instances and not await target.is_healthy():
                raise Failure(
                    503, "engine_error", f'"{target.id}" fails its health check', Blame.AWAY
                )
            self._found_it_well = True

    async def _send(self) -> None:
        request, line, gateway = self.request, self.line, self._service.gateway
        key = request.key = await self._service.key_of(self._job)
        # As the key's owner would send it, for engines that check the same key.
        request.headers = (
            [_JSON, (b"Authorization", f"Bearer {key.key}".encode())] if key else [_JSON]
        )
        request.body = await JsonBody.read(line["body"])
        await gateway.forward(request, gateway.names.as_before(line["name"], line["model"], key))

    async def _raise_if_away(self) -> None:
        """An error from a target that is failing everyone says nothing about the line."""
        head, target = self._answer.head, self._service.gateway.targets.get(self.request.model)
        if head.status not in _WORTH_A_RETRY or not target:
            return
        asks_to_wait = head.status == 429 or any(
            n.lower() == b"retry-after" for n, _ in head.headers
        )
        # A peer can be healthy while one of its models is not, so there other lines must tell.
        others_pass = self.line["attempts"] or self._last_success > (
            self.line["not_before"] or self._began
        )
        is_in_doubt = target.serves_other_models and head.status > 500 and not others_pass
        if asks_to_wait or is_in_doubt or not (self._found_it_well or await target.is_healthy()):
            text = self._answer.body[:200].decode(errors="replace")
            message = f'"{target.id}" answers {head.status}: {text}'
            raise Failure(head.status, "engine_error", message, Blame.AWAY)

    def _retry(self, status: int, least: int = 1) -> Result | None:
        attempts = self.line["attempts"] + 1
        most = max(self._service.gateway.config.settings.batches.max_attempts, least)
        if status not in _WORTH_A_RETRY or attempts >= most:
            return None
        delay = min(FIRST_RETRY * 2 ** (attempts - 1), 60)
        return self.unchanged()._replace(attempts=attempts, not_before=time.time() + delay)
