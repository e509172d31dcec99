"""Each kind of target, reached in each way, with the same outcome. A new feature adds a row."""

import asyncio
import json
from dataclasses import dataclass

from tests.support.jobs import ended, results, strict_client, submit
from tests.support.yard import fifo, side_by_side, until

PATH = "/v1/embeddings"
FILTERS = {"stripParams": "secret", "setParams": {"added": 1}}
# Odd spacing, half an emoji and a number that strict parsers refuse.
BODY = r'{ "model" : "%s", "x":[-Infinity, 1.10,"\ud83d"],"secret":0,"input":["%s"]%s }'


@dataclass
class Way:
    name: str
    """What the client calls it. A role in braces stands for that target's id."""
    role: str = "filtered"
    key: str = "admin"
    as_batch_line: bool = False
    falls_back: bool = False


WAYS = {
    "plain": Way("{plain}", "plain"),
    "alias": Way("nickname"),
    "filter": Way("{filtered}"),
    "profile": Way("pinned"),
    "pin": Way("pin"),
    "warm": Way("warm", falls_back=True),
    "spillover": Way("spillover", falls_back=True),
    "fit by tokens": Way("tokens", falls_back=True),
    "fit by inputs": Way("inputs", falls_back=True),
    "scoped key": Way("{filtered}", key="scoped"),
    "merged": Way("{merged}", "merged"),
    "merged by a selector": Way("to-merged", "merged", falls_back=True),
    "batch line": Way("{filtered}", as_batch_line=True),
    "batch line by a selector": Way("warm", as_batch_line=True, falls_back=True),
}
ROLES = {
    "plain": {},
    "filtered": {"filters": FILTERS},
    "merged": {"filters": FILTERS, "batching": {}},
}


def _engine_name(role):
    return "nickname" if role == "filtered" else role


class Crossing:
    def __init__(self, yard, kind, **settings):
        """`kind` is local, ray or peer."""
        self.yard, self.kind, self.settings = yard, kind, settings
        self.ids = {
            role: f"{role}/{_engine_name(role)}" if kind == "peer" else role for role in ROLES
        }

    async def start(self, *, down=False, **settings):
        yard, ids = self.yard, self.ids
        models, peers = {"spare": yard.fake("spare")}, {}
        if self.kind == "peer":
            url = f"http://127.0.0.1:{yard.start_port + 10 if down else await yard.peer()}"
            for role, its in ROLES.items():
                peers[role] = {"proxy": url, "models": [_engine_name(role)], **its}
        else:
            flags = ["--fail-if", yard.journal] if down else []
            flags += ["--host", "${HOST}"] if self.kind == "ray" else []
            for role, its in ROLES.items():
                models[role] = yard.fake(role, *flags, **its)
                models[role] |= {"ray": {}} if self.kind == "ray" else {}
            models["filtered"] |= {"aliases": ["nickname"], "useModelName": "nickname"}
        pair = [ids["filtered"], "spare"]
        selectors = {name: {"strategy": name, "targets": pair} for name in ("pin", "warm")}
        selectors["spillover"] = {
            "strategy": "spillover",
            "targets": pair,
            "settings": {"spillover": 99},
        }
        selectors["to-merged"] = {"strategy": "warm", "targets": [ids["merged"], "spare"]}
        for size in ("tokens", "inputs"):
            selectors[size] = {
                "strategy": "fit",
                "targets": [{"model": m, size: [1, 999]} for m in pair],
            }
        await yard.start(
            models=models,
            peers=peers,
            selectors=selectors,
            groups=side_by_side(*models),
            profiles={"on": {"pins": {"pinned": ids["filtered"]}}},
            apiKeys=[
                "admin",
                {"key": "scoped", "models": list(ids.values())},
                {"key": "stranger", "models": ["none"]},
            ],
            **self.settings | settings,
        )
        yard.http.headers["x-api-key"] = "admin"
        await yard.http.put("/api/profiles/active", json={"name": "on"})

    async def ask(self, way, text, more="", key=None):
        """The status, and the answer's JSON."""
        body, key = BODY % (way.name.format(**self.ids), text, more), key or way.key
        if not way.as_batch_line:
            response = await self.yard.http.post(PATH, content=body, headers={"x-api-key": key})
            return response.status_code, response.json()
        async with strict_client(self.yard, key) as client:
            line = f'{{"custom_id": "1", "url": "{PATH}", "body": {body}}}'
            job = await ended(client, await submit(client, line.encode(), PATH))
            if job.errors:
                return None, {"error": {"code": job.errors.data[0].code}}
            (result,) = await results(client, job.output_file_id or job.error_file_id)
        response = result["response"] or {"status_code": None, "body": result}
        return response["status_code"], response["body"]

    def seen(self, text):
        return [e for e in self.yard.events("embedded") if text in e["inputs"]]


