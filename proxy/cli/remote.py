"""`swapyard ps`, `load`, `unload`, `logs` and `reload`: commands for a running server."""

import json
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import wraps
from typing import Any
from urllib.parse import quote

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from proxy.cli.client import Client, server_options
from proxy.cli.completion import complete_model
from proxy.cli.naming import whole_name
from proxy.cli.tables import print_json, print_table
from proxy.cli.terminal import say
from proxy.core.clock import monotonic
from proxy.core.text import printable
from swappers.budget import amount_text

_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
_PS_HEADINGS = [
    *("MODEL", "STATE", "RUNNING", "WAITING", "MEMORY", "RUNS ON"),
    *("UNLOADS IN", "NODE", "GPUS", "USED BY"),
]
_LEAST_NEEDED_FIRST = [
    *("NODE", "GPUS", "USED BY", "UNLOADS IN", "MEMORY", "RUNS ON", "WAITING", "RUNNING"),
]


def remote_command(work: Callable[..., None]) -> click.Command:
    """Make a command of a function that takes a `Client`. It gets --url, --api-key and --json."""

    @server_options
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @wraps(work)
    def command(url: str, api_key: str | None, **options: Any) -> None:
        work(Client(url, api_key), **options)

    return click.command(work.__name__)(command)


def _print_result(as_json: bool, data: Any, text: str) -> None:
    """Print `data` if JSON was asked for, and otherwise `text`."""
    if as_json:
        print_json(data)
    else:
        say(text)


def _duration_text(seconds: float | None) -> str:
    if seconds is None:
        return ""
    if seconds < 120:
        return f"{seconds:.0f}s"
    return f"{seconds / 60:.0f}m"


@remote_command
@click.option("-a", "--all", "everything", is_flag=True, help="Stopped models too.")
def ps(client: Client, everything: bool, as_json: bool) -> None:
    """Show what is loaded, who is using it, and who waits and why."""
    state = client.call("GET", "/api/state")
    models = state["models"]
    if not everything:
        models = [model for model in models if model["state"] != "stopped" or model["waiting"]]
    if state.get("warning"):
        say(f"warning: {state['warning']}", err=as_json)
    if as_json or not models:
        text = "Nothing is loaded; --all lists every model."
        _print_result(as_json, state | {"models": models}, text)
        return
    rows = [_model_row(model, state["in_flight"]) for model in models]
    print_table(_PS_HEADINGS, rows, droppable=_LEAST_NEEDED_FIRST)
    for model in models:
        if model.get("warning"):
            say(f"warning: {model['id']} {model['warning']}")
    if state["queue"]:
        say()
        print_table(
            ["#", "WAITS FOR", "CLIENT", "SINCE", "BECAUSE"],
            [_queue_row(request) for request in state["queue"]],
            droppable=["CLIENT", "SINCE"],
        )


def _model_row(model: dict[str, Any], in_flight: list[dict[str, Any]]) -> list[object]:
    """Lay out one model of /api/state as a row of the table that `ps` prints."""
    state = model["state"]
    if model["failure"] and state == "stopped":
        state = "failed"
    memory = [f"{amount_text(size)} {device}" for device, size in model["memory"].items() if size]
    nodes = [engine["node"] or "local" for engine in model["engines"] if engine["port"]]
    gpus = [",".join(engine.get("gpus", ())) for engine in model["engines"]]
    clients = {request["client"] for request in in_flight if request["model"] == model["id"]}
    return [
        model["id"],
        state,
        model["in_flight"],
        model["waiting"],
        ", ".join(memory),
        model.get("runs_on"),
        _duration_text(model["unloads_in"]),
        ", ".join(nodes),
        " ".join(gpus).strip(),
        ", ".join(sorted(clients)),
    ]


def _queue_row(request: dict[str, Any]) -> list[object]:
    """Lay out one waiting request as a row of the queue that `ps` prints."""
    age = _duration_text(request["age"])
    return [request["position"], request["model"], request["client"], age, request["reason"]]


