"""`swapyard check`, `explain` and `schema`: they read a config, and load no model."""

from pathlib import Path
from typing import Any

import click

from proxy.app.loading import load_text
from proxy.cli.completion import complete_model
from proxy.cli.naming import match_name
from proxy.cli.options import config_options, source_of
from proxy.cli.plan import listen_option, planner_for, size_all
from proxy.cli.tables import print_json
from proxy.cli.terminal import say
from proxy.config import Config, ConfigError, ConfigSource, Files
from proxy.config.export import json_schema, resolved_json
from proxy.config.problems import no_such_model
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.memory.planner import Planner
from proxy.router.policy import build_swapper
from swappers import Resident


@click.command()
@click.argument("file", type=click.Path(path_type=Path), required=False)
@config_options
@click.option("--json", "as_json", is_flag=True, help="Print the resolved config.")
def check(file: Path | None, config: Path | None, as_json: bool, **source_options: Any) -> None:
    """Report every error and warning in a config."""
    source = source_of(file or config, **source_options)
    checked = checked_config(source)
    if as_json:
        print_json(resolved_json(checked))
    else:
        counts = f"models: {len(checked.models)}, warnings: {len(checked.warnings)}"
        subject = source if isinstance(source, Files) else f"The config for {source}"
        say(f"{subject} is valid ({counts})")


def checked_config(source: ConfigSource) -> Config:
    """Load a config and print its warnings, or raise `ConfigError`.

    It runs an engine only if the config seems invalid without what that engine could tell.
    """
    texts = source.read()
    try:
        checked = load_text(texts, with_advice=True, freshness=Freshness.REMEMBERED_ONLY)
    except ConfigError:  # The budget may only lack a device that an engine knows of.
        checked = load_text(texts, with_advice=True, freshness=Freshness.NEW_DEVICES)
    build_swapper(checked, Planner())  # Only this shows whether a plug-in takes its settings.
    for warning in checked.warnings:
        say(warning, err=True)
    return checked


@click.command()
@click.argument("model", shell_complete=complete_model)
@click.option("--running", default="", metavar="A,B", help="The models that are loaded.")
@config_options
@listen_option
def explain(model: str, running: str, listen: str, **source_options: Any) -> None:
    """Say what a request for MODEL would evict, and by which rule."""
    config = load_text(source_of(**source_options).read())
    planner = planner_for(config, listen)
    swapper = build_swapper(config, planner)
    running_names = [name.strip() for name in running.split(",") if name.strip()]
    residents = {_id_of(name, config): Resident() for name in running_names}
    other_names = {name: name for name in (*config.settings.selectors, *config.peer_models)}
    model = match_name(model, {**config.ids, **other_names}) or model
    selector = config.settings.selectors.get(model)
    candidates = selector.models if selector else [model]
    candidate_ids = [config.ids.get(name, "") for name in candidates]
    with DryRunner() as dry_runner:
        size_all(planner, {*residents, *candidate_ids}, dry_runner)
    for name in candidates:
        if name in config.peer_models:
            peer = config.peer_models[name][0]
            say(f'{name} runs on the peer "{peer}" and evicts nothing')
            continue
        target = _id_of(name, config)
        evicted = sorted(swapper.eviction_for(target, residents))
        kept = sorted(residents.keys() - {target, *evicted})
        say(f"To run {target}:")
        say(f"  evict: {', '.join(evicted) or 'nothing'}")
        say(f"  keep:  {', '.join(kept) or 'nothing'}")
        placement = planner.swapper().place(target, residents)
        if gpus := planner.budget.gpus_in(placement):
            say(f"  on:    {', '.join(gpus)}")
        say(f"  rule:  {swapper.explain(target, residents)}")


def _id_of(name: str, config: Config) -> str:
    """Find the id of the model whose name is or holds this, or else end the command."""
    whole_name = match_name(name, config.ids)
    if not whole_name:
        raise click.ClickException(no_such_model(name, config.ids))
    return config.ids[whole_name]


@click.command()
def schema() -> None:
    """Print the config's JSON Schema, for editors."""
    print_json(json_schema())
