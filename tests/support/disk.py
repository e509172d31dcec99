"""A folder whose disk can hang, for a swapyard that runs in the test's own process."""

import os
import threading

from tests.support.ggufs import write_gguf


class Share:
    def __init__(self, yard, monkeypatch):
        self.folder = yard.folder / "share"
        self.folder.mkdir()
        self.weights = write_gguf(self.folder / "far.gguf")
        self.hung_calls = 0
        self._answers = threading.Event()
        self._answers.set()
        self._stat = os.stat
        monkeypatch.setattr(os, "stat", self._slow_stat)

    def hang(self):
        self._answers.clear()

    def heal(self):
        self._answers.set()

    def _slow_stat(self, path, **settings):
        if str(path).startswith(str(self.folder)) and not self._answers.is_set():
            assert threading.current_thread() is not threading.main_thread(), "it blocks the loop"
            self.hung_calls += 1
            self._answers.wait(100)
        return self._stat(path, **settings)
