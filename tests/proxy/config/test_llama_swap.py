"""llama-swap's newer keys, and `compat.llamaSwap`."""

import pytest

from proxy.app.loading import load
from proxy.config import Files
from tests.support.commands import in_process
from tests.support.configs import ONE_MODEL, errors, loaded, warnings
from tests.support.llama_swap import COMPAT
from tests.support.yard import SWAPYARD, posix_only, swapyard, until

ON = "compat: {llamaSwap: true}\n"


@pytest.mark.parametrize(("typed", "ours", "theirs"), [(5, 5, 15), (0, 0, 15), (20, 20, 20)])
def test_only_with_compat_is_a_short_health_check_timeout_raised(typed, ours, theirs):
    text = f"{ONE_MODEL}healthCheckTimeout: {typed}\n"
    assert [loaded(text + more).models["a"].start_timeout for more in ("", ON)] == [ours, theirs]


@posix_only
@pytest.mark.parametrize(
    ("name", "compat", "owner"),
    [
        ("swapyard", {}, "swapyard"),
        ("swapyard", COMPAT, "llama-swap"),
        ("llama-swap", {}, "llama-swap"),
        ("llama-swap", {"llamaSwap": False}, "swapyard"),
    ],
)
async def test_compat_follows_the_config_or_else_the_programs_name(yard, name, compat, owner):
    (yard.folder / name).symlink_to(SWAPYARD)
    yard.write(models={"a": yard.fake("a", metadata={"type": "mine"})}, compat=compat)
    await yard.launch(program=yard.folder / name)
    (entry,) = (await yard.http.get("/v1/models")).json()["data"]
    assert entry["owned_by"] == owner
    assert entry["meta"]["llamaswap"]["type"] == ("mine" if owner == "swapyard" else "model")


@pytest.mark.parametrize(
    "text",
    [
        "models: {a: {cmd: 'true ${PORT}'}}\nhealthCheckTimeout: 5\n",
        "models: {a: {cmd: 'env vllm-wrapper serve --listen :${PORT}'}}\n",
        "models: {a: {cmd: sh -c 'systemctl start x; sleep infinity', proxy: 'http://h'}}\n",
    ],
)
def test_check_says_when_a_config_seems_to_need_compat(tmp_path, text):
    for more, is_said in ("", True), (ON, False), ("compat: {llamaSwap: false}", False):
        (tmp_path / "config.yaml").write_text(text + more)
        result = in_process("check", cwd=tmp_path)
        assert (result.returncode, "llamaSwap: true" in result.stderr) == (0, is_said)


async def test_a_config_without_models_serves_an_empty_list(yard):
    await yard.start()
    assert (await yard.http.get("/v1/models")).json()["data"] == []


def test_old_keys_say_what_takes_their_place():
    requests, listen = warnings(f"{ONE_MODEL}logRequests: true\nlisten: ':9'")
    assert "has no effect" in requests
    assert "--listen" in listen


@pytest.mark.parametrize("flag", ["-validate", "--validate", "-validate=true"])
def test_validate_checks_and_does_not_serve(tmp_path, flag):
    (tmp_path / "good.yaml").write_text("models: {a: {cmd: 'true ${PORT}'}}")
    (tmp_path / "bad.yaml").write_text("models: {a: {}}")
    good, bad = (swapyard(flag, "-config", tmp_path / f"{n}.yaml") for n in ("good", "bad"))
    assert (good.returncode, good.stdout) == (0, "config is valid: 1 model(s), 0 peer(s)\n")
    assert (bad.returncode, "models.a.cmd: is required" in bad.stderr) == (1, True)


async def test_a_profile_can_be_active_from_the_start(yard):
    profiles = {name: {"pins": {"x": name}} for name in "abc"}

    def settings(first):
        return {"profiles": profiles, "hooks": {"on_startup": {"profile": first}}}

    await yard.start(*"abc", **settings("a"))
    assert (await yard.echo("x"))["engine"] == "a"
    await yard.http.put("/api/profiles/active", json={"name": "b"})
    for first, active in ("a", "b"), ("c", "c"):
        await yard.reload(*"abc", **settings(first))
        assert (await yard.echo("x"))["engine"] == active
    assert 'no profile "z"' in errors(ONE_MODEL + "hooks: {on_startup: {profile: z}}")[0]


