"""One try at one line, and what its outcome means."""

import time
from sqlite3 import Row

from proxy.batches import formats
from proxy.batches.service import BatchService
from proxy.errors import ApiError
from proxy.gateway.call import Call, NamedIn
from proxy.gateway.trace import Trace
from proxy.relay.messages import Collector, Outbound
from proxy.store.lines import Result
from schedulers import RefusalKind

FIRST_RETRY = 1.0
_TRANSIENT = (408, 429, 500, 502, 503, 504)
_HOPELESS_BACKOFF = 8.0
"""Reached after three failed starts. From then on a model's lines fail rather than wait."""
_NOT_THE_LINES_FAULT = {kind.value for kind in RefusalKind} - {RefusalKind.UNKNOWN_MODEL.value}


class Attempt:
    def __init__(self, service: BatchService, job: Row, line: Row) -> None:
        self.line = line
        self.pause = 0.0
        """For how long its model should be left alone."""
        self._service = service
        self._owner = job["owner"]
        self._answer = Collector()
        headers = [(b"Content-Type", b"application/json")]
        request = Outbound("POST", job["endpoint"], headers, line["body"])
        call = Call(job["endpoint"], line["name"], NamedIn.JSON, request, time.monotonic())
        call.client, call.background = f"(batch {job['id']})", True
        self.trace = Trace(call, self._answer)

    async def run(self) -> Result:
        call = self.trace.call
        try:
            if key := self._service.key_of(self._owner):
                # As the key's owner would send it, for engines that check the same key.
                call.key = key
                call.request.headers = [
                    *call.request.headers,
                    (b"Authorization", f"Bearer {key.key}".encode()),
                ]
            await self._service.gateway.forward(self.trace)
        except ApiError as error:
            return self._after_error(error)
        result = formats.answered(self.line, self._answer, self.trace.tokens())
        return self._retry() or result if self._answer.head.status in _TRANSIENT else result

    def unchanged(self) -> Result:
        line = self.line
        return Result(line["job"], line["number"], "pending", attempts=line["attempts"])

    def _after_error(self, error: ApiError) -> Result:
        final = formats.failed(self.line, error.code, error.message)
        if error.code not in _NOT_THE_LINES_FAULT:
            return (self._retry() if error.status in _TRANSIENT else None) or final
        backoff = self._service.router.board.backoff.get(self.trace.model)
        if backoff and backoff.delay >= _HOPELESS_BACKOFF:
            return final
        self.pause = error.retry_after or FIRST_RETRY
        return self.unchanged()

    def _retry(self) -> Result | None:
        attempts = self.line["attempts"] + 1
        if attempts >= self._service.router.config.settings.batches.max_attempts:
            return None
        delay = min(FIRST_RETRY * 2 ** (attempts - 1), 60)
        return self.unchanged()._replace(attempts=attempts, not_before=time.time() + delay)