async def only_the_name_and_the_filtered_fields_change(crossing):
    await crossing.start()
    for title, way in WAYS.items():
        status, answer = await crossing.ask(way, title)
        assert (status, answer["data"][0]["embedding"]) == (200, title), title
        wanted = BODY % (_engine_name(way.role), title, "" if way.role == "plain" else ',"added":1')
        wanted = wanted if way.role == "plain" else wanted.replace('"secret":0,', "")
        assert [entry["body"] for entry in crossing.seen(title)] == [wanted], title


async def the_engines_own_refusal_passes_through(crossing):
    await crossing.start()
    for title, way in WAYS.items():
        refusal = 400, {"error": {"message": "this input is too long"}}
        assert await crossing.ask(way, "refuse") == refusal, title


async def a_scoped_key_reaches_its_own_models_and_no_other(crossing):
    await crossing.start()
    for title, way in WAYS.items():
        _, answer = await crossing.ask(way, title, key="stranger")
        assert (answer["error"]["code"], crossing.seen(title)) == ("model_not_allowed", []), title
        assert (await crossing.ask(way, title, ',"Model":"spare"', "scoped"))[0] == 200, title
        (sent,) = [json.loads(entry["body"]) for entry in crossing.seen(title)]
        assert (sent["model"], "Model" in sent) == (_engine_name(way.role), False), title


async def a_target_that_is_down_is_passed_over_or_named(crossing):
    await crossing.start(down=True)
    for title, way in WAYS.items():
        if way.falls_back:
            await crossing.yard.http.get("/unload")  # Or the spare would win by being warm.
            assert (await crossing.ask(way, title))[0] == 200, title
            assert [entry["name"] for entry in crossing.seen(title)] == ["spare"], title
        elif not way.as_batch_line:
            status, answer = await crossing.ask(way, title)
            assert status in (502, 503), title
            assert crossing.ids[way.role] in answer["error"]["message"], title
            await until(lambda way=way, title=title: _backs_off(crossing, way, title))


async def _backs_off(crossing, way, title):
    status, answer = await crossing.ask(way, title)
    return (status, answer["error"]["code"]) == (503, "backing_off")


async def _hold(crossing, way, title, latch):
    task = crossing.yard.spawn(
        crossing.ask(way, title, f',"wait_for":{json.dumps(latch.path)},"tag":"{title}"')
    )
    await until(lambda: title in [entry["tag"] for entry in crossing.yard.events("request")])
    return task


async def a_client_over_its_cap_is_refused(crossing):
    await crossing.start(routing=fifo(maxPerClient=1))
    for title, way in WAYS.items():
        if not way.as_batch_line:  # A job has limits of its own.
            held = await _hold(crossing, way, title, latch := crossing.yard.latch())
            status, answer = await crossing.ask(way, "one more")
            assert (status, answer["error"]["code"]) == (429, "client_limit"), title
            latch.open()
            assert (await held)[0] == 200, title


async def a_shutdown_finishes_what_runs_and_refuses_the_rest(crossing):
    await crossing.start()
    yard, latch = crossing.yard, crossing.yard.latch()
    held = {title: await _hold(crossing, way, title, latch) for title, way in WAYS.items()}
    shutdown = yard.spawn(yard.app.gateway.shut_down(asyncio.Event()))
    for title, way in WAYS.items():
        if not way.as_batch_line:  # Its line would wait for the next start.
            status, answer = await crossing.ask(way, "late")
            assert (status, answer["error"]["code"]) == (503, "shutting_down"), title
    assert not shutdown.done()
    latch.open()
    assert {title: (await task)[0] for title, task in held.items()} == dict.fromkeys(WAYS, 200)
    await shutdown


OUTCOMES = [
    only_the_name_and_the_filtered_fields_change,
    the_engines_own_refusal_passes_through,
    a_scoped_key_reaches_its_own_models_and_no_other,
    a_target_that_is_down_is_passed_over_or_named,
    a_client_over_its_cap_is_refused,
    a_shutdown_finishes_what_runs_and_refuses_the_rest,
]
