"""Stand-ins for programs on PATH."""

import os
import shlex
import sys

from tests.support.yard import FAKE_ENGINE


class Tools:
    def __init__(self, folder, monkeypatch):
        self.folder = folder / "bin"
        self.folder.mkdir()
        self._monkeypatch = monkeypatch
        monkeypatch.setenv("PATH", f"{self.folder}:{os.environ['PATH']}")

    def add(self, name, text):
        (self.folder / name).write_text(text)
        (self.folder / name).chmod(0o755)

    def recorded(self, name, answers):
        """`answers` has what it prints, by a part of its arguments."""
        cases = (f"*'{part}'*) printf %s {shlex.quote(text)};;" for part, text in answers.items())
        self.add(name, f'#!/bin/sh\ncase "$*" in {" ".join(cases)} *) exit 2;; esac\n')

    def nvidia_smi(self, *cards):
        """Each card is its name, and its size and use in GiB."""
        rows = (
            f"GPU-{n}{n}ab, {name}, {size * 1024}, {used * 1024}, 0, 40, 30, 20.5\n"
            for n, (name, size, used) in enumerate(cards)
        )
        self.recorded("nvidia-smi", {"query-gpu": "".join(rows), "query-compute-apps": ""})

    def llama_server(self, *gpus):
        self._monkeypatch.setenv("FAKE_GPUS", ",".join(gpus))
        self._monkeypatch.setenv("FAKE_ENGINE", str(FAKE_ENGINE))
        script = FAKE_ENGINE.with_name("fake_llama_server.py").read_text()
        self.add("llama-server", f"#!{sys.executable} -IS\n{script}")

    def questions(self):
        """What llama-server was asked, each with the pid that answered."""
        file = self.folder / "questions"
        lines = file.read_text().splitlines() if file.exists() else []
        return [(line.rpartition(" ")[0], int(line.rpartition(" ")[2])) for line in lines]


def llama_needing(yard, name, gib, flags="", **settings):
    own = f"--name {name} --journal {yard.journal} --port ${{PORT}}"
    return {"cmd": f"llama-server --needs {gib} {flags} {own}", **settings}
