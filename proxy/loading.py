"""A config, completed with what this machine has and what the models' files hold. Blocks."""

import os
from collections.abc import Mapping
from dataclasses import replace

from proxy.config import Config, Source
from proxy.config.compat import warn_if_it_seems_needed
from proxy.config.loader import resolve
from proxy.config.problems import Report
from proxy.config.resolved import Budget, SwapperPlan
from proxy.memory.asking import Asker, Freshness
from proxy.memory.budget import check_budget, size_budget
from proxy.weights.checks import warn_of_missing_paths
from proxy.weights.fingerprint import fingerprint


def load(source: Source) -> Config:
    """For a server's start. Raises `ConfigError` with every problem that it can find."""
    return load_text(source.read(), freshness=Freshness.NEW)


def load_text(
    texts: Mapping[str, str],
    environ: Mapping[str, str] = os.environ,
    *,
    with_advice: bool = False,
    freshness: Freshness = Freshness.REMEMBERED,
) -> Config:
    config, report = resolve(texts, environ)
    plan = config.swapper_plan
    if isinstance(plan, Budget):
        with Asker(freshness) as asker:
            plan = size_budget(plan, config.models, asker)
        check_budget(plan, config.models, report)
    if with_advice:
        warn_of_missing_paths(config.settings, config.models, report)
        warn_if_it_seems_needed(config.settings, report)
    report.raise_errors()
    return _completed(config, plan, report)


def load_for_a_plan(source: Source, asker: Asker) -> Config:
    """With a budget whatever its swapper is, and with no error for a model that cannot fit."""
    config, report = resolve(source.read(), os.environ)
    report.raise_errors()
    plan = config.swapper_plan
    budget = plan if isinstance(plan, Budget) else Budget({}, frozenset())
    return _completed(config, size_budget(budget, config.models, asker), report)


def _completed(config: Config, plan: SwapperPlan, report: Report) -> Config:
    return replace(
        config,
        swapper_plan=plan,
        fingerprints={model.id: fingerprint(model) for model in config.models.values()},
        warnings=tuple(sorted(report.problems)),
    )
