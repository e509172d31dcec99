"""Listing, describing and deleting models through the server."""

import asyncio

import pytest

from tests.support import jobs
from tests.support.ggufs import write_gguf
from tests.support.yard import budget, swapyard, until


@pytest.fixture
async def served(yard, home):
    link = home.in_hub("o/r", "m-Q4_0.gguf", template="tools <think>")
    home.in_ollama("gpt-oss/20b", model=home.content(architecture="gptoss"))
    write_gguf(home.lm_studio / "o/huge/h-F16.gguf", size=2**43)
    command = yard.command("found").removesuffix(" --port ${PORT}")
    discover = {
        "stores": ["huggingface", "lmstudio", "ollama"],
        "cmd": command,
        "models": {"o/*": {"engine": "llama.cpp", "env": ["TOKEN=${env.HOME}"], "ttl": "5m"}},
    }
    await yard.start("mine", discover=discover)
    return link


async def test_the_catalog_says_what_each_model_is_and_what_was_skipped(yard, home, served):
    listing = (await yard.http.get("/api/catalog")).json()
    mine, huge, small = listing["models"]
    assert (mine["from"], mine["removable"], huge["fits"]) == ("the config", False, "no")
    assert (small["size"], small["context"]) == (served.stat().st_size, 4096)
    assert (small["abilities"], small["removable"]) == (["chat", "tools", "thinking"], True)
    assert [skipped["name"] for skipped in listing["skipped"]] == ["gpt-oss:20b"]

    details = (await yard.http.get("/api/catalog/o/r")).json()
    assert details["files"] == [{"path": str(served), "size": details["frees"]}]
    assert (details["settings"]["ttl"], details["settings"]["env"]) == (300, ["TOKEN=${env.HOME}"])
    assert f"--port {yard.app.router.config.models['o/r:Q4_0'].port} " in details["command"]
    assert "it needs 8" in (await yard.http.get("/api/catalog/o/huge")).json()["lacks"]
    assert "only Ollama knows" in (await yard.http.get("/api/catalog/gpt-oss:20b")).text


async def test_a_model_finishes_its_requests_before_it_is_deleted(yard, served):
    running, latch = await yard.occupy("o/r")
    deleting = yard.spawn(yard.http.delete("/api/catalog/o/r"))
    await asyncio.wait([deleting], timeout=0.2)
    assert served.exists()
    latch.open()
    assert ((await running).status_code, (await deleting).json()["freed"] > 0) == (200, True)
    assert (await yard.running(), served.exists()) == ({}, False)
    assert (await yard.ask("o/r:Q4_0")).status_code == 404


async def test_a_repositorys_bare_name_deletes_none_of_several_models(yard, home, served):
    home.in_hub("o/r", "m-Q8_0.gguf")
    await yard.http.post("/api/rescan")
    assert (await yard.http.delete("/api/catalog/o/r")).status_code == 409


async def test_a_refusal_to_delete_unloads_nothing_and_a_part_of_a_name_is_no_name(yard, served):
    await yard.echo("mine")
    statuses = [
        (await yard.http.delete(f"/api/catalog/{name}")).status_code for name in ("mine", "Q4_0")
    ]
    assert (statuses, await yard.running()) == ([409, 404], {"mine": "ready"})


@pytest.fixture
def discover(yard, home):
    home.in_hub("o/r", "m-Q4_0.gguf", template="one")
    return {"stores": ["huggingface"], "cmd": yard.command("found").removesuffix(" --port ${PORT}")}


@pytest.mark.parametrize("routing", [{}, budget(pinned=["o/r:Q4_0"], ram="8GiB")])
async def test_a_jobs_lines_wait_for_a_deleted_model_to_come_back(yard, home, discover, routing):
    await yard.start(discover=discover, routing=routing, batches={"quietFor": 0})
    async with jobs.strict_client(yard) as client:
        job = await jobs.submit(client, [jobs.line(n, "o/r:Q4_0", delay=0.1) for n in range(16)])
        await until(lambda: yard.events("request"))
        assert (await yard.http.delete("/api/catalog/o/r:Q4_0")).status_code == 200
        await asyncio.sleep(0.3)
        assert len(yard.events("request")) < 16
        home.in_hub("o/r", "m-Q4_0.gguf", template="one")
        await yard.http.post("/api/rescan")
        assert (await jobs.ended(client, job)).request_counts.completed == 16


async def test_a_jobs_lines_do_not_wait_for_a_model_that_was_never_there(yard, discover):
    await yard.start(discover=discover, routing=budget(pinned=["typo"], ram="8GiB"))
    async with jobs.strict_client(yard) as client:
        job = await jobs.submit(client, [jobs.line(0, "typo")])
        assert (await jobs.ended(client, job)).request_counts.failed == 1


async def test_a_bare_name_that_passes_to_a_member_of_another_group_breaks_nothing(
    yard, home, discover
):
    home.in_hub("o/r", "m-Q8_0.gguf", template="two")
    await yard.start(discover=discover)
    owner = yard.app.router.config.ids["o/r"]
    (heir,) = yard.app.router.config.models.keys() - {owner}
    discover["models"] = {heir: {"aliases": ["coder"]}}
    groups = {"g": {"members": ["o/r"]}, "h": {"members": ["coder"]}}
    await yard.reload(discover=discover, groups=groups)
    assert (await yard.http.delete(f"/api/catalog/{owner}")).status_code == 200
    assert list(yard.app.router.config.models) == [heir]


async def test_found_models_that_were_refused_are_tried_again_with_a_mended_config(yard, discover):
    groups = {"g": {"members": ["o/r:Q4_0"]}, "h": {"members": ["coder"]}}
    await yard.start(discover=discover, groups=groups)
    command = ("set", "o/r:Q4_0", "alias=coder", "--url", yard.url)
    assert "already in the group" in (await asyncio.to_thread(swapyard, *command)).stderr
    await yard.reload(discover=discover)
    assert (await asyncio.to_thread(swapyard, *command)).returncode == 0
