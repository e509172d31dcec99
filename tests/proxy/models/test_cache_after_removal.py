"""After a model is deleted, huggingface_hub still finds its cache sound."""

import pytest
from huggingface_hub import scan_cache_dir

from proxy.models.removal import plan_removal
from tests.support.configs import loaded

OLD = "1" * 40
NEW = "2" * 40


def config():
    return loaded("discover: {stores: [huggingface]}")


def remove(model):
    before = config()
    plan_removal(before.models[model], before).carry_out()


def put(home, path, text=""):
    file = home.hub / "models--o--r" / path
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)
    return file


def test_refs_go_with_their_snapshot_and_an_older_model_keeps_its_name(home):
    older = home.in_hub("o/r", "m-Q4_0.gguf", commit=OLD, tensor=1)
    home.in_hub("o/r", "m-Q8_0.gguf", commit=NEW, tensor=2)
    put(home, "refs/refs/pr/1", NEW)
    put(home, "refs/v1", OLD)
    assert sorted(config().models) == ["o/r:Q4_0", "o/r:Q8_0"]
    remove("o/r:Q8_0")
    scan = scan_cache_dir(home.hub)
    assert (scan.warnings, [list(each.refs) for each in scan.repos]) == ([], [["v1"]])
    assert (list(config().models), older.exists()) == (["o/r:Q4_0"], True)


def test_the_hubs_notes_go_with_the_last_model(home):
    home.in_hub("o/r", "m-Q4_0.gguf", commit=NEW)
    put(home, f"trees/{NEW}.json", "{}")
    put(home, f".no_exist/{NEW}/config.json")
    put(home, "refs/v1", NEW)
    remove("o/r:Q4_0")
    assert list(home.hub.iterdir()) == []


@pytest.mark.parametrize("name", ["abc", "abc.incomplete"])
def test_another_programs_blob_stays_in_a_sound_repository(home, name):
    link = home.in_hub("o/r", "m-Q4_0.gguf")
    blob = put(home, f"blobs/{name}", "theirs")
    remove("o/r:Q4_0")
    assert (scan_cache_dir(home.hub).warnings, blob.read_text()) == ([], "theirs")
    assert link.parent.exists() == name.endswith(".incomplete")
