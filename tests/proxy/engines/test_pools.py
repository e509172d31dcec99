import psutil
import pytest

from proxy.engines import pool
from tests.support.real import user
from tests.support.yard import alive, until


def ready(yard):
    return yard.app.router.models["a"].pool.ready


async def start_pool(yard, count, *flags, **settings):
    await yard.start("b", models={"a": yard.fake("a", *flags, instances=count, **settings)})
    await yard.http.post("/api/models/load/a")
    await until(lambda: len(ready(yard)) == count)


async def test_each_instance_has_its_port_and_number_and_they_are_evicted_together(yard):
    await start_pool(yard, 3, env=["FAKE_GPU=${INSTANCE}"])
    answers = [await yard.echo("a") for _ in range(3)]
    assert {(a["env"]["FAKE_GPU"], a["port"] - yard.start_port) for a in answers} == {
        ("0", 0),
        ("1", 1),
        ("2", 2),
    }
    assert (await yard.echo("b"))["port"] == yard.start_port + 3
    assert not any(alive(answer["pid"]) for answer in answers)


async def test_it_serves_once_the_first_is_ready_and_the_limit_is_for_each(yard):
    (yard.folder / "go0").touch()
    model = yard.fake(
        "a", "--load-until", f"{yard.folder}/go${{INSTANCE}}", instances=2, concurrencyLimit=1
    )
    await yard.start(models={"a": model})
    await yard.occupy("a")
    second = yard.begin("a")
    await yard.waiting(1)
    (yard.folder / "go1").touch()
    assert (await second).json()["port"] == yard.start_port + 1


async def test_a_request_goes_to_the_least_loaded(yard):
    await start_pool(yard, 2)
    for _ in range(6):
        await yard.occupy("a", messages=user("the same opening"))
    assert [instance.in_flight for instance in ready(yard)] == [3, 3]


async def test_a_conversation_stays_with_its_instance_unless_that_is_clearly_busier(yard):
    await start_pool(yard, 3)
    opening = [{"role": "system", "content": "shared"}, *user("first")]
    home = (await yard.echo("a", messages=opening))["pid"]
    assert (await yard.echo("a", messages=[opening[0], *user("another")]))["pid"] != home
    longer = [*opening, {"role": "assistant", "content": "yes"}, *user("more")]
    for _ in range(3):
        await yard.occupy("a", messages=longer)
    assert [entry["pid"] == home for entry in yard.events("request")[-3:]] == [True, True, False]


@pytest.mark.parametrize("fields", [{"die": "before"}, {"die": "after_head", "stream": True}])
async def test_a_request_that_a_dead_instance_never_began_goes_to_another(yard, fields):
    await start_pool(yard, 2)
    for _ in range(2):
        response = await yard.ask("a", if_port=yard.start_port, **fields)
        assert (response.status_code, "error" in response.text) == (200, False)
    await until(lambda: len(yard.starts()) == 3 and len(ready(yard)) == 2)
    assert await yard.metric("engine_deaths_total") == await yard.metric("swaps_total") == 1


async def test_a_request_that_kills_engines_gets_only_one_more(yard):
    await start_pool(yard, 3)
    assert (await yard.ask("a", die="before")).status_code == 502
    assert len(yard.events("request")) == 2
    await yard.echo("a")


async def test_an_instance_that_cannot_start_is_retried_ever_more_slowly(yard, monkeypatch):
    monkeypatch.setattr(pool, "FIRST_DELAY", 0.1)
    (yard.folder / "bad1").touch()
    model = yard.fake("a", "--fail-if", f"{yard.folder}/bad${{INSTANCE}}", instances=2)
    await yard.start(models={"a": model})
    await yard.echo("a")

    def tries():
        return [e["at"] for e in yard.events("start") if e["port"] == yard.start_port + 1]

    await until(lambda: len(tries()) >= 5)
    assert tries()[4] - tries()[3] >= 0.8
    (yard.folder / "bad1").unlink()
    await until(lambda: len(ready(yard)) == 2)


async def test_when_all_die_the_next_request_starts_the_model_anew(yard):
    await start_pool(yard, 2)
    for entry in yard.events("start"):
        psutil.Process(entry["pid"]).kill()
    await yard.reaches({})
    await yard.echo("a")


async def test_each_instance_sleeps_and_wakes(yard):
    await start_pool(yard, 2, sleep={"level": 1})
    await yard.echo("b")
    await yard.echo("a")
    await until(lambda: len(ready(yard)) == 2)
    assert len({e["pid"] for e in yard.events("control") if e["target"] == "/wake_up"}) == 2
    assert yard.starts() == ["a", "a", "b"]