async def test_the_global_limit_counts_waiting_running_and_peers_requests(yard):
    peer = {"proxy": f"http://127.0.0.1:{await yard.peer()}", "models": ["m"]}
    await yard.start("a", "b", peers={"p": peer}, globalConcurrencyLimit=3)
    held = [await yard.occupy(model) for model in "am"]
    waiter = yard.begin("b")
    await yard.waiting(1)
    for model in "abm":
        refused = await yard.ask(model)
        assert (refused.status_code, refused.headers["Retry-After"]) == (429, "1")
        assert refused.json()["error"]["code"] == "concurrency_limit"
    assert (await yard.http.get("/upstream/a/metrics")).status_code == 200
    for task, latch in held:
        latch.open()
        await task
    assert [(await waiter).status_code, (await yard.ask("b")).status_code] == [200, 200]


@pytest.mark.parametrize("value", ["proxy,http", "HTTP, proxy", ["proxy", "http"]])
async def test_log_to_stdout_takes_a_list(yard, value):
    yard.write(models={"a": yard.fake("a", "--say", "from the engine")}, logToStdout=value)
    await yard.launch()
    await yard.ask("a", path="/v1/chat/completions?key=hunter2", headers={"User-Agent": 'x" y'})
    await yard.http.get("/nowhere")
    await until(lambda: '"GET /nowhere HTTP/1.1" 404' in yard.output.read_text())
    output = yard.output.read_text()
    assert '127.0.0.1 "POST /v1/chat/completions HTTP/1.1" 200 ' in output
    assert '"x\\" y"' in output
    assert "hunter2" not in output
    assert "from the engine" not in output


def test_log_to_stdout_refuses_what_names_no_stream():
    for value in ("proxy,both", "'proxy,'", "all"):
        assert "some of proxy, upstream and http" in errors(f"{ONE_MODEL}logToStdout: {value}")[0]


@pytest.mark.parametrize("text", ["healthCheckTimeout: 60", "# Models are in the folder.", None])
def test_a_config_whose_folder_has_no_models_yet_only_gets_a_warning(tmp_path, text):
    (folder := tmp_path / "models.d").mkdir()
    (file := tmp_path / "c.yaml").write_text(text or "")
    config = load(Files(file if text else None, folder))
    assert [warning.message for warning in config.warnings] == [
        "models: the config defines no model"
    ]


def test_orphans_are_the_models_that_no_set_names_by_id_alias_or_var():
    models = ", ".join(f"{m}: {{cmd: 'run ${{PORT}}', aliases: [{m}2]}}" for m in "abcde")
    matrix = "{vars: {v: b, unused: e}, sets: {one: a & v & c2, rest: +auto:orphans}}"
    plan = loaded(f"models: {{{models}}}\nmatrix: {matrix}").swapper_plan
    assert plan.sets["rest"].models == {"d", "e"}


def test_keys_that_only_a_newer_llama_swap_has_do_not_stop_a_config():
    model = "{cmd: 'run ${PORT}', disableKeepAlives: true, capabilities: {voices: [x]}}"
    found = warnings(f"models: {{a: {model}}}")
    assert len(found) == 2 and all("is ignored" in warning for warning in found)


def test_a_peers_second_name_leads_to_the_longest_model_that_it_begins_with():
    config = loaded(
        """
        peers:
          p:
            proxy: http://p
            models: [m, m-big]
            filters: {setParamsByID: {"m-big:x": {}, "p/m:x": {}, "m-q": {}, "mx": {}}}
          q: {proxy: "http://q", models: [m-q], filters: {setParamsByID: {fast: {}}}}
        """
    )
    found = [config.peer_models[name] for name in ("m-big:x", "m:x", "p/m-q", "m-q", "fast")]
    assert found == [("p", "m-big"), ("p", "m"), ("p", "m"), ("q", "m-q"), ("q", "m-q")]
    (warning,) = config.warnings
    assert "setParamsByID.mx: is ignored" in warning.text
