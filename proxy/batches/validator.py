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
from proxy.gateway.selectors import BoundSelector
from proxy.store import files, jobs, lines
from proxy.store.database import StoreFull
from proxy.store.lines import NewLine

MOST_FAULTS = 100


class Validator:
    """Reads one job's input file into the store, and then starts the job or rejects it."""

    def __init__(self, service: BatchService, job: Row) -> None:
        self._service = service
        self._job = job
        self._splitter = LineSplitter()
        self._faults: list[Fault] = []
        self._models_by_name: dict[str, str | Failure] = {}
        self._profile = service.gateway.names.profile

    async def run(self) -> bool:
        """Check and store every line, and return whether the job may run."""
        store = self._service.store
        job = self._job
        line_count = 0
        for chunk_number in itertools.count():
            data = await store.read(files.chunk, job["input_file_id"], chunk_number)
            parsed, is_readable = await asyncio.to_thread(self._parse, data)
            line_count += len(parsed)
            resolved = [await self._with_model(line) for line in parsed]
            try:
                duplicates = await store.grow(lines.add, job["seq"], resolved)
            except StoreFull as error:
                message = f"a job keeps a copy of its file, and {error}"
                self._faults = [Fault(None, "store_full", message)]
                break
            if duplicates is None:  # The job has been cancelled.
                return False
            for line, first in duplicates.items():
                message = f"this custom_id is also on line {first}"
                self._faults.append(Fault(line, "duplicate_custom_id", message, "custom_id"))
            if not data or not is_readable or len(self._faults) >= MOST_FAULTS:
                break
        if not line_count and not self._faults:
            self._faults.append(Fault(None, "empty_file", "the file holds no request"))
        if self._faults:
            first_faults = [fault._asdict() for fault in sorted(self._faults)[:MOST_FAULTS]]
            await store.write(jobs.reject, job["seq"], json.dumps(first_faults))
            return False
        await store.write(jobs.move, job["seq"], "in_progress")
        return True

    def _parse(self, data: bytes) -> tuple[list[NewLine], bool]:
        """Give a chunk's good lines, and whether the file can be read further. Faults are noted."""
        try:
            numbered = self._splitter.feed(data)
        except BadLine as bad:
            self._faults.append(bad.fault)
            return [], False
        parsed = []
        for number, text in numbered:
            try:
                parsed.append(parse_line(self._job["id"], self._job["endpoint"], number, text))
            except BadLine as bad:
                self._faults.append(bad.fault)
        return parsed, True

    async def _with_model(self, line: NewLine) -> NewLine:
        """Fill in the model that a line will run on, or note a fault if its name leads to none."""
        if len(self._faults) >= MOST_FAULTS and line.name not in self._models_by_name:
            return line  # The job has failed, and each suggestion of a name takes time.
        model = self._models_by_name.get(line.name) or await self._find_model(line)
        if isinstance(model, Failure):
            self._faults.append(Fault(line.number, model.code, model.message, "body.model"))
            return line
        name = self._service.gateway.names.pinned(line.name, self._profile)
        return line._replace(name=name, model=model)

    async def _find_model(self, line: NewLine) -> str | Failure:
        """Find the id of a line's target, and remember it unless it depends on the line's size."""
        names = self._service.gateway.names
        depends_on_size = False
        model: str | Failure
        try:
            key = await self._service.key_of(self._job)
            name = names.pinned(line.name, self._profile)
            destination = names.find_without_profile(name, key, asked=line.name)
            size = None
            if isinstance(destination, BoundSelector) and destination.by_tokens:
                depends_on_size = True
                size = await JsonBody(line.body).tokens()
            model = likely_target(destination, name, key, size).id
        except Failure as failure:
            model = failure
        if not depends_on_size:
            self._models_by_name[line.name] = model
        return model
