"""The steps from files to a `Config`, in order."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from proxy.backends.commands.words import Verbatim
from proxy.config import names, routing, yaml_reader
from proxy.config.compat import conventions_for
from proxy.config.findings import Findings
from proxy.config.found_settings import with_rules
from proxy.config.macros import MacroExpander
from proxy.config.merge import merged
from proxy.config.model_schema import ModelSettings
from proxy.config.models import resolve_models
from proxy.config.origins import origins_of
from proxy.config.problems import ConfigError, Report, fatal
from proxy.config.resolved import Config
from proxy.config.schema import Settings
from proxy.config.time_formats import LAYOUTS
from proxy.config.tree import Place, Table, as_tree
from proxy.config.validation import validate
from proxy.core.errors import did_you_mean
from proxy.machine.system import system


class ConfigSource(Protocol):
    """Where a config's text comes from, at the start and at each reload."""

    def read(self) -> dict[str, str]:
        """Give the YAML texts by name, in the order of merging.

        It blocks, and may raise `ConfigError`.
        """


@dataclass(frozen=True)
class Files:
    """A config on disk: one file, the YAML files of a folder, or both."""

    file: Path | None = None
    folder: Path | None = None

    def __str__(self) -> str:
        return str(self.file or self.folder)

    def read(self) -> dict[str, str]:
        """Give each file's text by its path: first `file`, and then those in `folder`."""
        paths = []
        if self.file:
            paths.append(self.file)
        if self.folder:
            paths += self._other_yaml_files(self.folder)
        if not paths:  # Its files may come later, so an empty folder is a config with no keys.
            return {str(self): "{}"}
        return {str(path): yaml_reader.read_text(path) for path in paths}

    def _other_yaml_files(self, folder: Path) -> list[Path]:
        """List a folder's YAML files in name order, without hidden ones and `file` itself."""
        try:
            paths = sorted(folder.iterdir())
        except OSError as error:
            raise fatal(Place(str(folder)), f"cannot be read: {error.strerror}") from None
        return [
            path
            for path in paths
            if path.suffix in (".yml", ".yaml")
            and not path.name.startswith(".")
            and not (self.file and path.resolve() == self.file.resolve())
        ]


@dataclass(frozen=True)
class GeneratedConfig:
    """A config that swapyard made for itself."""

    name: str
    text: str

    def __str__(self) -> str:
        return self.name

    def read(self) -> dict[str, str]:
        return {self.name: self.text}


def resolve(
    texts: Mapping[str, str], environ: Mapping[str, str], findings: Findings | None = None
) -> tuple[Config, Report]:
    """Turn YAML texts, and any models that were found, into a config and a report of its problems.

    The config is fit for use only if the report has no error. Its `warnings` are left empty, for
    the caller to fill in after its own checks.
    """
    first_file = next(iter(texts))
    report = Report(first_file)
    _parse_and_merge(texts, report)
    if findings:
        _add_found_models(findings, report)
    else:
        findings = Findings()
    macros = MacroExpander(environ, report)
    tree = macros.expand(Settings.known_keys(), ModelSettings.known_keys())
    # Validation drops a broken model. Its id is kept, so that references to it are no new errors.
    model_ids = list(map(str, tree["models"])) if isinstance(tree.get("models"), Table) else []
    settings = validate(tree, report)

    models = resolve_models(settings, macros, report, findings)
    ids = names.local_names(model_ids, models, report)
    peer_models = names.peer_names(settings, ids)
    names.check_references(settings, ids, peer_models, report)
    scheduler_class, priorities = routing.resolve_scheduler(settings.routing.scheduler, ids, report)
    swapper_name, swapper_plan = routing.resolve_swapper(settings, ids, report)
    for model in models.values():
        if model.settings.memory and swapper_name in ("group", "matrix"):
            report.warn(["models", model.id, "memory"], "is ignored, as the router is not budget")
    if "models" not in report.root and not tree.get("peers"):
        # A file is blank while an editor saves it, and a reload must not unload all models then.
        is_blank = not any(text.strip() for text in texts.values())
        tell = report.error if is_blank else report.warn
        tell(["models"], "the config defines no model")
    _check_ray_runs_here(settings, report)
    _check_log_time_format(settings, report)
    config = Config(
        settings=settings,
        models=models,
        ids=ids,
        peer_models=peer_models,
        priorities=priorities,
        scheduler_class=scheduler_class,
        swapper_name=swapper_name,
        swapper_plan=swapper_plan,
        conventions=conventions_for(settings),
        origins=origins_of(settings, report),
        texts=texts,
        findings=findings,
    )
    return config, report


def _parse_and_merge(texts: Mapping[str, str], report: Report) -> None:
    """Merge all texts into `report.root`. If any cannot be parsed, raise once all were tried."""
    any_failed = False
    for file, text in texts.items():
        try:
            tree = yaml_reader.parse(text, file, report)
            report.root = merged(report.root, tree, report)
        except ConfigError as error:
            report.problems.update(error.problems)
            any_failed = True
    if any_failed:
        report.raise_errors()


def _add_found_models(findings: Findings, report: Report) -> None:
    """Put each found model, with its settings, under `models` in `report.root`."""
    place = report.root.places["discover"]
    entries = {
        Verbatim(model_id): with_rules(as_tree(entry, place), findings.rules.get(model_id, ()))
        for model_id, entry in findings.entries_with_placeholders.items()
    }
    report.root = merged(report.root, as_tree({"models": entries}, place), report)
    report.problems.update(findings.problems)


def _check_ray_runs_here(settings: Settings, report: Report) -> None:
    if settings.cluster.ray and system.WHY_NO_RAY:
        report.error(["cluster", "ray"], system.WHY_NO_RAY)


def _check_log_time_format(settings: Settings, report: Report) -> None:
    if settings.log_time_format and settings.log_time_format not in LAYOUTS:
        hint = did_you_mean(settings.log_time_format, LAYOUTS)
        report.warn(["logTimeFormat"], f"names no known layout, so lines carry no time{hint}")
