"""The programs and files that a release had before it when it stored something.

What is stored of a model goes by its command, and by its files' sizes and times.
So nothing that this writes may change.
"""

import os
import sys
from pathlib import Path

from proxy.config.writing import quoted

RELEASED = Path(__file__).with_name("released")
SLOT_ENGINE = quoted(sys.executable, "-IS", Path(__file__).with_name("slot_engine.py"))
MODEL_A = {
    "cmd": "./engine -m a.gguf --slot-save-path ${CACHE_DIR} --port ${PORT}",
    "promptCache": True,
}
ANY_FOLDER = "/proc/self/cwd/models"
"""Found models go by their absolute paths. On Linux this one is the same in any working folder."""


def lay_out(folder, engine, monkeypatch):
    """Enters `folder`, and makes `./engine` there run the command `engine`."""
    monkeypatch.chdir(folder)
    monkeypatch.setenv("ENGINE", engine)
    Path("engine").write_text('#!/bin/sh\neval exec "$ENGINE" \'"$@"\'\n')
    Path("a.gguf").write_bytes(b"GGUF\x03" + bytes(19))
    for name in ("engine", "a.gguf"):
        os.chmod(name, 0o755)
        backdate(name)


def backdate(file):
    os.utime(file, (10**9, 10**9))
