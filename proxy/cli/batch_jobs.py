"""One file's jobs on a server: the first and its retries, found again by their metadata."""

import os
import re
import tempfile
import time
from collections.abc import Container, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from proxy.cli.batch_input import prepare, requests_in, text_of
from proxy.cli.client import Client, Unreachable
from proxy.cli.terminal import say
from proxy.core import json_text
from proxy.machine.system import system

Job = dict[str, Any]
_Results = Iterator[tuple[str, bytes]]
"""The lines of a file of results, each after its custom id."""

_ENDED = ("completed", "failed", "expired", "cancelled")
_POLL_INTERVAL = 0.3
_TAG_KEY = "swapyard_run"
"""A job's tag is in its metadata, under this key.

A first job is tagged with the digest of its input, and a retry with the first job's id.
"""


class BatchRun:
    """Runs one file on a server, as a first job and any retries, and merges their results."""

    def __init__(
        self,
        client: Client,
        file: Path,
        models: Sequence[str],
        window: str,
        *,
        outlast_restarts: bool,
    ) -> None:
        self._client = client
        self._file = file
        self._models = models
        self._completion_window = window
        self._outlast_restarts = outlast_restarts
        self._jobs: list[Job] = []
        # This pass only checks the file, and finds its digest and its line numbers.
        with open(os.devnull, "wb") as nowhere:
            self._prepared = prepare(file, models, nowhere)
        if overruled := self._prepared.overruled:
            others = f" and of {len(overruled) - 1:,} more" if len(overruled) > 1 else ""
            warning = f'--model replaces the "model" of this line{others}'
            say(f"{file}:{overruled[0]}: warning: {warning}", err=True)

    def run(self, *, again: bool) -> None:
        """Attach to this file's earlier jobs, or else submit a new one, and wait for the end.

        With `again`, it submits a new job in any case.
        """
        jobs = [] if again else self._find_earlier_jobs()
        if not jobs:
            jobs = [self._submit(tag=self._prepared.digest)]
        self._jobs = [self._wait_for(job) for job in jobs]

    def retry_failed(self) -> None:
        """Run the lines that failed in the latest job as a further job, and wait for its end."""
        errors = self._results_in(self._jobs[-1]["error_file_id"])
        failed_ids = {custom_id for custom_id, _ in errors}
        if failed_ids:
            retry = self._submit(tag=self._jobs[0]["id"], only=failed_ids)
            self._jobs.append(self._wait_for(retry))

    def download(self, output: Path) -> tuple[int, int]:
        """Write all results to `output`, and return how many are done and how many failed."""
        partial = output.with_name(f".{output.name}.part")
        try:
            with partial.open("wb") as out:
                out.writelines(self._results_in_input_order())
            system.replace(partial, output)
        except OSError as error:
            raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
        finally:
            partial.unlink(missing_ok=True)
        failed = self._jobs[-1]["request_counts"]["failed"]
        return len(self._prepared.sources) - failed, failed

    def _find_earlier_jobs(self) -> list[Job]:
        """Find the latest job that had the same input, followed by its retries, oldest first."""
        newer_jobs: list[Job] = []
        last_id = ""
        while True:
            page = self._client.call("GET", "/v1/batches", params={"limit": 100, "after": last_id})
            for job in filter(_got_under_way, page["data"]):
                if _tag_of(job) == self._prepared.digest:
                    say(_attachment_notice(job), err=True)
                    retries = [newer for newer in newer_jobs if _tag_of(newer) == job["id"]]
                    return [job, *reversed(retries)]
                newer_jobs.append(job)
            if not page["has_more"]:
                return []
            last_id = page["last_id"]

    def _submit(self, tag: str, only: Container[str] | None = None) -> Job:
        """Upload the requests, or `only` those with these custom ids, and start a job for them."""
        with tempfile.TemporaryFile() as upload:
            prepare(self._file, self._models, upload, only)
            upload.flush()
            # The upload may expire soon, since a job keeps its own copy.
            form = {"purpose": "batch", "expires_after[seconds]": "3600"}
            files = {"file": (self._file.name, upload)}
            stored = self._client.call("POST", "/v1/files", data=form, files=files)
        body = {
            "input_file_id": stored["id"],
            "endpoint": self._prepared.endpoint,
            "completion_window": self._completion_window,
            "metadata": {_TAG_KEY: tag},
        }
        job: Job = self._client.call("POST", "/v1/batches", json=body)
        say(f"Started {job['id']}", err=True)
        return job

    def _wait_for(self, job: Job) -> Job:
        """Show a job's progress until it ends, and return its last state. Raises if it failed."""
        columns = [*Progress.get_default_columns(), MofNCompleteColumn()]
        console = Console(stderr=True)
        with Progress(*columns, console=console, speed_estimate_period=300) as progress:
            bar = progress.add_task("", total=None, completed=_finished_count(job))
            last_pause_reason = None
            while True:
                pause_reason = job.get("paused")
                if pause_reason not in (None, last_pause_reason):
                    console.print(f"Paused: {pause_reason}", markup=False, soft_wrap=True)
                last_pause_reason = pause_reason
                progress.update(
                    bar,
                    description="paused" if pause_reason else job["status"],
                    completed=_finished_count(job),
                    total=job["request_counts"]["total"] or None,
                )
                if job["status"] in _ENDED:
                    break
                time.sleep(_POLL_INTERVAL)
                try:
                    job = self._client.call("GET", f"/v1/batches/{job['id']}")
                except Unreachable:
                    if not self._outlast_restarts:
                        raise
                    job["status"] = "waiting for the server"
        if job["status"] == "failed":
            faults = [self._describe_fault(fault) for fault in job["errors"]["data"]]
            raise click.ClickException("\n".join(["nothing was run", *faults]))
        return job

    def _describe_fault(self, fault: dict[str, Any]) -> str:
        """Word a fault that the server found in the input, with the user's own line numbers."""
        message = re.sub(
            r"(?<=also on line )\d+$",
            lambda match: str(self._line_in_file(int(match[0]))),
            fault["message"],
        )
        if not fault["line"]:
            return message
        return f"{self._file}:{self._line_in_file(fault['line'])}: {message}"

    def _line_in_file(self, uploaded_line: int) -> int:
        """Convert the number of an uploaded line to that of the user's line that it came from."""
        return self._prepared.sources[uploaded_line - 1]

    def _results_in_input_order(self) -> Iterator[bytes]:
        """Merge every job's output and the latest job's errors into the order of the input.

        Each file is in that order already, so they merge without being held in memory.
        """
        file_ids = [job["output_file_id"] for job in self._jobs]
        file_ids.append(self._jobs[-1]["error_file_id"])
        # This holds each file's next line and the rest of that file, by that line's custom id.
        next_lines: dict[str, tuple[bytes, _Results]] = {}

        def read_next_line(results: _Results) -> None:
            if result := next(results, None):
                custom_id, line = result
                next_lines[custom_id] = (line, results)

        for file_id in file_ids:
            read_next_line(self._results_in(file_id))
        for number, request in requests_in(self._file, self._models):
            custom_id = text_of(request, "custom_id")
            if custom_id not in next_lines:
                raise click.ClickException(f"the job has no result for line {number}; use --again")
            line, results = next_lines.pop(custom_id)
            yield line
            read_next_line(results)

    def _results_in(self, file_id: str | None) -> _Results:
        """Download a file of results, and yield the custom id and the text of each line.

        It goes through a temporary file, since the server drops a reader that pauses for long.
        """
        if not file_id:
            return
        with tempfile.TemporaryFile() as copy:
            with self._client.stream("GET", f"/v1/files/{file_id}/content") as response:
                copy.writelines(response.iter_bytes())
            copy.seek(0)
            for line in copy:
                yield text_of(json_text.fields(line), "custom_id"), line


def _attachment_notice(job: Job) -> str:
    """Word the notice that an earlier job is used in place of a new one."""
    if job["status"] not in _ENDED:
        return f"Attaching to {job['id']}"
    ended = time.strftime("%Y-%m-%d %H:%M", time.localtime(job[f"{job['status']}_at"]))
    return f"These are the results of {job['id']}, {job['status']} on {ended}; --again runs it anew"


def _tag_of(job: Job) -> str | None:
    return (job["metadata"] or {}).get(_TAG_KEY)


def _got_under_way(job: Job) -> bool:
    """Whether a job has begun to run or still may, unlike one that ended before it could."""
    return bool(job["in_progress_at"]) or job["status"] == "validating"


def _finished_count(job: Job) -> int:
    return int(job["request_counts"]["completed"] + job["request_counts"]["failed"])
