"""`swapyard launch`: starting a coding agent on one of swapyard's models."""

import hashlib
import json
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

import click

from proxy.cli.agents import AGENTS, Agent, Endpoint, Settings
from proxy.cli.client import Client, Refused, server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.reaching import Server, running_or_own_server
from proxy.cli.terminal import can_ask, say, say_unchanged, warn
from proxy.config.writing import quoted
from proxy.engines.llama_cpp.room import context_in
from proxy.machine.caches import cache_folder, write_cached
from proxy.machine.system import command_lines, system

_NO_KEY = "swapyard"
"""Agents insist on a key, and a server without keys takes any."""


class _Model(NamedTuple):
    """What /v1/models says of a model. A field is None where that is not known."""

    name: str
    context: int | None
    chats: bool | None
    calls_tools: bool | None
    sees_images: bool
    is_loaded: bool
    targets: Sequence[str]
    """A selector stands for these."""
    strategy: str | None


@click.command()
@click.argument("agent_name", metavar="AGENT", type=click.Choice(list(AGENTS), False))
@click.argument("arguments", metavar="[-- ARGS]", nargs=-1)
@click.option(
    "--model", shell_complete=complete_model, help="The model.  [default: one that can call tools]"
)
@click.option("--print", "only_prints", is_flag=True, help="Show the settings, and start nothing.")
@server_options
@config_options
def launch(
    agent_name: str,
    arguments: tuple[str, ...],
    model: str | None,
    only_prints: bool,
    url: str,
    api_key: str | None,
    **source_options: Any,
) -> None:
    """Start a coding agent on a model: claude, codex, opencode, qwen or aider.

    It uses the server that is running, or else starts one of its own. ARGS go to the agent.
    """
    agent = AGENTS[agent_name]
    program = system.find_program(agent_name)
    if not (program or only_prints):
        message = f"{agent.title} is not installed, or not on PATH. To get it:"
        raise click.ClickException(f"{message}\n\n    {agent.install_command}")
    with running_or_own_server(url, api_key, source_options) as server:
        client = server.client
        name = server.listed_name(model) if model else _choose_model(client, agent)
        endpoint = _endpoint(server, name, agent, may_load=not only_prints)
        if only_prints and server.is_own:
            endpoint = endpoint._replace(url=Client(url, None).url)
            say(f"These settings need a swapyard that runs at {endpoint.url}.", err=True)
        settings = agent.settings_for(endpoint)
        variables = _variables(settings, client)
        words = [*settings.arguments, *arguments]
        if only_prints or not program:
            say_unchanged(
                command_lines.as_script(variables, [agent_name, *words], system.COMMAND_DIALECT)
            )
            return
        try:
            exit_code = system.run_in_foreground([program, *words], {**os.environ, **variables})
        except (OSError, ValueError) as error:
            raise click.ClickException(f"cannot start {program}: {error}") from None
    sys.exit(exit_code)


def _model_of(entry: dict[str, Any]) -> _Model:
    architecture = entry.get("architecture")
    can = entry.get("capabilities", {})
    meta = entry["meta"]["llamaswap"]
    return _Model(
        name=entry["id"],
        context=entry.get("context_length"),
        chats="text" in architecture["output_modalities"] if architecture else None,
        calls_tools=can.get("function_calling", False if architecture else None),
        sees_images=can.get("vision", False),
        is_loaded=entry["status"]["value"] == "loaded",
        targets=meta.get("targets", ()) if meta.get("type") == "selector" else (),
        strategy=meta.get("strategy"),
    )


def _look_up(client: Client, name: str) -> _Model:
    return _model_of(client.call("GET", f"/v1/models/{quote(name, safe='')}"))


