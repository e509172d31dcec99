import json
import os
import re
from pathlib import Path

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from proxy.cli.main import swapyard as command
from tests.support.yard import swapyard

EXAMPLE = Path(__file__).parents[3] / "config.example.yaml"
SAMPLES = os.environ.get("SWAPYARD_SAMPLE_CONFIGS")


def run(*arguments, env=None):
    return CliRunner().invoke(command, list(map(str, arguments)), env=env, catch_exceptions=False)


def test_check_warns_of_what_is_missing_and_creates_nothing(tmp_path):
    (tmp_path / "config.yaml").write_text(
        "store: {path: gone/db}\nmodels:\n  a:\n    cmd: no-server -m ~/a.gguf --port ${PORT}\n"
        "  b: {cmd: 'true serve org/on-a-hub ${PORT}'}"
    )
    result = swapyard("check", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (
        0,
        "config.yaml is valid (models: 2, warnings: 3)\n",
    )
    assert result.stderr.splitlines() == [
        "config.yaml:1: warning: store.path: the folder gone does not exist; serving creates it",
        'config.yaml:4: warning: models.a.cmd: cannot run "no-server": '
        "No such file or directory; "
        "install it or give its full path",
        'config.yaml:4: warning: models.a.cmd: the model file "~/a.gguf" does not exist; '
        "no shell expands ~; write ${env.HOME}",
    ]
    assert os.listdir(tmp_path) == ["config.yaml"]


def test_check_gives_errors_and_warnings_together(tmp_path):
    (tmp_path / "c.yaml").write_text("models:\n  a:\n    cdm: run")
    result = run("check", tmp_path / "c.yaml")
    assert result.exit_code == 1
    assert "c.yaml:2: models.a.cmd: is required" in result.stderr
    assert 'c.yaml:3: warning: unknown key "cdm" is ignored; did you mean "cmd"?' in result.stderr


def test_the_resolved_config_masks_keys(tmp_path):
    (tmp_path / "c.yaml").write_text(
        "macros: {k: hunter1}\napiKeys: ['${k}']\nmodels: {a: {cmd: 'true ${PORT}', ttl: 5m}}\n"
        "peers: {p: {proxy: 'http://127.0.0.1:1', models: [m], apiKey: hunter2}}"
    )
    output = run("check", "--json", "--config", tmp_path / "c.yaml").stdout
    assert "hunter" not in output
    model = json.loads(output)["models"]["a"]
    assert (model["argv"], model["ttl"]) == (["true", "5800"], 300)


def test_explain_says_what_goes_and_by_which_rule():
    result = run("explain", "gpt-4o-mini", "--running", "coder, embed", "--config", EXAMPLE)
    assert result.stdout.splitlines() == [
        "To run chat:",
        "  evict: coder",
        "  keep:  embed",
        '  rule:  group "(default)" runs one member at a time',
    ]
    assert 'did you mean "chat"' in run("explain", "caht", "--config", EXAMPLE).stderr


def test_the_schema_takes_what_swapyard_takes_and_catches_slips():
    schema = json.loads(run("schema").stdout)
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    validator.validate(yaml.safe_load(EXAMPLE.read_text()))
    validator.validate({"apiKeys": ["k"], "startPort": "${p}", "hooks": {"on_startup": None}})
    for model in ({}, {"cmd": "x", "tll": 1}, {"cmd": "x", "unlisted": "maybe"}):
        assert not validator.is_valid({"models": {"a": model}})


@pytest.mark.skipif(not SAMPLES, reason="set SWAPYARD_SAMPLE_CONFIGS to a folder of real configs")
@pytest.mark.parametrize(
    "file", sorted(Path(SAMPLES).glob("*.yaml")) if SAMPLES else [None], ids=str
)
def test_a_real_users_config_resolves_as_in_llama_swap(file):
    """Beside each NAME.yaml, NAME.json holds what llama-swap made of it."""
    expected = json.loads(file.with_suffix(".json").read_text())
    env = {name: f"{name}-value" for name in re.findall(r"\$\{env\.(\w+)", file.read_text())}
    result = run("check", "--json", "--config", file, env=env)
    if "error" in expected:
        assert (result.exit_code, expected["names"] in result.stderr) == (1, True)
        return
    resolved = json.loads(result.stdout)
    models = {
        name: {field: model[field] for field in expected["models"][name]}
        for name, model in resolved["models"].items()
    }
    assert {"router": resolved["router"], "models": models} == expected


def test_check_warns_of_a_model_file_that_is_no_gguf(tmp_path):
    (tmp_path / "m.gguf").write_text("<html>Please sign in</html>")
    (tmp_path / "c.yaml").write_text(
        f"models: {{a: {{cmd: 'true -m {tmp_path}/m.gguf ${{PORT}}'}}}}"
    )
    assert "is not a GGUF file" in run("check", tmp_path / "c.yaml").stderr
