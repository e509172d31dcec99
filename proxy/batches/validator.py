"""A job's input, checked and stored before any of it runs."""

import asyncio
import itertools
import json
from sqlite3 import Row

from proxy.batches.input_file import BadLine, Fault, LineSplitter, parse_line
from proxy.batches.service import BatchService
from proxy.errors import ApiError
from proxy.store import files, jobs, lines
from proxy.store.lines import NewLine

MOST_FAULTS = 100


class Validator:
    def __init__(self, service: BatchService, job: Row) -> None:
        self._service = service
        self._job = job
        self._splitter = LineSplitter()
        self._faults: list[Fault] = []
        self._models: dict[str, str | ApiError] = {}

    async def run(self) -> None:
        store, job, count = self._service.store, self._job, 0
        for number in itertools.count():
            data = await store.read(files.chunk, job["input_file_id"], number)
            parsed, readable = await asyncio.to_thread(self._parse, data)
            count += len(parsed)
            repeats = await store.write(lines.add, job["seq"], list(map(self._with_model, parsed)))
            if repeats is None:
                return
            for line, first in repeats.items():
                message = f"this custom_id is also on line {first}"
                self._faults.append(Fault(line, "duplicate_custom_id", message, "custom_id"))
            if not (data and readable) or len(self._faults) >= MOST_FAULTS:
                break
        if not count and not self._faults:
            self._faults.append(Fault(None, "empty_file", "the file holds no request"))
        if self._faults:
            first_faults = [fault._asdict() for fault in sorted(self._faults)[:MOST_FAULTS]]
            await store.write(jobs.reject, job["seq"], json.dumps(first_faults))
        else:
            await store.write(jobs.move, job["seq"], "in_progress")

    def _parse(self, data: bytes) -> tuple[list[NewLine], bool]:
        parsed = []
        try:
            numbered = self._splitter.feed(data)
        except BadLine as bad:
            self._faults.append(bad.fault)
            return [], False
        for number, text in numbered:
            try:
                parsed.append(parse_line(self._job["id"], self._job["endpoint"], number, text))
            except BadLine as bad:
                self._faults.append(bad.fault)
        return parsed, True

    def _with_model(self, line: NewLine) -> NewLine:
        if len(self._faults) >= MOST_FAULTS and line.name not in self._models:
            return line  # The job has failed, and each suggestion takes time.
        model = self._models.get(line.name) or self._resolve(line)
        if isinstance(model, ApiError):
            self._faults.append(Fault(line.number, model.code, model.message, "body.model"))
            return line
        return line._replace(model=model)

    def _resolve(self, line: NewLine) -> str | ApiError:
        names = self._service.gateway.names
        model: str | ApiError
        try:
            model = names.resolve(
                line.name, line.body, self._service.key_of(self._job["owner"])
            ).model
            selector = names.selector(line.name)
            if selector and selector.strategy == "fit":
                return model  # It depends on the line.
        except ApiError as error:
            model = error
        self._models[line.name] = model
        return model
