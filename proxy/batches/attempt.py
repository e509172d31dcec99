"""One try at one line, and what its outcome means."""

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
_WORTH_A_RETRY = (408, 429, 500, 502, 503, 504)


class Attempt:
    def __init__(self, service: BatchService, job: Row, line: Row) -> None:
        self.line = line
        self.pause = 0.0
        """For how long its model should be left alone."""
        self._service = service
        self._owner = job["owner"]
        self._answer = Collector()
        name, route = line["name"], job["endpoint"]
        message = (
            "POST",
            route,
            [(b"Content-Type", b"application/json")],
            JsonBody(line["body"], name),
        )
        self.request = Request(
            Kind.BACKGROUND, name, route, *message, client=f"(batch {job['id']})"
        )
        self.request.response.sink = self._answer

    async def run(self) -> Result:
        request = self.request
        try:
            if key := self._service.key_of(self._owner):
                # As the key's owner would send it, for engines that check the same key.
                request.key = key
                request.headers = [
                    *request.headers,
                    (b"Authorization", f"Bearer {key.key}".encode()),
                ]
            await self._service.gateway.forward(request)
        except Failure as failure:
            if failure.blame is Blame.AWAY:
                self.pause = failure.retry_after or FIRST_RETRY
                return self.unchanged()
            retry = self._retry(failure.status) if failure.blame is Blame.REQUEST else None
            return retry or formats.failed(self.line, failure.code, failure.message)
        retry = self._retry(self._answer.head.status)
        return retry or formats.answered(self.line, self._answer, request.response.tokens())

    def unchanged(self) -> Result:
        line = self.line
        return Result(line["job"], line["number"], "pending", attempts=line["attempts"])

    def _retry(self, status: int) -> Result | None:
        attempts = self.line["attempts"] + 1
        most = self._service.gateway.config.settings.batches.max_attempts
        if status not in _WORTH_A_RETRY or attempts >= most:
            return None
        delay = min(FIRST_RETRY * 2 ** (attempts - 1), 60)
        return self.unchanged()._replace(attempts=attempts, not_before=time.time() + delay)
