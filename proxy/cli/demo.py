"""swapyard demo"""

import json
from functools import partial
from pathlib import Path
from typing import Any

import click
import httpx

from proxy.app.listen import Listen
from proxy.app.wiring import App
from proxy.backends.llama_cpp import demo_commands
from proxy.cli.demo_model import fetch_model
from proxy.cli.options import flag, parse_address
from proxy.cli.running import config_to_serve, forever, run_server
from proxy.config.loader import Text
from proxy.config.writing import as_yaml, quoted
from proxy.core.clock import monotonic
from proxy.models.stores.entries import NO_ENGINE, llama_command

_QUESTIONS = [
    ("chat-a", "Who wrote Romeo and Juliet?"),
    ("chat-b", "Name three colours."),
    ("chat-a", "What is a train?"),
]
_INTRODUCTION = """\
Three entries are served: chat-a and chat-b evict each other, and embed stays loaded.
All three share one small model's weights (SmolLM2-135M), so expect simple answers.
"""


@click.command()
@flag("listen", help="HOST:PORT.  [default: 127.0.0.1:8080, or any free port with --once]")
@click.option("--once", is_flag=True, help="Exit after showing the swaps.")
def demo(listen: str | None, once: bool) -> None:
    """Fetch a small model and show swaps with real answers."""
    address = Listen(*parse_address(listen or ("0" if once else "8080")))
    if not (engine := llama_command()):
        raise click.ClickException(NO_ENGINE)
    source = Text("demo", as_yaml(_settings(engine, fetch_model())))
    run_server(source, config_to_serve(source), address, partial(_show, once=once))


def _settings(engine: list[str], weights: Path) -> dict[str, Any]:
    chat_command, embed_command = demo_commands(quoted(*engine), quoted(weights))
    chat = {"cmd": chat_command, "promptCache": True}
    return {
        "logLevel": "warn",
        "models": {
            "chat-a": chat,
            "chat-b": chat,
            "embed": {"cmd": embed_command},
        },
        "groups": {
            "chat": {"members": ["chat-a", "chat-b"]},
            "always": {"members": ["embed"], "persistent": True, "exclusive": False},
        },
    }


async def _show(app: App, *, once: bool) -> None:
    click.echo(_INTRODUCTION)
    async with httpx.AsyncClient(base_url=app.url, timeout=None, trust_env=False) as client:
        answer, note = await _ask(app, client, "/v1/embeddings", {"model": "embed", "input": "Hi"})
        _print("embed", "Hi", f"a vector of {len(answer['data'][0]['embedding'])} numbers", note)
        for model, question in _QUESTIONS:
            body = _chat(model, question) | {"max_tokens": 32, "temperature": 0}
            answer, note = await _ask(app, client, "/v1/chat/completions", body)
            _print(model, question, answer["choices"][0]["message"]["content"], note)
    body_text = quoted(json.dumps(_chat("chat-b", "Hello!")))
    click.echo("Without --once it keeps serving, for requests such as:" if once else "Try it:")
    click.echo(f"  curl {app.url}/v1/chat/completions -d {body_text}")
    if not once:
        click.echo(f"The dashboard is at {app.url}/ui, and Ctrl-C stops it all.")
        await forever(app)


def _chat(model: str, question: str) -> dict[str, Any]:
    return {"model": model, "messages": [{"role": "user", "content": question}]}


async def _ask(app: App, client: httpx.AsyncClient, path: str, body: Any) -> tuple[Any, str]:
    before, began = set(app.router.active), monotonic()
    response = await client.post(path, json=body)
    if response.is_error:
        raise click.ClickException(response.json()["error"]["message"])
    note = (
        f"{monotonic() - began:.1f}s with the load; running: {', '.join(sorted(app.router.active))}"
    )
    if evicted := before - set(app.router.active):
        note += f"; evicted: {', '.join(evicted)}"
    return response.json(), note


def _print(model: str, question: str, answer: str, note: str) -> None:
    click.echo(f"{click.style(model, bold=True)} < {question}")
    click.echo(f"{click.style(model, bold=True)} > {' '.join(answer.split())}")
    click.secho(f"  {note}\n", dim=True)
