"""The docs, held to the product."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import pytest
import yaml

from proxy.config.export import json_schema
from proxy.machine.system import system
from proxy.server.api.routes import ROUTES
from proxy.server.http.route_table import ANY, Access
from tests.support import plugins, reference
from tests.support.configs import loaded
from tests.support.fake_nvml import FakeNvml
from tests.support.hub import Hub
from tests.support.yard import swapyard

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)
OPENAPI = yaml.safe_load((ROOT / "docs/openapi.yaml").read_text("utf-8"))
MODELS_OF_THE_GUIDE = "models:\n" + "".join(
    f"  {name}: {{cmd: 'llama-server --port ${{PORT}}'}}\n"
    for name in ("chat", "embed", "coder", "vision", "Qwen")
)


@pytest.fixture
def example(tmp_path, monkeypatch):
    """The plug-in page's module, and its routing."""
    page = (ROOT / "docs/reference/plug-ins.md").read_text("utf-8")
    code, config = re.findall(r"```(?:python|yaml)\n(.*?)```", page, re.DOTALL)
    plugins.install(code, tmp_path, monkeypatch)
    return yaml.safe_load(config)["routing"]


async def test_the_worked_example_does_what_its_page_says(yard, example):
    await plugins.check_on_a_server(yard, example)


def test_the_examples_keep_the_schedulers_invariants(example):
    plugins.check_invariants()


def test_the_openapi_description_has_exactly_the_admin_routes():
    described = {
        (method.upper(), path) for path, methods in OPENAPI["paths"].items() for method in methods
    }
    assert described == {
        (r.method, r.path)
        for r in ROUTES
        if r.access is Access.ADMIN and r.method not in (ANY, "HEAD")
    }


async def test_each_admin_route_answers_as_described(yard, home, monkeypatch):
    hub = await Hub().start(yard.stack, monkeypatch)
    hub.repositories["o/proxy"] = {"m-Q4_0.gguf": home.content()}
    home.in_hub("o/r", "m-Q4_0.gguf")
    discover = {"stores": ["huggingface"], "cmd": "engine"}
    await yard.start("a", "b", captureBuffer=1, profiles={"p": {}}, discover=discover)
    paths = OPENAPI["paths"]
    routes = [(path, method) for path in paths for method in paths[path]]
    for path, method in routes:
        operation = paths[path][method]
        await yard.echo("a")
        running, latch = await yard.occupy("a")
        queued = yard.begin("b")
        await yard.waiting(1)
        state, activity = [
            (await yard.http.get(f"/api/{name}")).json() for name in ("state", "activity")
        ]
        its_id = state["queue"][0]["id"] if "cancel" in path else activity["data"][0]["id"]
        if "captures" in path:
            its_id = (await yard.http.get("/api/metrics/activity")).json()["data"][0]["id"]
        url = path.format(model="o/r" if "catalog" in path else "a", source="a", id=its_id)
        body = {"name": "p", "model": "a"} if "requestBody" in operation else None
        if path == "/api/pull":
            body = {"model": "o/proxy"}
        if path == "/models/load":
            latch.open()
        query = {"stream": "proxy", "q": "proxy"}
        async with yard.http.stream(method, url, json=body, params=query) as response:
            ((kind, content),) = operation["responses"]["200"]["content"].items()
            assert (response.status_code, response.headers["Content-Type"].split(";")[0]) == (
                200,
                kind,
            ), path
            if kind == "application/json":
                jsonschema.validate(
                    json.loads(await response.aread()),
                    content["schema"] | {"components": OPENAPI["components"]},
                )
        latch.open()
        await running
        await queued


async def test_the_manual_lists_every_metric_and_the_dashboards_use_no_other(yard, monkeypatch):
    FakeNvml(monkeypatch)
    await yard.start("a")
    exported = set(
        re.findall(r"^# TYPE (\w+)", (await yard.http.get("/metrics")).text, re.MULTILINE)
    )
    for name in exported:
        assert (
            name.startswith(("llamaswap_", "process_"))
            or f"`{name.removeprefix('swapyard_')}`" in MANUAL
        )
    for file in ("grafana.json", "alerts.yaml"):
        used = re.findall(
            r"(?:swapyard|llamaswap)_\w+", (ROOT / "docs/deploy" / file).read_text("utf-8")
        )
        assert {re.sub("_(bucket|sum)$", "", name) for name in used} <= exported


def test_the_manual_names_every_key_of_the_config():
    schema = json_schema()
    keys = {key for section in (schema, *schema["$defs"].values()) for key in section["properties"]}
    assert {key for key in keys if not re.search(rf"[`.{{ \n]{key}[`.:,\s]", MANUAL)} == set()


def test_the_tables_of_keys_and_commands_are_current():
    for page, content in reference.pages().items():
        assert page.read_text("utf-8") == content, "run scripts/reference"


@pytest.mark.parametrize("text", re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL), ids=len)
def test_each_config_in_the_manual_loads_without_a_warning(text, example, home):
    home.in_hub("unsloth/Qwen3-8B-GGUF", "Qwen3-8B-Q4_K_M.gguf")
    if text.startswith("cluster:") and system.WHY_NO_RAY:
        pytest.skip("Ray does not run here")
    if not re.search("^(models|discover):", text, re.MULTILINE):  # It is to be added to a config.
        text += MODELS_OF_THE_GUIDE
    assert loaded(text, ADMIN_KEY="a", EDITORS_KEY="b").warnings == ()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_each_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^):#]*)(?:#([^)]+))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.+)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in {
                re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings
            }


def test_the_service_files_parse_and_their_flags_exist():
    unit = (ROOT / "docs/deploy/swapyard.service").read_text("utf-8")
    service = ElementTree.parse(ROOT / "docs/deploy/swapyard-service.xml")
    known = swapyard("serve", "--help").stdout
    for line in re.search("ExecStart=.*", unit)[0], service.findtext("arguments"):
        flags = re.findall(r"--[\w-]+", line)
        assert flags and all(flag in known for flag in flags)
