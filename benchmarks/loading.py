"""A swap between models of a real size, beside the bare engine's and its router mode's."""

import random
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from statistics import median
from typing import NamedTuple

import click
from gguf import GGUFReader

from benchmarks import rig
from benchmarks.results import Results, median_ratio, shuffled
from benchmarks.swaps import drop_from_page_cache, timed
from proxy.cli.demo_model import fetch_model
from proxy.config.writing import quoted
from tests.support.ggufs import write_hollow

BARE, ROUTER, OURS = "bare stop, start and ask", "llama.cpp's router mode", "swapyard"
_FLAGS = ["-c", 8192, "--host", "127.0.0.1"]
_VOCABULARY = 128_256
"""This is Llama 3's. Most of a dense model's fit is a second reading of its vocabulary."""
_PAUSE = 10
_SOONER_THAN_A_GUESS = 0.5


class Case(NamedTuple):
    title: str
    must: float
    aim: float
    is_moe: bool = False
    is_on_disk: bool = False
    pause: float = 0


CASES = {
    "cached": Case("An 8B model in the page cache", 0.9, 0.7),
    "disk": Case("The same from the disk", 0.8, 0.5, is_on_disk=True),
    "moe": Case("A MoE that is larger than its GPU, from its second load", 0.75, 0.5, is_moe=True),
    "pause": Case(
        "From the disk, after a pause, when it comes next", 0.5, 0.3, False, True, _PAUSE
    ),
}


class Way(NamedTuple):
    ask: Callable[[str], object]
    """This gets one token of a model, after a swap if need be."""
    unload: Callable[[str], object]
    server: rig.Server | None = None


def _with_real_bytes(file: Path) -> Path:
    """Fill the hole where a model's weights are, with small numbers that compute no NaN."""
    block = bytes(byte & 0x1F for byte in random.Random(0).randbytes(2**22))
    start = GGUFReader(file).data_offset
    with file.open("r+b") as weights:
        end = weights.seek(0, 2)
        for offset in range(weights.seek(start), end, len(block)):
            weights.write(block[: end - offset])
    return file


@contextmanager
def _bare(folder: Path) -> Iterator[Way]:
    with ExitStack() as engine:
        running: dict[str, rig.Server] = {}

        def unload(_: str) -> None:
            running.clear()
            engine.close()

        def ask(model: str) -> None:
            if model not in running:
                unload(model)
                port = rig.ENGINE_PORT + 100
                argv = ["llama-server", "-m", folder / f"{model}.gguf", *_FLAGS, "--port", port]
                running[model] = engine.enter_context(rig.running(argv, port))
            running[model].chat(model, max_tokens=1)

        yield Way(ask, unload)


@contextmanager
def _router(folder: Path) -> Iterator[Way]:
    port = rig.free_port()
    argv = ["llama-server", "--models-dir", folder, "--models-max", 1, "--offline", *_FLAGS]
    with rig.running([*argv, "--port", port], port) as server:

        def unload(model: str) -> None:
            server.call("/models/unload", {"model": model})
            while server.status.children():
                time.sleep(0.02)

        yield Way(lambda model: server.chat(model, max_tokens=1), unload)


@contextmanager
def _swapyard(folder: Path, swapper: str) -> Iterator[Way]:
    models = {
        file.stem: {"cmd": f"{quoted('llama-server', '-m', file, *_FLAGS)} --port ${{PORT}}"}
        for file in folder.iterdir()
    }
    with rig.proxy(models=models, routing={"router": {"use": swapper}}) as server:
        yield Way(
            lambda model: server.chat(model, max_tokens=1), lambda _: server.call("/unload"), server
        )


def _swap(way: Way, case: Case, file: Path) -> float:
    """Time a swap to the model "next". The page cache is as this way itself would have left it."""
    if not case.is_on_disk:
        drop_from_page_cache(file)
        way.ask("next")
    way.ask("last")
    # swapyard would use a slow drop's time to read the model again, so it is kept busy.
    while case.is_on_disk and timed(drop_from_page_cache, file)[0] > _SOONER_THAN_A_GUESS:
        way.ask("last")
    time.sleep(case.pause)
    seconds, _ = timed(way.ask, "next")
    way.unload("next")
    return seconds


def _measure(results: Results, case: Case, files: list[Path], swapper: str, rounds: int) -> None:
    results.section(f"{case.title} (median of {rounds})")
    with ExitStack() as stack:
        folder = stack.enter_context(rig.scratch())
        for name, file in zip(("last", "next"), files, strict=True):
            (folder / f"{name}.gguf").symlink_to(file.absolute())
        ways = {
            BARE: stack.enter_context(_bare(folder)),
            ROUTER: stack.enter_context(_router(folder)),
            OURS: stack.enter_context(_swapyard(folder, swapper)),
        }
        ours = ways[OURS]
        ours.ask("next")
        ours.unload("next")
        times: dict[str, list[float]] = {name: [] for name in ways}
        for _ in range(rounds):
            for name, way in shuffled(ways):
                with _held_still(ours, is_held=way is not ours):
                    times[name].append(_swap(way, case, files[1]))
        assert ours.server
        lanes = ours.server.call("/api/timeline?seconds=3600")["lanes"]
    for name, taken in times.items():
        spread = f"{min(taken):.2f}-{max(taken):.2f} s"
        ratio = median_ratio(taken, times[BARE])
        results.show(name, f"{median(taken):.2f} s ({spread}), {ratio:.2f}x")
    phases = next(lane["phases"] for lane in lanes if lane["model"] == "next")
    last_swap = [f"{phase} {end - start:.2f} s" for phase, start, end in phases[-3:]]
    results.show("the phases of our last swap", ", ".join(last_swap))
    results.at_most(
        f"to bare (aim: {case.aim}x)", median_ratio(times[OURS], times[BARE]), case.must
    )


@contextmanager
def _held_still(way: Way, *, is_held: bool) -> Iterator[None]:
    """Suspend swapyard while another way is timed, or it would read that one's model ahead."""
    assert way.server
    swapyard = way.server.status
    while is_held:
        swapyard.suspend()
        if not any("llama" in child.name() for child in swapyard.children(recursive=True)):
            break
        swapyard.resume()  # A dry run that nobody ends would go on to take the GPU.
        time.sleep(1)
    try:
        yield
    finally:
        swapyard.resume()


_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@click.option("--only", "cases", type=click.Choice(CASES), multiple=True, default=list(CASES))
@click.option("--dense", type=_FILE, nargs=2, help="Two 8B models.  [default: two are written]")
@click.option("--moe", type=_FILE, help="A MoE.  [default: one of 10 GB is written]")
@click.option("--swapper", type=click.Choice(["group", "budget"]), default="group")
@click.option("--rounds", default=7, show_default=True)
def loading(
    cases: list[str], dense: tuple[Path, Path] | None, moe: Path | None, swapper: str, rounds: int
) -> None:
    """Swaps on the llama-server on PATH, which needs a GPU of 8 GB."""
    if not shutil.which("llama-server"):
        raise click.ClickException("this needs llama-server on PATH")
    results = Results()
    with rig.scratch() as folder:

        def write(name: str, *shape: int) -> Path:
            file = write_hollow(folder / name, fetch_model(), *shape, vocabulary=_VOCABULARY)
            return _with_real_bytes(file)

        last, model = dense or (write(name, 32, 4096, 14336, 8) for name in "ab")
        for name in cases:
            case = CASES[name]
            if case.is_moe:
                moe = moe or write("moe", 24, 2048, 768, 4, 128)
            _measure(results, case, [last, moe if moe and case.is_moe else model], swapper, rounds)
    results.exit()
