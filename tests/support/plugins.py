"""The manual's example of a swapper and a scheduler, held to what the manual says of it."""

import asyncio
import re
import sys
from dataclasses import replace

from hypothesis.stateful import run_state_machine_as_test

from tests.schedulers import test_invariants
from tests.support.yard import until


def install(code, folder, monkeypatch):
    (folder / "mine.py").write_text(code)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder))
    sys.modules.pop("mine", None)


async def check_on_a_server(yard, routing):
    yard.write("a", "b", "c", "d", "e", routing=routing)
    await yard.launch()
    for model in "abac":
        await yard.echo(model)
    assert await yard.running() == {"a": "ready", "c": "ready"}
    assert "evicting b: only the 2 most recently used stay" in yard.output.read_text()

    latches, tasks = [(await yard.occupy(model))[1] for model in "ac"], []
    for model in "dee":
        tasks.append(yard.begin(model))

        async def is_queued():
            return await yard.metric("queue_depth") == len(tasks)

        await until(is_queued)
    for latch in reversed(latches):
        latch.open()
    await asyncio.gather(*tasks)
    assert re.findall(r"swap to (\w)", yard.output.read_text())[-2:] == ["e", "d"]


def check_invariants():
    import mine

    class Configured(mine.LongestLineFirst):
        def __init__(self, effects, swapper, settings):
            super().__init__(effects, swapper, replace(settings, options={"patience": 5}))

    class Example(test_invariants.Events):
        kinds, swappers = (Configured,), (mine.KeepRecent(2),)

    run_state_machine_as_test(Example)
