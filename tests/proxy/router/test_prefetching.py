"""Which weights are read ahead, and when."""

import asyncio
import os
import threading
from collections import Counter
from contextlib import suppress

import pytest

from proxy.engines import prefetch
from proxy.machine.system import system
from proxy.router import prefetching
from tests.support.yard import linux_only, until

MIB = 2**20
ADAPTIVE = {"scheduler": {"use": "adaptive", "settings": {"adaptive": {"loadAhead": False}}}}


class Reads:
    """Stands in for the disk, on a machine with 1,000 MiB of RAM that swapyard may fill."""

    def __init__(self, yard, monkeypatch):
        self.yard, self.steps, self.is_free = yard, [], threading.Event()
        self.is_free.set()
        monkeypatch.setattr(prefetch, "_read", self._read)
        monkeypatch.setattr(prefetching, "free_ram", lambda: 1250 * MIB)
        monkeypatch.setattr(prefetching, "_QUIET_BEFORE_A_GUESS", 1000)
        monkeypatch.setattr(prefetching, "_LEAST_TIME_BETWEEN_GUESSES", 1000)
        self._monkeypatch = monkeypatch

    def _read(self, path, offset, length):
        self.steps.append((path.stem, length))
        self.is_free.wait(20)

    def model(self, name, mebibytes, *flags):
        with (self.yard.folder / f"{name}.gguf").open("wb") as file:
            file.truncate(mebibytes * MIB)
        return self.yard.fake(name, "-m", file.name, *flags)

    def be_idle(self):
        self.steps.clear()
        self._monkeypatch.setattr(prefetching, "_QUIET_BEFORE_A_GUESS", 0)

    @property
    def mebibytes(self):
        total = Counter()
        for name, length in list(self.steps):
            total[name] += length / MIB
        return dict(total)

    async def come_to(self, **wanted):
        await until(lambda: self.mebibytes == wanted)
        await asyncio.sleep(0.5)
        assert list(self.mebibytes.items()) == list(wanted.items())


@pytest.fixture
def reads(yard, monkeypatch):
    return Reads(yard, monkeypatch)


async def test_weights_are_read_beside_the_stop_and_the_start(yard, reads):
    stop = yard.latch()
    old = reads.model("old", 900, "--stop-until", stop.path)
    await yard.start(models={"old": old, "new": reads.model("new", 300)})
    await yard.echo("old")
    reads.steps.clear()
    answer = yard.begin("new")
    await reads.come_to(new=300)
    stop.open()
    await answer


async def test_of_a_waiting_model_only_what_fits_beside_the_running_one_is_read(yard, reads):
    await yard.start(models={"busy": reads.model("busy", 700), "huge": reads.model("huge", 9000)})
    _, latch = await yard.occupy("busy")
    reads.steps.clear()
    answer = yard.begin("huge")
    await reads.come_to(huge=300)
    latch.open()
    await answer


@pytest.mark.parametrize(
    ("flags", "settings"),
    [(["--load-mode", "dio"], {}), (["--direct-io"], {}), ([], {"prefetch": False})],
)
async def test_nothing_is_read_under_direct_io_or_if_it_is_off(yard, reads, flags, settings):
    await yard.start("other", models={"a": reads.model("a", 10, "--load", 0.3, *flags)}, **settings)
    reads.be_idle()
    for model in "a", "other":
        await yard.echo(model)
    await reads.come_to()


async def test_while_idle_the_model_that_comes_next_is_read_also_after_a_restart(yard, reads):
    models = {name: reads.model(name, 400) for name in "abc"} | {"unused": reads.model("unused", 1)}
    await yard.start(models=models, routing=ADAPTIVE)
    for model in "abcabcca":
        await yard.echo(model)
    reads.be_idle()
    await reads.come_to(a=400, b=400, c=200)
    await yard.stack.aclose()
    reads.steps.clear()
    await yard.start(models=models, routing=ADAPTIVE)
    await until(lambda: sum(reads.mebibytes.values()) == 1000)
    assert (reads.steps[0][0], "unused" in reads.mebibytes, yard.starts()[-1]) == ("b", False, "a")


async def test_nothing_is_guessed_beside_a_model_that_needs_all_the_ram(yard, reads):
    await yard.start(models={"small": reads.model("small", 10), "big": reads.model("big", 1100)})
    for model in "small", "big":
        await yard.echo(model)
    reads.be_idle()
    await reads.come_to()


async def test_nothing_is_guessed_beside_a_large_model_with_hidden_weights(
    yard, reads, monkeypatch
):
    monkeypatch.setattr(prefetching, "_MOST_HELD_WITHOUT_WEIGHTS", MIB)
    await yard.start(models={"unknown": reads.model("unknown", 1), "b": reads.model("b", 10)})
    for model in "b", "unknown":
        await yard.echo(model)
    reads.be_idle()
    await reads.come_to()
    await yard.http.get("/unload")
    await until(lambda: reads.mebibytes.get("b") == 10)


async def test_a_likely_model_is_read_again_as_it_may_have_been_dropped(yard, reads, monkeypatch):
    monkeypatch.setattr(prefetching, "_LEAST_TIME_BETWEEN_GUESSES", 0)
    monkeypatch.setattr(prefetching, "_MOST_TIME_BETWEEN_GUESSES", 0)
    await yard.start("a", models={"b": reads.model("b", 10)})
    for model in "ba":
        await yard.echo(model)
    reads.be_idle()
    await until(lambda: reads.mebibytes.get("b", 0) >= 30)


async def test_a_guess_pauses_for_a_request_and_then_goes_on(yard, reads):
    await yard.start("a", models={"b": reads.model("b", 640)})
    for model in "ba":
        await yard.echo(model)
    reads.is_free.clear()
    reads.be_idle()
    await until(lambda: reads.steps)
    answer, latch = await yard.occupy("a")
    reads.is_free.set()
    await reads.come_to(b=64)
    latch.open()
    await answer
    await reads.come_to(b=640)


@linux_only
@pytest.mark.parametrize("can_map", [True, False])
def test_a_read_brings_just_its_piece_from_the_disk(tmp_path, monkeypatch, can_map):
    if not can_map:
        monkeypatch.setattr(system, "cache_without_copying", lambda *_: False)
    (file := tmp_path / "weights").write_bytes(b"x" * (96 * MIB + 5))
    with file.open("rb") as weights:
        os.fsync(weights.fileno())
        os.posix_fadvise(weights.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

        def is_cached(offset):
            with suppress(BlockingIOError):
                return bool(os.preadv(weights.fileno(), [bytearray(1)], offset, os.RWF_NOWAIT))
            return False

        try:
            stays_cached = is_cached(0)
        except OSError:
            stays_cached = True
        if stays_cached:
            pytest.skip("this file system does not show what is cached")
        prefetch._read(file, 64 * MIB + 7, 32 * MIB - 2)
        assert [is_cached(offset * MIB) for offset in (32, 65, 96)] == [False, True, True]
