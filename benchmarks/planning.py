"""`swapyard plan`: how long it takes, and how near it is to llama.cpp's own figures."""

import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import product, takewhile
from pathlib import Path
from typing import Any

import click

from benchmarks.results import Results
from benchmarks.rpc import rpc_devices
from proxy.cli.demo_model import fetch_model
from proxy.config.writing import as_yaml, quoted

SWAPYARD = Path(sys.executable).with_name("swapyard")
GIB = 2**30
PORTS = 18871, 18872
OFFLOADS = [
    "",
    "-ngl 10",
    "-ngl 99 --n-cpu-moe 12",
    "-ot ffn_up=CPU",
    "-ts 1,3",
    "-sm none -mg 1",
    "--device RPC1",
    "-nkvo",
    "-fa off -ub 2048",
]

_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path, resolve_path=True)


@click.command("plan")
@click.option("--llama-cpp", type=_FOLDER, help="Its programs, built with RPC, for the accuracy.")
@click.option("--models", type=_FOLDER, help="GGUF files for the accuracy. Sparse ones will do.")
def planning(llama_cpp: Path | None, models: Path | None) -> None:
    """The time to plan 50 models, and the plan against llama.cpp's own figures."""
    results = Results()
    with tempfile.TemporaryDirectory() as folder:
        _measure_time(results, Path(folder))
        if llama_cpp:
            files = sorted(models.glob("*.gguf")) if models else [fetch_model()]
            _measure_accuracy(results, Path(folder), llama_cpp, files)
    results.exit()


def _plan(folder: Path, commands: list[str]) -> tuple[float, list[Any]]:
    models = {f"m{n:04}": {"cmd": f"{cmd} --port ${{PORT}}"} for n, cmd in enumerate(commands)}
    (config := folder / "config.yaml").write_text(as_yaml({"models": models}))
    env = os.environ | {"XDG_CACHE_HOME": str(folder), "XDG_STATE_HOME": str(folder)}
    began = time.monotonic()
    output = subprocess.check_output([SWAPYARD, "plan", config, "--json"], env=env)
    return time.monotonic() - began, list(json.loads(output)["models"].values())


def _measure_time(results: Results, folder: Path) -> None:
    results.section("Planning 50 models on the embedded engine")
    runs, engine = folder / "runs", folder / "llama-server"
    engine.write_text(f'#!/bin/sh\necho >> {runs}\nexec {quoted(SWAPYARD)} engine "$@"\n')
    engine.chmod(0o755)
    commands = [quoted(engine, "-m", fetch_model(), "-c", 256 * n) for n in range(1, 51)]
    first, found = _plan(folder, commands)
    first_runs = runs.stat().st_size
    second, _ = _plan(folder, commands)
    results.show("the first time", f"{first:.1f} s, {first_runs} engine runs")
    results.show("the second time", f"{second:.1f} s, {second / first:.2f}x")
    results.none("models without a dry run", sum(m["source"] != "dry run" for m in found))
    # The one run that is left lists the devices, since a card may have been unplugged.
    results.none("dry runs the second time", runs.stat().st_size - first_runs - 1)


def _measure_accuracy(results: Results, folder: Path, programs: Path, files: list[Path]) -> None:
    small = [file for file in files if file.stat().st_size < GIB]
    with rpc_devices(programs, {PORTS[0]: 24 * GIB, PORTS[1]: 12 * GIB}) as servers:
        for title, models, contexts, truth_of in [
            ("what a real load allocates", small, (2048, 16384), _allocated),
            ("llama-fit-params", files, (2048, 131072), _fit_params),
        ]:
            results.section(f"The plan against {title}, on each device")
            cases = [
                f"--rpc {servers} -m {quoted(file)} -c {context} -np 1 {flags}"
                for file, context, flags in product(models, contexts, OFFLOADS)
            ]
            seconds, found = _plan(folder, [f"{programs}/llama-server {case}" for case in cases])
            ratios = [
                (model["memory"].get(device, 0) / size, f"{device} of {case.partition(' -m ')[2]}")
                for case, model in zip(cases, found, strict=True)
                for device, size in truth_of(programs, shlex.split(case)).items()
                if size > GIB / 16  # Its figures are cut to whole MiB.
            ]
            results.show("cases", f"{len(cases)} on {len(models)} models, in {seconds:.0f} s")
            for ratio, case in ratios:
                if not 0.97 <= ratio <= 1.15:
                    results.show(f"{ratio:.2f}x", case)
            results.at_least("the lowest", min(ratios)[0], 0.97)
            results.at_most("the highest", max(ratios)[0], 1.15)


def _allocated(programs: Path, flags: list[str]) -> Counter[str]:
    """On the GPUs, by the log of a server that has loaded."""
    command = [
        programs / "llama-server",
        *flags,
        *shlex.split("--port 0 -lv 4 -fit off --no-warmup"),
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        assert server.stderr is not None
        log = "".join(takewhile(lambda line: "model loaded" not in line, server.stderr))
        server.kill()
    figures: Counter[str] = Counter()
    for port, size in re.findall(r"RPC\d\[\S+:(\d+)\] +\w+ buffer size = +([\d.]+)", log):
        figures[f"gpu{PORTS.index(int(port))}"] += round(float(size) * 2**20)
    return figures


def _fit_params(programs: Path, flags: list[str]) -> Counter[str]:
    """Less the last GPU, where it counts logits for a whole batch, and the server for its slots."""
    command = [programs / "llama-fit-params", *flags, "--fit-print", "on", "--no-repack"]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = re.findall(r"^(RPC\d|Host) (\d+) (\d+) (\d+)", text, re.MULTILINE)
    figures: Counter[str] = Counter()
    for name, *parts in [*rows[:-2], rows[-1]]:
        figures[name.replace("RPC", "gpu").replace("Host", "ram")] += sum(map(int, parts)) * 2**20
    return figures
