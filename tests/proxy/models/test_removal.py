"""Deleting a model takes its own files from the hub's cache, and nothing else."""

import os
from contextlib import suppress
from pathlib import Path

import pytest

from proxy.config.writing import as_yaml, quoted
from proxy.models.removal import CannotRemove, plan_removal
from tests.support.configs import loaded
from tests.support.ggufs import write_gguf
from tests.support.yard import posix_only

EVERYWHERE = {"stores": ["huggingface", "lmstudio", "ollama"]}


def config(**settings):
    return loaded(as_yaml({"discover": EVERYWHERE} | settings))


def remove(model, **settings):
    before = config(**settings)
    removal = plan_removal(before.models[model], before)
    removal.carry_out()
    return removal.size


def bytes_in(folder):
    files = [file for file in folder.rglob("*") if file.is_file() and not file.is_symlink()]
    return sum(file.stat().st_size for file in files if file.name != "main")


def test_a_shared_projector_goes_with_the_last_model_that_needs_it(home):
    for part in 1, 2:
        home.in_hub("o/r", f"Q8_0/m-Q8_0-0000{part}-of-00002.gguf", tensor=100 * part)
    home.in_hub("o/r", "m-Q4_0.gguf", tensor=7)
    eyes = home.in_hub("o/r", "mmproj-F16.gguf", architecture="clip")
    before = bytes_in(home.hub)
    assert remove("o/r:Q8_0") == before - bytes_in(home.hub) > 1200
    assert (list(config().models), eyes.exists()) == (["o/r:Q4_0"], True)
    remove("o/r:Q4_0")
    assert list(home.hub.iterdir()) == []


def test_no_older_revision_takes_the_place_of_a_deleted_model(home):
    home.in_hub("o/r", "m-Q4_0.gguf", commit="1" * 40, tensor=1)
    home.in_hub("o/r", "m-Q8_0.gguf", commit="1" * 40, tensor=3)
    home.in_hub("o/r", "m-Q4_0.gguf", tensor=4)
    remove(config().ids["o/r:Q4_0"])
    assert list(config().models) == ["o/r:Q8_0"]
    assert bytes_in(home.hub) == len(home.content(tensor=3))


def test_other_files_of_the_same_quantisation_and_other_branches_stay(home):
    others = [
        home.in_hub("o/r", "m-Q4_0.safetensors", b"x", commit="1" * 40),
        home.in_hub("o/r", "other-Q4_0.gguf", commit="1" * 40, tensor=1),
        home.in_hub("o/r", "m-Q4_0.gguf", commit="2" * 40, tensor=2),
    ]
    (home.hub / "models--o--r/refs/dev").write_text("2" * 40)
    own = home.in_hub("o/r", "m-Q4_0.gguf", tensor=3)
    remove("o/r:Q4_0")
    assert [file.exists() for file in (own, *others)] == [False, True, True, True]


@posix_only
def test_a_blob_that_the_whole_cache_shares_goes_with_its_last_repository(home):
    shared = home.hub / "blobs" / "ab" / ("ab" * 32)
    shared.parent.mkdir(parents=True)
    for repository in "o/a", "o/b":
        blob = home.in_hub(repository, "m-Q4_0.gguf").resolve()
        blob.replace(shared)
        blob.symlink_to(os.path.relpath(shared, blob.parent))
    size = shared.stat().st_size
    assert (remove("o/a:Q4_0"), list(config().models)) == (0, ["o/b:Q4_0"])
    assert (remove("o/b:Q4_0"), shared.exists()) == (size, False)


@posix_only
def test_a_hard_link_takes_its_blob_along(home):
    link = home.in_hub("o/r", "m-Q4_0.gguf")
    blob = link.resolve()
    link.unlink()
    link.hardlink_to(blob)
    size = blob.stat().st_size
    assert (remove("o/r:Q4_0"), bytes_in(home.hub)) == (size, 0)


@posix_only
def test_what_a_link_in_the_cache_leads_to_elsewhere_stays(home):
    mine = write_gguf(home.folder / "mine" / "m-Q8_0.gguf")
    link = home.in_hub("o/r", "m-Q4_0.gguf")
    link.unlink()
    link.symlink_to(target := write_gguf(home.folder / "target.gguf"))
    (link.parent / "linked").symlink_to(mine.parent)
    with pytest.raises(CannotRemove, match="yours to delete"):
        remove("o/r:Q8_0")
    assert (remove("o/r:Q4_0"), mine.exists(), target.exists()) == (0, True, True)


