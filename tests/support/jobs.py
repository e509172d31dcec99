"""Batch jobs through the official client."""

import json

import openai

from tests.support.yard import CHAT, until


def strict_client(yard, key="-"):
    """It checks every answer against its own types."""
    url = f"{yard.url}/v1"
    return openai.AsyncOpenAI(
        base_url=url, api_key=key, max_retries=0, _strict_response_validation=True
    )


def line(number, model, url=CHAT, **body):
    return {
        "custom_id": f"r{number}",
        "method": "POST",
        "url": url,
        "body": {"model": model, "tag": number, **body},
    }


def jsonl(lines):
    return "".join(json.dumps(entry, ensure_ascii=False) + "\n" for entry in lines)


async def submit(client, lines, url=CHAT, window="24h", **order):
    data = lines if isinstance(lines, bytes) else jsonl(lines).encode()
    file = await client.files.create(file=("in.jsonl", data), purpose="batch")
    return await client.batches.create(
        input_file_id=file.id, endpoint=url, completion_window=window, **order
    )


async def when(client, job, condition):
    async def matching():
        found = await client.batches.retrieve(job.id)
        return found if condition(found) else None

    return await until(matching, timeout=90)


async def ended(client, job):
    return await when(
        client, job, lambda j: j.status in ("completed", "failed", "expired", "cancelled")
    )


async def results(client, file_id):
    content = (await client.files.content(file_id)).content
    assert len(content) == (await client.files.retrieve(file_id)).bytes
    return [json.loads(text) for text in content.split(b"\n")[:-1]]


def ids(entries):
    return [entry["custom_id"] for entry in entries]
