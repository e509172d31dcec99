"""A name that a release gave to a found model stays with that model.

Commit baa8a61 wrote `names-baa8a61`, when only the older file of each test was there.
"""

import json
import shutil
from pathlib import Path

from tests.promises.setting import ANY_FOLDER, RELEASED
from tests.support.commands import in_process
from tests.support.ggufs import write_gguf
from tests.support.yard import linux_only

OLDER, NEWER = 1024, 2048
"""The two files are told apart by their contexts."""


def listed(*arguments):
    done = in_process("ls", "--json", *arguments)
    assert done.returncode == 0, done.stderr
    return {model["name"]: model["context"] for model in json.loads(done.stdout)["models"]}


def check_that_the_older_keeps(name, tmp_path, *arguments):
    names = shutil.copytree(RELEASED / "names-baa8a61", tmp_path / "state/swapyard/names")
    models = listed(*arguments)
    assert models.pop(name) == OLDER
    assert list(models.values()) == [NEWER]

    shutil.rmtree(names)
    assert listed(*arguments)[name] == NEWER, "the newer file was no rival for the name"


def test_a_model_in_a_store_keeps_its_name(home, tmp_path):
    home.in_lm_studio("org/Tiny-GGUF/tiny-Q4_1.gguf", context_length=OLDER)
    home.in_hub("org/Tiny-GGUF", "tiny-Q4_1.gguf", context_length=NEWER)
    check_that_the_older_keeps("org/Tiny-GGUF:Q4_1", tmp_path)


@linux_only
def test_a_model_in_a_folder_keeps_its_name(home, tmp_path):
    write_gguf(Path("models/old/tiny.gguf"), context_length=OLDER)
    write_gguf(Path("models/tiny.gguf"), context_length=NEWER)
    check_that_the_older_keeps("tiny", tmp_path, "--models", ANY_FOLDER)
