"""A job's input, checked and stored before any of it runs."""

import asyncio
import itertools
import json
from sqlite3 import Row

from proxy.batches.input_file import BadLine, Fault, LineSplitter, parse_line
from proxy.batches.service import BatchService
from proxy.core.errors import Failure
from proxy.gateway.body import JsonBody
from proxy.gateway.names import likely_target
from proxy.gateway.selectors import Choice
from proxy.store import files, jobs, lines
from proxy.store.database import StoreFull
from proxy.store.lines import NewLine

MOST_FAULTS = 100


class Validator:
    def __init__(self, service: BatchService, job: Row) -> None:
        self._service = service
        self._job = job
        self._splitter = LineSplitter()
        self._faults: list[Fault] = []
        self._models: dict[str, str | Failure] = {}
        self._profile = service.gateway.names.profile

    async def run(self) -> bool:
        """Whether the job may run."""
        store, job, count = self._service.store, self._job, 0
        for number in itertools.count():
            data = await store.read(files.chunk, job["input_file_id"], number)
            parsed, readable = await asyncio.to_thread(self._parse, data)
            count += len(parsed)
            resolved = [await self._with_model(line) for line in parsed]
            try:
                repeats = await store.grow(lines.add, job["seq"], resolved)
            except StoreFull as error:
                self._faults = [
                    Fault(None, "store_full", f"a job keeps a copy of its file, and {error}")
                ]
                break
            if repeats is None:
                return False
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
        return not self._faults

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

    async def _with_model(self, line: NewLine) -> NewLine:
        if len(self._faults) >= MOST_FAULTS and line.name not in self._models:
            return line  # The job has failed, and each suggestion takes time.
        model = self._models.get(line.name) or await self._resolve(line)
        if isinstance(model, Failure):
            self._faults.append(Fault(line.number, model.code, model.message, "body.model"))
            return line
        name = self._service.gateway.names.pinned(line.name, self._profile)
        return line._replace(name=name, model=model)

    async def _resolve(self, line: NewLine) -> str | Failure:
        names, depends_on_the_line = self._service.gateway.names, False
        model: str | Failure
        try:
            key = await self._service.key_of(self._job)
            name = names.pinned(line.name, self._profile)
            meaning = names.meaning(name, key)
            depends_on_the_line = isinstance(meaning, Choice) and meaning.by_tokens
            size = await JsonBody(line.body).tokens() if depends_on_the_line else None
            model = likely_target(meaning, name, key, size).id
        except Failure as failure:
            model = failure
        if not depends_on_the_line:
            self._models[line.name] = model
        return model