@remote_command
@click.argument("model", shell_complete=complete_model)
def load(client: Client, model: str, as_json: bool) -> None:
    """Load MODEL and wait until it is ready."""
    model = whole_name(client, model)
    began = monotonic()
    loading: Future[Any] = Future()

    def request_the_load() -> None:
        """Ask the server to load the model, and put the outcome into `loading`."""
        try:
            loading.set_result(client.call("POST", f"/api/models/load/{quote(model, safe='')}"))
        except click.ClickException as error:
            loading.set_exception(error)

    # The thread is a daemon, so that Ctrl-C need not wait for it.
    threading.Thread(target=request_the_load, daemon=True).start()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=as_json) as progress:
        bar = progress.add_task(printable(model), total=None)
        while not wait([loading], timeout=0.2).done:
            for listed in client.call("GET", "/api/state")["models"]:
                if model == listed["id"] or model in listed["aliases"]:
                    progress.update(bar, **_load_progress(listed))
                    break
        loading.result()
        progress.update(bar, total=1, completed=1)
    seconds = monotonic() - began
    result = {"model": model, "state": "ready", "seconds": seconds}
    _print_result(as_json, result, f"{model} is ready after {seconds:.1f}s")


def _load_progress(model: dict[str, Any]) -> dict[str, Any]:
    """Choose the progress bar's text and position, from the state of a model that is to load."""
    if model["state"] == "ready":
        return {}
    name = printable(model["id"])
    if model["state"] != "starting":
        return {"description": f"{name} waits for its turn"}
    last_load_time = model["load_time"]
    if not last_load_time:
        return {"description": f"{name} is loading for the first time"}
    return {
        "description": f"{name} is loading; last time that took {last_load_time:.1f}s",
        "total": last_load_time,
        "completed": min(model["state_for"], last_load_time * 0.98),
    }


@remote_command
@click.argument("model", required=False, shell_complete=complete_model)
@click.option("--drain", is_flag=True, help="Let running requests finish first.")
def unload(client: Client, model: str | None, drain: bool, as_json: bool) -> None:
    """Unload MODEL, or every model."""
    _unload(client, model, drain=drain, as_json=as_json)


@remote_command
@click.argument("model", shell_complete=complete_model)
def stop(client: Client, model: str, as_json: bool) -> None:
    """Unload MODEL once its running requests have finished."""
    _unload(client, model, drain=True, as_json=as_json)


def _unload(client: Client, model: str | None, *, drain: bool, as_json: bool) -> None:
    path = "/api/models/unload"
    if model is not None:
        model = whole_name(client, model)
        path += f"/{quote(model, safe='')}"
    client.call("POST", path, params={"drain": drain})
    result = {"model": model, "state": "stopped"}
    _print_result(as_json, result, f"Unloaded {model or 'every model'}")


@remote_command
@click.argument("source", required=False, default="", shell_complete=complete_model)
@click.option("-f", "--follow", is_flag=True, help="Keep printing new lines.")
def logs(client: Client, source: str, follow: bool, as_json: bool) -> None:
    """Print the log: all of it, or that of SOURCE (proxy, upstream or a model)."""
    if source not in ("", "proxy", "upstream", "http"):
        source = whole_name(client, source)
    path = "/logs/stream" if follow else "/logs"
    with client.stream("GET", path, params={"source": source}) as response:
        for line in response.iter_lines():
            if as_json:
                say(json.dumps({"line": line}))
            else:
                say(_COLOURS.sub("", line))


@remote_command
def reload(client: Client, as_json: bool) -> None:
    """Have the server read its config again."""
    result = client.call("POST", "/api/reload")
    warnings = [f"warning: {text}" for text in result["warnings"]]
    _print_result(as_json, result, "\n".join([*warnings, "Reloaded"]))
