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
from proxy.core import json_text
from proxy.machine.system import system

Job = dict[str, Any]

_ENDED = ("completed", "failed", "expired", "cancelled")
_POLL = 0.3
_MARK = "swapyard_run"
"""Of a first job, the digest of its input; of a retry, the first job's id."""


class Jobs:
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
        self._window = window
        self._outlast_restarts = outlast_restarts
        self._jobs: list[Job] = []
        with open(os.devnull, "wb") as nowhere:
            self._prepared = prepare(file, models, nowhere)

    def run(self, *, again: bool) -> None:
        earlier = [] if again else self._find_earlier()
        self._jobs = [
            self._wait_for(job) for job in earlier or [self._submit(self._prepared.digest)]
        ]

    def retry_failed(self) -> None:
        if failed := {custom_id for custom_id, _ in self._lines(self._jobs[-1]["error_file_id"])}:
            self._jobs.append(self._wait_for(self._submit(self._jobs[0]["id"], only=failed)))

    def download(self, output: Path) -> tuple[int, int]:
        """Returns how many are done, and how many failed."""
        partial = output.with_name(f".{output.name}.part")
        try:
            with partial.open("wb") as out:
                out.writelines(self._in_input_order())
            system.replace(partial, output)
        except OSError as error:
            raise click.ClickException(f"cannot write {output}: {error.strerror}") from None
        finally:
            partial.unlink(missing_ok=True)
        failed = self._jobs[-1]["request_counts"]["failed"]
        return len(self._prepared.sources) - failed, failed

    def _find_earlier(self) -> list[Job]:
        newer: list[Job] = []
        page: Job = {"has_more": True, "last_id": ""}
        while page["has_more"]:
            page = self._client.call(
                "GET", "/v1/batches", params={"limit": 100, "after": page["last_id"]}
            )
            for job in filter(_got_under_way, page["data"]):
                if _mark(job) == self._prepared.digest:
                    click.echo(_attaching(job), err=True)
                    return [job, *(retry for retry in reversed(newer) if _mark(retry) == job["id"])]
                newer.append(job)
        return []

    def _submit(self, mark: str, only: Container[str] | None = None) -> Job:
        with tempfile.TemporaryFile() as upload:
            prepare(self._file, self._models, upload, only)
            upload.flush()
            form = {
                "purpose": "batch",
                "expires_after[seconds]": "3600",
            }  # A job keeps its own copy.
            files = {"file": (self._file.name, upload)}
            stored = self._client.call("POST", "/v1/files", data=form, files=files)
        order = {"input_file_id": stored["id"], "endpoint": self._prepared.endpoint}
        order |= {"completion_window": self._window, "metadata": {_MARK: mark}}
        job: Job = self._client.call("POST", "/v1/batches", json=order)
        click.echo(f"Started {job['id']}", err=True)
        return job

    def _wait_for(self, job: Job) -> Job:
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        with Progress(
            *columns, console=Console(stderr=True), speed_estimate_period=300
        ) as progress:
            bar = progress.add_task("", total=None, completed=_finished(job))
            reason = None
            while True:
                total = job["request_counts"]["total"] or None
                if job.get("paused") not in (None, reason):
                    progress.console.print(f"Paused: {job['paused']}", markup=False, soft_wrap=True)
                reason = job.get("paused")
                progress.update(
                    bar,
                    description="paused" if reason else job["status"],
                    completed=_finished(job),
                    total=total,
                )
                if job["status"] in _ENDED:
                    break
                time.sleep(_POLL)
                try:
                    job = self._client.call("GET", f"/v1/batches/{job['id']}")
                except Unreachable:
                    if not self._outlast_restarts:
                        raise
                    job["status"] = "waiting for the server"
        if job["status"] == "failed":
            raise click.ClickException(
                "\n".join(["nothing was run", *map(self._located, job["errors"]["data"])])
            )
        return job

    def _located(self, fault: dict[str, Any]) -> str:
        """The server counts the lines that we sent, and the user those of their file."""
        sources = self._prepared.sources
        message = re.sub(
            r"(?<=also on line )\d+$", lambda n: str(sources[int(n[0]) - 1]), fault["message"]
        )
        return f"{self._file}:{sources[fault['line'] - 1]}: {message}" if fault["line"] else message

    def _in_input_order(self) -> Iterator[bytes]:
        """Each file is in that order already, so they merge without being held in memory."""
        file_ids = [*(job["output_file_id"] for job in self._jobs), self._jobs[-1]["error_file_id"]]
        heads: dict[str, tuple[bytes, Iterator[tuple[str, bytes]]]] = {}

        def advance(stream: Iterator[tuple[str, bytes]]) -> None:
            if head := next(stream, None):
                heads[head[0]] = head[1], stream

        for file_id in file_ids:
            advance(self._lines(file_id))
        for number, request in requests_in(self._file, self._models):
            if not (found := heads.pop(text_of(request, "custom_id"), None)):
                raise click.ClickException(f"the job has no result for line {number}; use --again")
            yield found[0]
            advance(found[1])

    def _lines(self, file_id: str | None) -> Iterator[tuple[str, bytes]]:
        """By way of a file, since the server drops a reader that pauses for long."""
        if not file_id:
            return
        with tempfile.TemporaryFile() as copy:
            with self._client.stream("GET", f"/v1/files/{file_id}/content") as response:
                copy.writelines(response.iter_bytes())
            copy.seek(0)
            for line in copy:
                yield text_of(json_text.fields(line), "custom_id"), line


def _attaching(job: Job) -> str:
    if job["status"] not in _ENDED:
        return f"Attaching to {job['id']}"
    ended = time.strftime("%Y-%m-%d %H:%M", time.localtime(job[f"{job['status']}_at"]))
    return f"These are the results of {job['id']}, {job['status']} on {ended}; --again runs it anew"


def _mark(job: Job) -> str | None:
    return (job["metadata"] or {}).get(_MARK)


def _got_under_way(job: Job) -> bool:
    return bool(job["in_progress_at"]) or job["status"] == "validating"


def _finished(job: Job) -> int:
    return int(job["request_counts"]["completed"] + job["request_counts"]["failed"])
