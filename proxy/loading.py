"""A config, completed with what this machine has and what the models' files hold. Blocks."""

import os
from collections.abc import Mapping
from dataclasses import replace

from proxy.config import Config, Source
from proxy.config.loader import resolve
from proxy.config.resolved import Budget
from proxy.memory.budget import complete_budget
from proxy.weights.checks import warn_of_missing_paths
from proxy.weights.fingerprint import fingerprint


def load(source: Source, environ: Mapping[str, str] = os.environ) -> Config:
    """Raises `ConfigError` with every problem that it can find."""
    return load_text(source.read(), environ)


def load_text(
    texts: Mapping[str, str], environ: Mapping[str, str] = os.environ, *, check_paths: bool = False
) -> Config:
    config, report = resolve(texts, environ)
    plan = config.swapper_plan
    if isinstance(plan, Budget):
        plan = complete_budget(plan, config.models, report)
    if check_paths:
        warn_of_missing_paths(config.settings, config.models, report)
    report.raise_errors()
    return replace(
        config,
        swapper_plan=plan,
        fingerprints={model.id: fingerprint(model) for model in config.models.values()},
        warnings=tuple(sorted(report.problems)),
    )
