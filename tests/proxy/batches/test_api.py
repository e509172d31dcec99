import asyncio

import openai
import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.batches import input_file
from proxy.batches.formats import line_id
from proxy.batches.input_file import LineSplitter
from tests.support.jobs import ended, ids, jsonl, line, results, strict_client, submit
from tests.support.yard import CHAT, until


def test_a_lines_id_never_changes():
    assert (
        line_id("batch_1", 7, b'{"custom_id":"a"}') == "batch_req_9a4a0aa3100a97fced3c135e9256c958"
    )


async def test_files_are_stored_listed_paged_read_and_deleted(start, yard):
    client = await start("a")
    contents = [b"", b"x", bytes(range(256)) * 4000]
    files = [
        await client.files.create(file=("é'.jsonl", data), purpose="batch") for data in contents
    ]
    assert [(await client.files.content(file.id)).content for file in files] == contents
    assert (files[2].filename, files[2].bytes) == ("é'.jsonl", 1_024_000)
    assert [file async for file in client.files.list(limit=2)] == files[::-1]
    assert [file async for file in client.files.list(limit=1, order="asc")] == files
    assert (await client.files.list(purpose="batch_output")).data == []

    async for file in client.files.list(limit=1):
        assert (await client.files.delete(file.id)).deleted
        with pytest.raises(openai.NotFoundError):
            await client.files.retrieve(file.id)
    assert (await client.files.list()).data == []

    async def space_is_free():
        return not await yard.app.store.read(
            lambda db: db.execute("SELECT 1 FROM swapyard_chunks").fetchall()
        )

    await until(space_is_free)


async def test_a_file_expires_when_asked_to(start):
    client = await start("a")
    expiry = {"anchor": "created_at", "seconds": 1}
    file = await client.files.create(file=b"x", purpose="batch", expires_after=expiry)
    assert file.expires_at == file.created_at + 1

    async def is_gone():
        return not (await client.files.list()).data

    await until(is_gone)


async def test_a_bad_order_is_refused_with_its_parameter(start, yard):
    client = await start("a")
    file = await client.files.create(file=b"x", purpose="batch")
    good = {"input_file_id": file.id, "endpoint": CHAT, "completion_window": "24h"}
    for param, value in (
        ("endpoint", "/v1/videos"),
        ("completion_window", "soon"),
        ("metadata", {"k": "v" * 600}),
        ("input_file_id", "file-x"),
    ):
        with pytest.raises(openai.APIStatusError) as raised:
            await client.batches.create(**good | {param: value})
        assert (raised.value.status_code, raised.value.param) == (
            404 if "file" in param else 400,
            param,
        )
    with pytest.raises(openai.BadRequestError, match="purpose"):
        await client.files.create(file=b"x", purpose="vision")
    form = {"Content-Type": "multipart/form-data; boundary=x"}
    for body in (
        b"",
        b"--x\r\nnonsense",
        b'--x\r\nContent-Disposition: form-data; name="file"\r\n\r\ncut',
    ):
        assert (await yard.http.post("/v1/files", content=body, headers=form)).status_code == 400
    for query in ("limit=0", "limit=x", "after=nothing"):
        assert (await yard.http.get(f"/v1/batches?{query}")).status_code == 400
    assert [found.id async for found in client.files.list()] == [file.id]


async def test_a_file_past_a_limit_is_refused_without_being_read(start, yard):
    client = await start("a")
    assert (input_file.MAX_FILE_BYTES >= 200e6, input_file.MAX_LINES >= 500_000) == (True, True)
    with pytest.raises(openai.APIStatusError, match="1,000,000 lines"):
        await client.files.create(file=b"{}\n" * 1_000_001, purpose="batch")
    reader, writer = await yard.connect()
    writer.write(b"POST /v1/files HTTP/1.1\r\nHost: localhost\r\nContent-Length: 600000000\r\n\r\n")
    assert b" 413 " in await reader.readline()


