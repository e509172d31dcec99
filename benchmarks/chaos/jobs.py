"""The batch jobs of a chaos run. Engines refuse every tenth line, and no other may fail."""

import asyncio
import json
from collections.abc import Iterator
from time import monotonic
from typing import Any

import aiohttp

from benchmarks import rig
from benchmarks.chaos import world
from benchmarks.chaos.faults import DISK, Faults

LINES = 90


class Jobs:
    def __init__(self, server: rig.Server, http: aiohttp.ClientSession, faults: Faults) -> None:
        self.lines = 0
        self.complaints: list[str] = []
        self._server, self._http, self._faults = server, http, faults

    async def run_one(self, patience: float) -> None:
        try:
            async with asyncio.timeout(patience):
                self.complaints += _complaints_of(await self._results())
        except TimeoutError:
            self.complaints.append("a job did not end")
        except aiohttp.ClientResponseError as error:
            self.complaints.append(f"{error.request_info.url.path} gave {error.status}")
        self.lines += LINES

    async def _results(self) -> list[dict[str, Any]]:
        source = json.loads(await self._call("POST", "/v1/files"))["id"]
        order = {"input_file_id": source, "endpoint": rig.CHAT, "completion_window": "24h"}
        job = json.loads(await self._call("POST", "/v1/batches", order))
        while job["status"] not in ("completed", "failed"):
            await asyncio.sleep(0.2)
            job = json.loads(await self._call("GET", f"/v1/batches/{job['id']}"))
        text, files = "", list(filter(None, [job["output_file_id"], job["error_file_id"]]))
        for file in files:
            text += await self._call("GET", f"/v1/files/{file}/content")
        for file in source, *files:
            await self._call("DELETE", f"/v1/files/{file}")
        return list(map(json.loads, text.splitlines()))

    async def _call(self, method: str, path: str, body: object = None) -> str:
        """It asks again for as long as the disk is full."""
        while True:
            sent: dict[str, Any] = {"data": _upload()} if path == "/v1/files" else {"json": body}
            async with self._http.request(method, self._server.url + path, **sent) as response:
                is_full = self._faults.explain(DISK, [DISK], "store_unavailable", monotonic())
                if not (response.status == 507 and is_full):
                    response.raise_for_status()
                    return await response.text()
            await asyncio.sleep(0.2)


def _body_of(number: int) -> dict[str, Any]:
    model = world.TARGETS[number % len(world.TARGETS)]
    return {"model": model, "tag": f"line {number}.", "status": 200 if number % 10 else 400}


def _upload() -> aiohttp.FormData:
    lines = (
        {"custom_id": str(number), "method": "POST", "url": rig.CHAT, "body": _body_of(number)}
        for number in range(LINES)
    )
    form = aiohttp.FormData({"purpose": "batch"})
    form.add_field("file", "\n".join(map(json.dumps, lines)).encode(), filename="in.jsonl")
    return form


def _complaints_of(results: list[dict[str, Any]]) -> Iterator[str]:
    if sorted(int(result["custom_id"]) for result in results) != list(range(LINES)):
        yield "lines were lost or doubled"
    for result in results:
        asked, response = _body_of(int(result["custom_id"])), result["response"] or {}
        answer = response.get("body", {})
        is_its_own = asked["tag"] in answer.get("body", "") and asked["model"].endswith(
            answer["engine"]
        )
        if not is_its_own or response["status_code"] != asked["status"]:
            yield f"{asked}: {result}"[:300]
