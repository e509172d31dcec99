"""swapyard ps, load, unload, logs and reload: commands for a running server."""

import json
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
from proxy.cli.tables import print_table
from proxy.core.clock import monotonic
from swappers.budget import amount_text


def remote_command(work: Callable[..., None]) -> click.Command:
    @server_options
    @click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    @wraps(work)
    def command(url: str, api_key: str | None, **options: Any) -> None:
        work(Client(url, api_key), **options)

    return click.command(work.__name__)(command)


def _tell(as_json: bool, answer: Any, text: str) -> None:
    click.echo(json.dumps(answer, indent=2) if as_json else text)


def _seconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.0f}s" if seconds < 120 else f"{seconds / 60:.0f}m"


@remote_command
@click.option("-a", "--all", "everything", is_flag=True, help="Stopped models too.")
def ps(client: Client, everything: bool, as_json: bool) -> None:
    """Show what is loaded, who is using it, and who waits and why."""
    state = client.call("GET", "/api/state")
    models = [m for m in state["models"] if everything or m["state"] != "stopped" or m["waiting"]]
    if as_json or not models:
        _tell(as_json, state | {"models": models}, "Nothing is loaded; --all lists every model.")
        return
    for model in models:
        model["state"] = (
            "failed" if model["failure"] and model["state"] == "stopped" else model["state"]
        )
    rows = [
        [
            *(model[name] for name in ("id", "state", "in_flight", "waiting")),
            ", ".join(
                f"{amount_text(size)} {device}" for device, size in model["memory"].items() if size
            ),
            _seconds(model["unloads_in"]),
            ", ".join(engine["node"] or "local" for engine in model["engines"] if engine["port"]),
            " ".join(",".join(engine.get("gpus", ())) for engine in model["engines"]).strip(),
            ", ".join(
                sorted({r["client"] for r in state["in_flight"] if r["model"] == model["id"]})
            ),
        ]
        for model in models
    ]
    headings = ["MODEL", "STATE", "RUNNING", "WAITING", "MEMORY", "UNLOADS IN", "NODE", "GPUS"]
    print_table([*headings, "USED BY"], rows)
    for model in filter(lambda model: model.get("warning"), models):
        click.echo(f"warning: {model['id']} {model['warning']}")
    if state["queue"]:
        click.echo()
        rows = [
            [r["position"], r["model"], r["client"], _seconds(r["age"]), r["reason"]]
            for r in state["queue"]
        ]
        print_table(["#", "WAITS FOR", "CLIENT", "SINCE", "BECAUSE"], rows)


@remote_command
@click.argument("model")
def load(client: Client, model: str, as_json: bool) -> None:
    """Load MODEL and wait until it is ready."""
    began, loading = monotonic(), Future[Any]()

    def ask() -> None:
        try:
            loading.set_result(client.call("POST", f"/api/models/load/{quote(model, safe='')}"))
        except click.ClickException as error:
            loading.set_exception(error)

    threading.Thread(target=ask, daemon=True).start()  # A daemon, so that Ctrl-C need not wait.
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), disable=as_json) as progress:
        bar = progress.add_task(model, total=None)
        while not wait([loading], timeout=0.2).done:
            models = client.call("GET", "/api/state")["models"]
            if found := next((m for m in models if model in (m["id"], *m["aliases"])), None):
                progress.update(bar, **_load_progress(found))
        loading.result()
        progress.update(bar, total=1, completed=1)
    seconds = monotonic() - began
    _tell(
        as_json,
        {"model": model, "state": "ready", "seconds": seconds},
        f"{model} is ready after {seconds:.1f}s",
    )


def _load_progress(model: dict[str, Any]) -> dict[str, Any]:
    if model["state"] == "ready":
        return {}
    if model["state"] != "starting":
        return {"description": f"{model['id']} waits for its turn"}
    if not (usual := model["load_time"]):
        return {"description": f"{model['id']} is loading for the first time"}
    description = f"{model['id']} is loading; last time that took {usual:.1f}s"
    return {
        "description": description,
        "total": usual,
        "completed": min(model["state_for"], usual * 0.98),
    }


@remote_command
@click.argument("model", required=False)
@click.option("--drain", is_flag=True, help="Let running requests finish first.")
def unload(client: Client, model: str | None, drain: bool, as_json: bool) -> None:
    """Unload MODEL, or every model."""
    path = "/api/models/unload" + ("" if model is None else f"/{quote(model, safe='')}")
    client.call("POST", path, params={"drain": drain})
    _tell(as_json, {"model": model, "state": "stopped"}, f"Unloaded {model or 'every model'}")


@remote_command
@click.argument("source", required=False, default="")
@click.option("-f", "--follow", is_flag=True, help="Keep printing new lines.")
def logs(client: Client, source: str, follow: bool, as_json: bool) -> None:
    """Print the log: all of it, or that of SOURCE (proxy, upstream or a model)."""
    with client.stream(
        "GET", "/logs/stream" if follow else "/logs", params={"source": source}
    ) as response:
        for line in response.iter_lines():
            click.echo(json.dumps({"line": line}) if as_json else line)


@remote_command
def reload(client: Client, as_json: bool) -> None:
    """Have the server read its config again."""
    answer = client.call("POST", "/api/reload")
    _tell(
        as_json,
        answer,
        "\n".join([*(f"warning: {text}" for text in answer["warnings"]), "Reloaded"]),
    )
