"""What is concluded from a look at a chat template, and for how long."""

import json

import pytest

from tests.support.agents import answer_to
from tests.support.real import user
from tests.support.scripted import Scripted

LATE_SYSTEM_MESSAGE = [*user("Hi"), {"role": "system", "content": "Hurry."}]
PROBE = "/apply-template"


class Templated(Scripted):
    """A llama.cpp whose template may drop every system message but the first, without a word."""

    def __init__(self, *, drops):
        super().__init__()
        self.server = "llama.cpp"
        self.drops = drops
        self.probe_status = 200
        self.answer = self._answer

    def _answer(self, body):
        if self.paths[-1] != PROBE:
            return answer_to(body, "Hi")
        if self.probe_status != 200:
            return self.probe_status, {"error": {"message": "Not now."}}
        first, *rest = body["messages"]
        kept = [message for message in rest if not self.drops or message["role"] != "system"]
        return {"prompt": json.dumps([first, *kept, body.get("tools")])}

    @property
    def last_role(self):
        return self.got[-1]["messages"][-1]["role"]


@pytest.mark.parametrize("status", [401, 429, 503])
@pytest.mark.parametrize(("drops", "last_role"), [(True, "user"), (False, "system")])
async def test_a_probe_that_was_turned_away_settles_nothing(yard, status, drops, last_role):
    engine = await Templated(drops=drops).start(yard.stack)
    await yard.start(models={"m": {"proxy": engine.url}})
    engine.probe_status = status
    await yard.echo("m", messages=LATE_SYSTEM_MESSAGE)
    assert engine.last_role == "user"
    engine.probe_status = 200
    await yard.echo("m", messages=LATE_SYSTEM_MESSAGE)
    assert engine.last_role == last_role


async def test_a_request_that_waits_through_a_reload_looks_at_the_new_template(yard):
    old = await Templated(drops=False).start(yard.stack)
    new = await Templated(drops=True).start(yard.stack)
    await yard.start("other", models={"m": {"proxy": old.url}})
    await yard.echo("m", messages=LATE_SYSTEM_MESSAGE)
    _, latch = await yard.occupy("other")
    waiter = yard.begin("m", messages=LATE_SYSTEM_MESSAGE)
    await yard.waiting(1)
    await yard.reload("other", models={"m": {"proxy": new.url}})
    latch.open()
    await waiter
    assert (old.last_role, new.last_role) == ("system", "user")
