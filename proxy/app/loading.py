"""Loading a config, and completing it with what this machine has and what the models' files hold.

Every call blocks.
"""

import os
from collections.abc import Mapping
from dataclasses import replace

from proxy.app.found_engine import engine_for_found_models
from proxy.config import Config, ConfigSource
from proxy.config.compat import warn_if_it_seems_needed
from proxy.config.found_settings import rules_in_the_config
from proxy.config.loader import resolve
from proxy.config.problems import Report, no_such_model
from proxy.config.resolved import Budget, SwapperPlan
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.engines.llama_cpp.programs import NO_ENGINE, llama_command
from proxy.machine.hardware.gpus import best_gpu
from proxy.memory.budget import DETECT_ALL, check_budget, size_budget
from proxy.models.checks import warn_of_missing_paths
from proxy.models.fingerprint import fingerprints, old_fingerprints
from proxy.models.stores.search import BRIEF_PATIENCE, search


def load(source: ConfigSource) -> Config:
    """Load the config that a server starts with, trusting no cached dry run.

    Raises `ConfigError` with every problem that it can find.
    """
    return load_text(source.read(), freshness=Freshness.NEW)


def load_text(
    texts: Mapping[str, str],
    environ: Mapping[str, str] = os.environ,
    *,
    with_advice: bool = False,
    freshness: Freshness = Freshness.REMEMBERED,
    earlier: Config | None = None,
) -> Config:
    """Load a config from the texts of its files, and size its memory budget if it has one.

    `with_advice` adds the warnings of `swapyard check`. In a reload, `earlier` is the config that
    is being replaced. Raises `ConfigError`.
    """
    with DryRunner(freshness) as dry_runner:
        config, report = with_found_models(texts, environ, dry_runner)
        plan = config.swapper_plan
        if isinstance(plan, Budget):
            plan = size_budget(plan, config.models, dry_runner)
            check_budget(plan, config.models, report)
        if with_advice:
            warn_of_missing_paths(config.settings, config.models, report)
            warn_if_it_seems_needed(config.settings, report)
        report.raise_errors()
        if not isinstance(plan, Budget) and best_gpu():
            config = replace(config, outlook=size_budget(DETECT_ALL, config.models, dry_runner))
    return _completed(config, plan, report, earlier)


def load_for_a_plan(
    source: ConfigSource, dry_runner: DryRunner, patience: float = BRIEF_PATIENCE
) -> Config:
    """Load a config with a memory budget, whatever its swapper is.

    A model that cannot fit is no error here.
    """
    config, report = with_found_models(source.read(), os.environ, dry_runner, patience)
    report.raise_errors()
    budget = config.swapper_plan
    if not isinstance(budget, Budget):
        budget = DETECT_ALL
    return _completed(config, size_budget(budget, config.models, dry_runner), report)


def with_found_models(
    texts: Mapping[str, str],
    environ: Mapping[str, str],
    dry_runner: DryRunner,
    patience: float = BRIEF_PATIENCE,
) -> tuple[Config, Report]:
    """Resolve a config with the models that its `discover` key finds, and report its problems."""
    # The first pass tells where to look. Its errors may only be for lack of the models there.
    config, report = resolve(texts, environ)
    discover = config.settings.discover
    if not discover.is_on:
        if discover.models:
            report.warn(["discover", "models"], "has no effect without folders or stores")
        return config, report

    engine = engine_for_found_models(config.settings, dry_runner)
    rules = rules_in_the_config(config.settings, report.root)
    findings = search(config.settings, rules, config.own_names, engine, patience)
    config, report = resolve(texts, environ, findings)
    # The files of a model that the config refers to may yet come, so it only gets a warning.
    while absent := sorted(report.unknown_models - set(findings.absent)):
        findings.absent += absent
        config, report = resolve(texts, environ, findings)

    for name in findings.absent:
        report.warn(["discover"], no_such_model(name, config.ids.keys() - findings.absent))
    for index, folder in enumerate(discover.folders):
        if not os.path.isdir(os.path.expanduser(folder)):
            report.warn(["discover", "folders", index], f"{folder} is not a folder")
    if config.findings.entries and not (discover.cmd or llama_command(dry_runner)):
        report.warn(["discover"], NO_ENGINE)
    return config, report


def _completed(
    config: Config, plan: SwapperPlan, report: Report, earlier: Config | None = None
) -> Config:
    """Copy a config, adding its swapper's plan, its models' fingerprints and its warnings."""
    new_fingerprints = fingerprints(config, earlier)
    return replace(
        config,
        swapper_plan=plan,
        fingerprints=new_fingerprints,
        old_fingerprints=old_fingerprints(config, new_fingerprints),
        warnings=tuple(sorted(report.problems)),
    )
