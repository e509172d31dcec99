import os
import time

import pytest

from proxy.engines.llama_cpp import prompt_files
from tests.support.configs import loaded


def test_errands_displace_no_long_chat_but_what_is_days_old_goes(tmp_path):
    (folder := tmp_path / "model/mark/0").mkdir(parents=True)
    files = {"chat": (900, 1), "old": (950, 100), **{f"errand{n}": (50, 0) for n in range(9)}}
    for name, (size, hours) in files.items():
        (folder / f"{name}.bin").write_bytes(bytes(size))
        os.utime(folder / f"{name}.bin", (time.time() - 3600 * hours,) * 2)
    prompt_files.trim(tmp_path, 1000)
    assert sorted(file.stem.rstrip("0123456789") for file in folder.iterdir()) == [
        "chat",
        "errand",
        "errand",
    ]


@pytest.mark.parametrize(
    ("entry", "ending"),
    [
        ("cmd: llama-server", "--slot-save-path ${CACHE_DIR}"),
        ("cmd: llama-server --slot-save-path ${CACHE_DIR} -c 1", "-c 1"),
        ("cmd: llama-server --slot_save_path /mine", "/mine"),
        ('cmd: sh -c "exec llama-server"', 'llama-server --slot-save-path "${CACHE_DIR}"'),
        ("cmd: docker run llama.cpp:server -m m", "-m m --slot-save-path /swapyard-cache/"),
        ("cmd: llama-server\n    promptCache: false", None),
        ("cmd: llama-server --embeddings", None),
        ("cmd: vllm serve m", None),
    ],
)
def test_the_top_level_setting_covers_what_is_recognisably_llama_cpp(entry, ending):
    config = loaded(f"promptCache: true\nmodels:\n  a:\n    proxy: http://localhost:1\n    {entry}")
    model = config.models["a"]
    assert (model.settings.prompt_cache, config.warnings) == (bool(ending), ())
    assert " ".join(model.argv).endswith(ending) if ending else "save" not in " ".join(model.argv)