def _choose_model(client: Client, agent: Agent) -> str:
    """Pick a model that suits the agent. If several do, a person at a terminal is asked."""
    models = [_model_of(entry) for entry in client.call("GET", "/v1/models")["data"]]

    def suits(model: _Model) -> bool | None:
        return model.calls_tools if agent.calls_tools else model.chats

    def rank(model: _Model) -> tuple[object, ...]:
        has_room = (model.context or 0) >= agent.least_context
        return bool(suits(model)), has_room, model.is_loaded, model.context or 0

    candidates = [model for model in models if suits(model) is not False]
    if not candidates:
        ability = "call tools" if agent.calls_tools else "chat"
        raise click.ClickException(
            f"{agent.title} needs a model that can {ability}, and none here is known to. "
            'Get one with "swapyard pull", or name one with --model'
        )
    candidates.sort(key=rank, reverse=True)
    if len(candidates) == 1 or not can_ask():
        return candidates[0].name
    for number, model in enumerate(candidates, 1):
        say(f"{number:3}  {_describe(model.name, model.context)}", err=True)
    numbers = click.IntRange(1, len(candidates))
    chosen: int = click.prompt(f"Which model for {agent.title}?", 1, type=numbers, err=True)
    return candidates[chosen - 1].name


def _describe(name: str, context: int | None) -> str:
    if context:
        return f"{name}, with a context of {context:,} tokens"
    return name


def _endpoint(server: Server, name: str, agent: Agent, *, may_load: bool) -> Endpoint:
    """Find out what the agent must be told of a model, and warn of what will hinder it."""
    client = server.client
    told_context = _load(client, name) if may_load else None
    model = _look_up(client, name)
    context = model.context or _context_behind(client, model, told_context)
    say(f"{agent.title} on {_describe(name, context)}", dim=True, err=True)
    if agent.calls_tools and model.calls_tools is False:
        warn(f"this model is not known to call tools, without which {agent.title} can only talk")
    if not context:
        warn(f'its context is not known, so {agent.title} will guess; see "capabilities"')
    elif context < agent.least_context:
        warn(
            f"{agent.title} needs a context of about {agent.least_context:,} tokens. Give the "
            f"model's cmd a larger one, or for a found model type: swapyard set {quoted(name)} "
            f"context={agent.least_context}"
        )
    if warning := server.state().get("warning"):
        warn(warning)
    return Endpoint(client.url, client.api_key or _NO_KEY, name, context, model.sees_images)


def _context_behind(client: Client, model: _Model, told_context: int | None) -> int | None:
    """Give the context that every request to a name can count on, whichever target it goes to."""
    targets = model.targets[:1] if model.strategy == "pin" else model.targets
    contexts = [_look_up(client, target).context for target in targets]
    choose = max if model.strategy == "fit" else min  # A fit sends long prompts to the largest.
    return choose(filter(None, [*contexts, told_context]), default=None)


def _load(client: Client, name: str) -> int | None:
    """Load a model, as only its engine knows the true context. Give that, if /props tells it.

    This route loads a model for any key, even where the engine then says that it has no such page.
    """
    if not _look_up(client, name).is_loaded:
        say(f"Loading {name}", dim=True, err=True)
    try:
        props = client.call("GET", "/props", params={"model": name})
    except Refused as refusal:
        if refusal.status in (502, 503):
            raise
        return None
    return context_in(props) if isinstance(props, dict) else None


def _variables(settings: Settings, client: Client) -> dict[str, str]:
    """Give all the agent's variables, and write the files that some of them name."""
    variables = dict(settings.variables)
    for name, content in settings.files.items():
        variables[name] = _write_settings_file(content)
    if client.is_local and any(name.lower().endswith("_proxy") for name in os.environ):
        given = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        hosts = ",".join(filter(None, [given, "127.0.0.1,localhost,::1"]))
        variables |= {"NO_PROXY": hosts, "no_proxy": hosts}
    return variables


def _write_settings_file(content: object) -> str:
    """Put settings into swapyard's cache, under a name that other settings will not get."""
    digest = hashlib.sha256(json.dumps(content).encode()).hexdigest()
    file = cache_folder().absolute() / "agents" / f"{digest[:16]}.json"
    write_cached(file, content)
    if not os.path.isfile(file):
        raise click.ClickException(f"cannot write the agent's settings to {file}")
    return str(file)