async def test_input_is_checked_with_line_numbers_before_anything_runs(start, yard):
    client = await start("qwen")
    text = jsonl([line(1, "qwen")]) + "\n{broken\n"
    text += jsonl(
        [
            line(1, "qwen"),
            line(2, "qwem"),
            line(3, "qwen", "/v1/embeddings"),
            line(4, "qwen", stream=True),
        ]
    )
    text += jsonl([{"url": CHAT}, line(5, "qwen") | {"body": []}])
    job = await ended(client, await submit(client, text.encode() + '{"é": 1}'.encode("cp1252")))
    assert [(error.line, error.code) for error in job.errors.data] == [
        (3, "invalid_json_line"),
        (4, "duplicate_custom_id"),
        (5, "model_not_found"),
        (6, "mismatched_url"),
        (7, "invalid_body"),
        (8, "invalid_custom_id"),
        (9, "invalid_body"),
        (10, "invalid_encoding"),
    ]
    assert (job.status, job.errors.data[1].message) == (
        "failed",
        "this custom_id is also on line 1",
    )
    assert (await ended(client, await submit(client, b"\n"))).errors.data[0].code == "empty_file"
    assert yard.starts() == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_a_file_as_people_save_it_runs_and_keeps_its_extra_fields(start, encoding):
    client = await start("a")
    lines = [line(n, "a") | {"note": f"é\u2028{n}", "id": n} for n in range(3)]
    data = jsonl(lines).replace("\n", "\r\n\r\n").rstrip().encode(encoding)
    job = await ended(client, await submit(client, data, metadata={"k": "v"}))
    output = await results(client, job.output_file_id)
    assert [(r["custom_id"], r["note"], r["input_id"]) for r in output] == [
        (f"r{n}", f"é\u2028{n}", n) for n in range(3)
    ]
    assert (output[0]["response"]["status_code"], output[0]["error"], job.metadata) == (
        200,
        None,
        {"k": "v"},
    )
    assert job.created_at <= job.in_progress_at <= job.finalizing_at <= job.completed_at


@given(
    st.lists(st.text("{é🚂\u2028x", min_size=1), max_size=5),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.integers(4, 9),
)
def test_lines_come_out_the_same_wherever_the_chunks_end(lines, newline, encoding, step):
    data, splitter = newline.join(lines).encode(encoding), LineSplitter()
    chunks = [data[start : start + step] for start in range(0, len(data), step)]
    assert [found for chunk in [*chunks, b""] for found in splitter.feed(chunk)] == list(
        enumerate(lines, 1)
    )


async def test_a_key_sees_only_its_own_and_an_admin_all(start, yard):
    mine = await start("a", key="mine", apiKeys=["admin", {"key": "mine"}, {"key": "theirs"}])
    jobs = [await ended(mine, await submit(mine, [line(n, "a")])) for n in range(3)]
    job = jobs[0]
    async with strict_client(yard, "theirs") as theirs, strict_client(yard, "admin") as admin:
        assert (await theirs.batches.list()).data == (await theirs.files.list()).data == []
        for attempt in (
            theirs.batches.retrieve(job.id),
            theirs.batches.cancel(job.id),
            theirs.files.content(job.output_file_id),
            theirs.files.delete(job.input_file_id),
            theirs.batches.create(
                input_file_id=job.input_file_id, endpoint=CHAT, completion_window="24h"
            ),
        ):
            with pytest.raises(openai.NotFoundError):
                await attempt
        assert [found async for found in admin.batches.list(limit=2)] == jobs[::-1]
        assert ids(await results(admin, job.output_file_id)) == ["r0"]


async def test_an_upload_that_arrives_a_few_bytes_at_a_time_works(start, yard):
    await start("a")
    request = yard.http.build_request(
        "POST", "/v1/files", data={"purpose": "batch"}, files={"file": b"content"}
    )
    body = request.read()

    async def trickle():
        for at in range(0, len(body), 3):
            yield body[at : at + 3]
            await asyncio.sleep(0.001)

    headers = {"Content-Type": request.headers["Content-Type"]}
    assert (await yard.http.post("/v1/files", content=trickle(), headers=headers)).json()[
        "bytes"
    ] == 7
