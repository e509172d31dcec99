"""Opt-in: docs/architecture.md says how to get vLLM and a model for it."""

import os

import openai
import psutil
import pytest

from benchmarks.vllm import vllm
from tests.support.real import llama, user
from tests.support.yard import alive

pytestmark = [
    pytest.mark.skipif(
        not os.environ.get("SWAPYARD_VLLM_PYTHON"),
        reason="set SWAPYARD_VLLM_PYTHON and SWAPYARD_VLLM_MODEL to run real vLLM",
    ),
    pytest.mark.timeout(600),
    pytest.mark.xdist_group("vllm"),
]


async def chat(yard, model):
    async with openai.AsyncOpenAI(base_url=f"{yard.url}/v1", api_key="-", max_retries=0) as client:
        chunks = await client.chat.completions.create(
            model=model,
            messages=user("Name three colours."),
            max_tokens=8,
            temperature=0,
            stream=True,
            stream_options={"include_usage": True},
        )
        return "".join([c.choices[0].delta.content or "" async for c in chunks if c.choices])


async def test_vllm_and_llama_cpp_swap_with_each_other(yard, weights):
    yard.write(models={"v": vllm(), "l": llama(weights)}, healthCheckTimeout=400)
    await yard.launch()
    assert await chat(yard, "l")
    assert await chat(yard, "v")
    family = psutil.Process(yard.process.pid).children(recursive=True)
    workers = [member.pid for member in family if "watchdog" not in " ".join(member.cmdline())]
    assert len(workers) > 1
    assert await chat(yard, "l")
    assert not any(map(alive, workers))
    assert await yard.metric("tokens_total", model="v", kind="completion") == 8


@pytest.mark.parametrize("level", [1, 2])
async def test_vllm_sleeps_through_a_swap_and_wakes_with_the_same_answer(yard, weights, level):
    yard.write(
        models={"v": vllm(sleep={"level": level}), "l": llama(weights)}, healthCheckTimeout=400
    )
    await yard.launch()
    before = await chat(yard, "v")
    await chat(yard, "l")
    assert await yard.running() == {"v": "sleeping", "l": "ready"}
    assert await chat(yard, "v") == before
    assert await yard.metric("sleep_failures_total") == 0
