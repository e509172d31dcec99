"""A program written against a release keeps working.

The files in `released` only ever grow: a release adds its new lines, and none is changed.
"""

import pytest
import yaml

from tests.promises import surface
from tests.promises.setting import RELEASED
from tests.support import plugins


def promised(*kinds):
    lines = (RELEASED / "interface.txt").read_text().splitlines()
    found = {line for line in lines if line.startswith(kinds)}
    assert found
    return found


@pytest.mark.parametrize(
    ("kinds", "present"),
    [
        (("command", "flag"), surface.flags),
        (("key",), surface.keys),
        (("route",), surface.routes),
        (("python",), surface.exports),
    ],
)
def test_every_released_name_is_still_there(kinds, present):
    assert promised(*kinds) - set(present()) == set()


async def test_every_released_field_and_metric_is_still_there(yard, monkeypatch):
    assert promised("field", "metric") - await surface.answers(yard, monkeypatch) == set()


async def test_every_released_field_of_ollamas_api_is_still_there(yard, monkeypatch):
    assert promised("ollama") - await surface.ollama_answers(yard, monkeypatch) == set()


async def test_every_released_field_that_a_command_prints_is_still_there(yard):
    assert promised("output") - await surface.outputs(yard) == set()


@pytest.fixture
def routing(tmp_path, monkeypatch):
    plugins.install((RELEASED / "plugin.py.txt").read_text(), tmp_path, monkeypatch)
    return yaml.safe_load((RELEASED / "plugin.yaml").read_text())["routing"]


async def test_the_released_plug_in_example_still_works(yard, routing):
    await plugins.check_on_a_server(yard, routing)


def test_the_released_plug_in_example_keeps_the_invariants(routing):
    plugins.check_invariants()