@pytest.mark.parametrize("follows_the_link", [False, True])
def test_a_file_that_the_configs_own_model_uses_stays(home, follows_the_link):
    link = home.in_hub("o/r", "m-Q4_0.gguf")
    file = link.resolve() if follows_the_link else link
    models = {"mine": {"cmd": f"llama-server -m {quoted(file)} --port ${{PORT}}"}}
    if file == link:
        with pytest.raises(CannotRemove, match='"mine" may use the same file'):
            remove("o/r:Q4_0", models=models)
    else:
        assert remove("o/r:Q4_0", models=models) == 0
    assert file.exists()


@pytest.mark.parametrize(
    "flags",
    ["-hf O/r:q4_0", "-hf o/r:4_0", "-hf o/r -hff m-Q4_0.gguf", "-hf o/big -hfd o/r:Q4_0"],
)
def test_a_model_that_an_engine_takes_from_the_cache_by_its_name_stays(home, flags):
    home.in_hub("o/r", "m-Q4_0.gguf")
    home.in_hub("o/r", "m-Q4_0_4_4.gguf", tensor=1)
    models = {"mine": {"cmd": f"llama-server {flags} --port ${{PORT}}"}}
    assert remove("o/r:Q4_0_4_4", models=models)
    with pytest.raises(CannotRemove, match='"mine" may use the same file'):
        remove("o/r:Q4_0", models=models)


@pytest.mark.parametrize(("other", "is_needed"), [("Q4_K_M", False), ("IQ3_M", True)])
def test_with_no_tag_an_engine_may_take_any_model_unless_the_usual_one_is_there(
    home, other, is_needed
):
    file = home.in_hub("o/r", "m-Q6_K.gguf")
    home.in_hub("o/r", f"m-{other}.gguf", tensor=1)
    with suppress(CannotRemove):
        remove("o/r:Q6_K", models={"mine": {"cmd": "llama-server -hf o/r:latest --port ${PORT}"}})
    assert file.exists() == is_needed


def test_it_stays_too_if_that_engines_model_has_taken_the_repositorys_name(home):
    home.in_hub("o/r", "m-Q4_0.gguf")
    with pytest.raises(CannotRemove, match='"o/r" may use the same file'):
        remove("o/r:Q4_0", models={"o/r": {"cmd": "llama-server -hf o/r --port ${PORT}"}})


def test_the_projector_that_an_engine_takes_from_the_cache_stays(home):
    home.in_hub("o/r", "m-Q4_0.gguf")
    unwanted = home.in_hub("o/r", "m-Q8_0.gguf", tensor=1)
    eyes = home.in_hub("o/r", "mmproj-F16.gguf", architecture="clip")
    remove("o/r:Q8_0", models={"o/r:Q4_0": {"cmd": "llama-server -hf o/r:Q4_0 --port ${PORT}"}})
    assert (unwanted.exists(), eyes.exists()) == (False, True)


def test_a_model_may_have_its_projector_in_another_revision(home):
    home.in_hub("o/r", "m-Q4_0.gguf", commit="1" * 40)
    eyes = home.in_hub("o/r", "mmproj-F16.gguf", architecture="clip")
    remove("o/r:Q4_0")
    assert (eyes.exists(), list(home.hub.iterdir())) == (False, [])


@pytest.mark.parametrize(
    ("put", "model", "owner"),
    [
        (lambda home: home.in_ollama("m/1", model=home.content()), "m:1", "ollama rm"),
        (lambda home: home.in_lm_studio("o/r/m-Q4_0.gguf"), "o/r:Q4_0", "LM Studio"),
        (lambda home: write_gguf(Path("mine/m.gguf")), "m", "folder of your own"),
    ],
)
def test_other_programs_stores_and_the_users_folders_are_never_touched(home, put, model, owner):
    file = put(home)
    with pytest.raises(CannotRemove, match=owner):
        remove(model, discover=EVERYWHERE | {"folders": ["mine"]})
    assert file.exists()
