"""A machine with stand-in GPUs, on which `llama-server` is the real llama.cpp."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.yard import needs

HERE = Path(__file__).parent
LLAMA_SERVER = f"#!{sys.executable} -P\n" + (HERE / "llama_server.py").read_text()

needs_a_compiler = needs(shutil.which("cc"), "the stand-in GPU needs a C compiler")


class Device(NamedTuple):
    name: str
    description: str
    mebibytes: int
    is_integrated: bool = False


class Gpus:
    def __init__(self, tools, monkeypatch):
        self._folder = tools.folder.with_name("gpus")
        self._tools = tools
        (self._folder / "ledger").mkdir(parents=True)
        flags = ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        library = self._folder / "backend.so"
        subprocess.run(
            ["cc", "-shared", "-fPIC", *flags, "-o", library, HERE / "backend.c"], check=True
        )
        monkeypatch.setenv("TEST_GPUS", str(self._folder))

    def plug_in(self, *devices, on_path=True):
        (self._folder / "gpus.json").write_text(json.dumps(devices))
        if on_path:
            self._tools.add("llama-server", LLAMA_SERVER)

    def take(self, name, size):
        """Have this process hold so many bytes of a GPU, as another program would."""
        with (self._folder / "ledger" / f"{name}.{os.getpid()}").open("wb") as file:
            file.truncate(size)

    def held(self, name):
        """The bytes that each living process holds of a GPU, the most first."""
        files = (self._folder / "ledger").glob(f"{name}.*")
        sizes = [file.stat().st_size for file in files if psutil.pid_exists(int(file.suffix[1:]))]
        return sorted(filter(None, sizes), reverse=True)
