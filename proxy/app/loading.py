"""A config, completed with what this machine has and what the models' files hold. Blocks."""

import os
from collections.abc import Mapping
from dataclasses import replace

from proxy.config import Config, Source
from proxy.config.compat import warn_if_it_seems_needed
from proxy.config.loader import resolve
from proxy.config.problems import Report, no_such_model
from proxy.config.resolved import Budget, SwapperPlan
from proxy.engines.llama_cpp.dry_runs import DryRunner, Freshness
from proxy.memory.budget import check_budget, size_budget
from proxy.models.checks import warn_of_missing_paths
from proxy.models.fingerprint import fingerprints, old_fingerprints
from proxy.models.stores.entries import NO_ENGINE, llama_command
from proxy.models.stores.search import BRIEFLY, search


def load(source: Source) -> Config:
    """For a server's start. Raises `ConfigError` with every problem that it can find."""
    return load_text(source.read(), freshness=Freshness.NEW)


def load_text(
    texts: Mapping[str, str],
    environ: Mapping[str, str] = os.environ,
    *,
    with_advice: bool = False,
    freshness: Freshness = Freshness.REMEMBERED,
    earlier: Config | None = None,
) -> Config:
    config, report = with_found_models(texts, environ)
    plan = config.swapper_plan
    if isinstance(plan, Budget):
        with DryRunner(freshness) as dry_runner:
            plan = size_budget(plan, config.models, dry_runner)
        check_budget(plan, config.models, report)
    if with_advice:
        warn_of_missing_paths(config.settings, config.models, report)
        warn_if_it_seems_needed(config.settings, report)
    report.raise_errors()
    return _completed(config, plan, report, earlier)


def load_for_a_plan(source: Source, dry_runner: DryRunner) -> Config:
    """With a budget whatever its swapper is, and with no error for a model that cannot fit."""
    config, report = with_found_models(source.read(), os.environ)
    report.raise_errors()
    plan = config.swapper_plan
    budget = plan if isinstance(plan, Budget) else Budget({}, frozenset())
    return _completed(config, size_budget(budget, config.models, dry_runner), report)


def with_found_models(
    texts: Mapping[str, str], environ: Mapping[str, str], patience: float = BRIEFLY
) -> tuple[Config, Report]:
    """The first reading tells where to look. Its errors may only be for lack of what is there."""
    config, report = resolve(texts, environ)
    wanted = config.settings.discover
    if not wanted.is_on:
        return config, report
    findings = search(config.settings, config.own_names, patience)
    config, report = resolve(texts, environ, findings)
    while absent := sorted(report.unknown_models - {*findings.absent}):
        findings.absent += absent
        config, report = resolve(texts, environ, findings)
    for name in findings.absent:
        report.warn(["discover"], no_such_model(name, config.ids.keys() - findings.absent))
    for index, folder in enumerate(wanted.folders):
        if not os.path.isdir(os.path.expanduser(folder)):
            report.warn(["discover", "folders", index], f"{folder} is not a folder")
    if config.findings.entries and not (wanted.cmd or llama_command()):
        report.warn(["discover"], NO_ENGINE)
    return config, report


def _completed(
    config: Config, plan: SwapperPlan, report: Report, earlier: Config | None = None
) -> Config:
    marks = fingerprints(config, earlier)
    return replace(
        config,
        swapper_plan=plan,
        fingerprints=marks,
        old_fingerprints=old_fingerprints(config, marks),
        warnings=tuple(sorted(report.problems)),
    )
