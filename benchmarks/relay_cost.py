"""A proxy's CPU time for each request and each streamed chunk, with wrk as the client."""

import math
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from statistics import median

import click

from benchmarks import rig
from benchmarks.loads import LOADS, Load
from benchmarks.results import Results, median_ratio, shuffled

NGINX = """
daemon off; master_process off; pid {folder}/pid; error_log stderr;
events {{ worker_connections 1000; }}
http {{
  access_log off; client_body_buffer_size 1m; keepalive_requests 1000000000;
  client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
  uwsgi_temp_path {folder}; scgi_temp_path {folder};
  upstream engine {{ server 127.0.0.1:{engine}; keepalive 256; keepalive_requests 1000000000; }}
  server {{
    listen 127.0.0.1:{port};
    location / {{
      proxy_pass http://engine; proxy_http_version 1.1;
      proxy_set_header Connection ""; proxy_buffering off;
    }}
  }}
}}
"""


def _tool(name: str) -> str:
    if found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"):
        return found
    raise click.ClickException(f"this needs {name} (on Debian: apt-get install nginx-light wrk)")


@contextmanager
def _nginx(engine_port: int) -> Iterator[rig.Server]:
    with rig.scratch() as folder:
        port = rig.free_port()
        (folder / "conf").write_text(NGINX.format(folder=folder, port=port, engine=engine_port))
        with rig.running([_tool("nginx"), "-e", "stderr", "-c", folder / "conf"], port) as server:
            yield server


def load_with_wrk(server: rig.Server, load: Load, connections: int, seconds: int) -> None:
    url = (load.is_ollamas and server.ollama_url) or server.url
    with rig.scratch() as folder:
        (folder / "post.lua").write_text(
            f'wrk.method = "POST"\nwrk.body = [==[{load.body}]==]\n'
            'wrk.headers["Content-Type"] = "application/json"\n'
        )
        flags = [
            "-t1",
            f"-c{connections}",
            f"-d{seconds}",
            "--timeout=60",
            "-s",
            folder / "post.lua",
        ]
        command = ["taskset", "-c", str(rig.CORES[-1]), _tool("wrk"), *flags, url + load.path]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    if re.search("Non-2xx|Socket errors", output):
        raise click.ClickException(f"requests failed:\n{output}")


def measure(results: Results, commands: Mapping[str, str], rounds: int, seconds: int) -> None:
    with ExitStack() as stack:
        port = rig.free_port()
        engine = stack.enter_context(rig.running(rig.instant_argv(port), port))
        # Each way in, with the engine behind it.
        paths = {"direct": (engine, engine), "nginx": (stack.enter_context(_nginx(port)), engine)}
        for index, (name, command) in enumerate(commands.items()):
            models, port = {"a": rig.instant(concurrencyLimit=1000)}, rig.ENGINE_PORT + index
            server = stack.enter_context(
                rig.proxy(command, None, models=models, startPort=port, **rig.with_ollama(name))
            )
            server.chat("a")
            paths[name] = server, rig.Server(port, server.process)
        for name in paths.keys() - {"direct"}:
            for thread in paths[name][0].status.threads():
                os.sched_setaffinity(thread.id, {rig.CORES[0]})

        for load in LOADS:
            # nginx relays Ollama's route untranslated.
            able = {
                name: path
                for name, path in paths.items()
                if name not in commands or path[0].ollama_url or not load.is_ollamas
            }
            _compare(results, load, able, rounds, seconds)


def _compare(
    results: Results,
    load: Load,
    paths: Mapping[str, tuple[rig.Server, rig.Server]],
    rounds: int,
    seconds: int,
) -> None:
    # A stream needs longer, or the cost of its request would count toward its chunks.
    connections, seconds = (128, 3 * seconds) if load.streams else (32, seconds)
    results.section(f"A {load.name}, {connections} connections (median of {rounds} rounds)")
    costs: dict[str, list[float]] = {name: [] for name in paths}
    rates: dict[str, list[float]] = {name: [] for name in paths}
    for _ in range(rounds):
        for name, (server, behind) in shuffled(paths):
            sent, cpu = behind.call("/")["sent"], server.cpu_seconds()
            load_with_wrk(server, load, connections, seconds)
            sent, cpu = behind.call("/")["sent"] - sent, server.cpu_seconds() - cpu
            costs[name].append(cpu / sent * 1e6)
            rates[name].append(sent / seconds)
    for name in paths:
        cost = f", {median(costs[name]):.1f} us of CPU each"
        results.show(name, f"{median(rates[name]):,.0f} a second{cost * (name != 'direct')}")
    for other, target in ("nginx", load.to_nginx), ("release", load.to_release):
        if other in paths:
            ratio = median_ratio(costs["swapyard"], costs[other])
            results.at_most(f"CPU, to {other}", ratio, target or math.inf)
