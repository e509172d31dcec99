"""`swapyard demo`: serving one small model under three names, to show real swaps."""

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
from proxy.cli.running import config_to_serve, run_server, serve_forever
from proxy.cli.terminal import say
from proxy.config.loader import GeneratedConfig
from proxy.config.writing import as_yaml, quoted
from proxy.core.clock import monotonic
from proxy.engines.llama_cpp.programs import NO_ENGINE, llama_command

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
    default_port = "0" if once else "8080"
    address = Listen(*parse_address(listen or default_port))
    engine = llama_command()
    if not engine:
        raise click.ClickException(NO_ENGINE)
    source = GeneratedConfig("demo", as_yaml(_demo_config(engine, fetch_model())))
    run_server(source, config_to_serve(source), address, partial(_show_swaps, once=once))


def _demo_config(engine: list[str], weights: Path) -> dict[str, Any]:
    """Build a config with two chat models that evict each other, and one that stays loaded."""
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


async def _show_swaps(app: App, *, once: bool) -> None:
    """Send the demo's requests and print what happens. Then keep serving, unless `once` is set."""
    say(_INTRODUCTION)
    async with httpx.AsyncClient(base_url=app.url, timeout=None, trust_env=False) as client:
        body: dict[str, Any] = {"model": "embed", "input": "Hi"}
        reply, note = await _timed_post(app, client, "/v1/embeddings", body)
        vector = reply["data"][0]["embedding"]
        _print_exchange("embed", "Hi", f"a vector of {len(vector)} numbers", note)
        for model, question in _QUESTIONS:
            body = _chat_body(model, question) | {"max_tokens": 32, "temperature": 0}
            reply, note = await _timed_post(app, client, "/v1/chat/completions", body)
            _print_exchange(model, question, reply["choices"][0]["message"]["content"], note)

    body_text = quoted(json.dumps(_chat_body("chat-b", "Hello!")))
    if once:
        say("Without --once it keeps serving, for requests such as:")
    else:
        say("Try it:")
    say(f"  curl {app.url}/v1/chat/completions -d {body_text}")
    if not once:
        say(f"The dashboard is at {app.url}/ui, and Ctrl-C stops it all.")
        await serve_forever(app)


def _chat_body(model: str, question: str) -> dict[str, Any]:
    return {"model": model, "messages": [{"role": "user", "content": question}]}


async def _timed_post(app: App, client: httpx.AsyncClient, path: str, body: Any) -> tuple[Any, str]:
    """Post a request, and return its JSON reply with a note on its time and what it evicted."""
    running_before = set(app.router.active)
    began = monotonic()
    response = await client.post(path, json=body)
    if response.is_error:
        raise click.ClickException(response.json()["error"]["message"])
    seconds = monotonic() - began
    running = set(app.router.active)
    note = f"{seconds:.1f}s with the load; running: {', '.join(sorted(running))}"
    if evicted := running_before - running:
        note += f"; evicted: {', '.join(evicted)}"
    return response.json(), note


def _print_exchange(model: str, question: str, answer: str, note: str) -> None:
    say(f"{model} < {question}")
    say(f"{model} > {' '.join(answer.split())}")
    say(f"  {note}\n", dim=True)
