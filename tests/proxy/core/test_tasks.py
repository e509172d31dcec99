"""Background loops outlive their failures."""

import threading

from proxy.core import tasks
from proxy.machine import disk


async def test_a_loop_that_finds_no_room_for_a_thread_starts_anew(monkeypatch, caplog):
    real_start = threading.Thread.start
    results = []

    def refuse_once(thread):
        monkeypatch.setattr(threading.Thread, "start", real_start)
        raise RuntimeError("can't start new thread")

    async def loop():
        results.append(await disk.run(lambda: "measured"))

    monkeypatch.setattr(tasks, "_PAUSE_AFTER_A_FAILURE", 0)
    monkeypatch.setattr(threading.Thread, "start", refuse_once)
    owner = tasks.Tasks()
    owner.keep_running(loop)
    await owner.wait(30)
    assert results == ["measured"]
    assert "too little memory" in caplog.text
    assert "Traceback" not in caplog.text
