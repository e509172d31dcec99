import asyncio
import json
import signal
import subprocess

from tests.support.commands import in_process
from tests.support.jobs import ids, jsonl, line
from tests.support.yard import SWAPYARD, posix_only, swapyard, until


async def run(yard, *flags):
    arguments = "batch", "run", "in.jsonl", "-o", "out.jsonl", *flags
    return await asyncio.to_thread(in_process, *arguments, cwd=yard.folder)


def output(yard):
    return [json.loads(text) for text in (yard.folder / "out.jsonl").read_text().splitlines()]


async def test_plain_prompts_compare_models(yard):
    await yard.start("a", "b", apiKeys=["k"])
    prompts = [
        {"prompt": "One?", "topic": "x", "max_tokens": 5},
        {"messages": [{"role": "user", "content": "Two?"}], "system": "Be brief."},
    ]
    (yard.folder / "in.jsonl").write_text("\r\n" + jsonl(prompts), "utf-16", newline="")
    result = await run(yard, "--model", "a", "--model", "b", "--url", yard.url, "--api-key", "k")
    assert (result.returncode, result.stdout) == (0, "out.jsonl: 4 done, 0 failed\n")
    assert "4/4" in result.stderr
    first, second, third, _ = output(yard)
    assert ids(output(yard)) == ["2:a", "2:b", "3:a", "3:b"]
    assert (second["model"], second["prompt"], second["topic"]) == ("b", "One?", "x")
    assert json.loads(first["response"]["body"]["body"])["max_tokens"] == 5
    assert [m["role"] for m in json.loads(third["response"]["body"]["body"])["messages"]] == [
        "system",
        "user",
    ]
    assert yard.starts() == ["a", "b"]


async def test_the_model_option_replaces_a_lines_own_with_one_warning(yard):
    await yard.start("a")
    lines = [{"prompt": "x", "model": model} for model in ("a", "z", None, "y")]
    (yard.folder / "in.jsonl").write_text(jsonl(lines))
    result = await run(yard, "--model", "a", "--url", yard.url)
    assert (result.returncode, result.stderr.count("warning")) == (0, 1)
    assert (
        'in.jsonl:2: warning: --model replaces the "model" of this line and of 1' in result.stderr
    )
    assert [entry["model"] for entry in output(yard)] == ["a"] * 4


async def test_run_again_it_attaches_and_can_retry_just_the_failed_lines(yard):
    await yard.start("a")
    mended = yard.latch()
    lines = [line(0, "a"), line(1, "a", status=400, status_until=mended.path), line(2, "a")]
    (yard.folder / "in.jsonl").write_text(jsonl(lines))
    for flags, code, statuses, requests in [
        ([], 1, [200, 400, 200], 3),
        ([], 1, [200, 400, 200], 3),
        (["--retry-failed"], 0, [200, 200, 200], 4),
        ([], 0, [200, 200, 200], 4),
        (["--again"], 0, [200, 200, 200], 7),
    ]:
        result = await run(yard, "--url", yard.url, *flags)
        assert (result.returncode, len(yard.events("request"))) == (code, requests), result.stderr
        assert [r["response"]["status_code"] for r in output(yard)] == statuses
        mended.open()


@posix_only
async def test_with_a_config_it_serves_itself_and_goes_on_after_ctrl_c(yard):
    yard.write("a", apiKeys=["k"], batches={"concurrency": 1})
    latch = yard.latch()
    (yard.folder / "in.jsonl").write_text(jsonl([line(0, "a"), line(1, "a", wait_for=latch.path)]))
    command = [SWAPYARD, "batch", "run", "in.jsonl", "-o", "out.jsonl", "--config", "config.yaml"]
    with subprocess.Popen(command, cwd=yard.folder) as first:
        await until(lambda: len(yard.events("request")) == 2)
        first.send_signal(signal.SIGINT)
    assert first.returncode == 1
    latch.open()
    assert swapyard(*command[1:], cwd=yard.folder).returncode == 0
    assert ids(output(yard)) == ["r0", "r1"]
    assert [entry["tag"] for entry in yard.events("request")] == [0, 1, 1]


async def test_mistakes_are_told_with_the_users_own_line_numbers(yard):
    await yard.start("a")
    for text, flags, message in [
        ('\n{"prompt": "x"}', [], "in.jsonl:2: a plain line needs a model"),
        ('{"prompt": null}', ["--model", "a"], 'in.jsonl:1: the "prompt" is empty'),
        ('{"prompt": "x"}\n[', ["--model", "a"], "in.jsonl:2: expected one JSON object"),
        (
            '\n\n{"prompt": "x"}',
            ["--model", "a", "--model", "z"],
            'in.jsonl:3: model not found: there is no model "z"',
        ),
        ("\n" + jsonl([line(0, "a")] * 2), [], "in.jsonl:3: this custom_id is also on line 2"),
        (jsonl([line(0, "a")]), ["--url", f"127.0.0.1:{yard.start_port + 9}"], "is it running?"),
    ]:
        (yard.folder / "in.jsonl").write_text(text)
        result = await run(yard, "--url", yard.url, *flags)
        assert (result.returncode, message in result.stderr) == (1, True), result.stderr
    assert not (yard.folder / "out.jsonl").exists()


@posix_only
async def test_after_ctrl_c_the_job_goes_on_until_it_is_cancelled(yard):
    await yard.start("a")
    (yard.folder / "in.jsonl").write_text(jsonl([line(0, "a", delay=1000)]))
    command = [SWAPYARD, "batch", "run", "in.jsonl", "-o", "out.jsonl", "--url", yard.url]
    with subprocess.Popen(command, cwd=yard.folder, stderr=subprocess.PIPE, text=True) as running:
        await yard.event("request")
        running.send_signal(signal.SIGINT)
        assert "the job goes on" in (await asyncio.to_thread(running.communicate))[1]
    job_id, status, *_ = (
        await asyncio.to_thread(in_process, "batch", "list", "--url", yard.url)
    ).stdout.split()
    assert status == "in_progress"
    await asyncio.to_thread(in_process, "batch", "cancel", job_id, "--url", yard.url)
    await yard.event("client_gone")
