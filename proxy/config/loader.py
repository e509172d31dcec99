"""The steps from files to a `Config`, in order."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from proxy.config import names, routing, yaml_reader
from proxy.config.compat import conventions_for
from proxy.config.findings import Findings
from proxy.config.macros import Expander
from proxy.config.merge import merged
from proxy.config.model_schema import ModelSettings
from proxy.config.models import resolve_models
from proxy.config.origins import origins_of
from proxy.config.problems import ConfigError, Report, fatal
from proxy.config.resolved import Config
from proxy.config.schema import Settings
from proxy.config.time_formats import LAYOUTS
from proxy.config.tree import Place, Table, planted
from proxy.config.validation import validate
from proxy.core.errors import suggestion
from proxy.machine.system import system


class Source(Protocol):
    def read(self) -> dict[str, str]:
        """YAML texts by name, in the order of merging. Blocks, and raises `ConfigError`."""


@dataclass(frozen=True)
class Files:
    file: Path | None = None
    folder: Path | None = None

    def __str__(self) -> str:
        return str(self.file or self.folder)

    def read(self) -> dict[str, str]:
        paths = [self.file] if self.file else []
        if self.folder:
            try:
                found = sorted(self.folder.iterdir())
            except OSError as error:
                raise fatal(Place(str(self.folder)), f"cannot be read: {error.strerror}") from None
            paths += [
                path
                for path in found
                if path.suffix in (".yml", ".yaml")
                and not path.name.startswith(".")
                and not (self.file and path.resolve() == self.file.resolve())
            ]
        if not paths:
            raise fatal(Place(str(self)), "holds no .yaml or .yml file")
        return {str(path): yaml_reader.read_text(path) for path in paths}


@dataclass(frozen=True)
class Text:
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
    """The config is fit for use only if the report has no error. Its warnings are still to come."""
    report = Report(next(iter(texts)))
    _read_tree(texts, report)
    if findings:
        found = planted({"models": findings.with_stand_ins}, report.root.places["discover"])
        report.root = merged(report.root, found, report)
    macros = Expander(environ, report)
    tree = macros.expand(Settings.known_keys(), ModelSettings.known_keys())
    # Taken before validation drops a broken model, so that references to it raise no more errors.
    model_ids = list(tree["models"]) if isinstance(tree.get("models"), Table) else []
    settings = validate(tree, report)

    models = resolve_models(settings, macros, report, findings or Findings())
    ids = names.local_names(model_ids, models, report)
    peer_models = names.peer_names(settings, ids)
    names.check_references(settings, ids, peer_models, report)
    scheduler_class, priorities = routing.resolve_scheduler(settings.routing.scheduler, ids, report)
    swapper_name, swapper_plan = routing.resolve_swapper(settings, ids, report)
    for model in models.values():
        if model.settings.memory and swapper_name in ("group", "matrix"):
            report.warn(["models", model.id, "memory"], "is ignored, as the router is not budget")
    if "models" not in report.root and not tree.get("peers"):
        report.error(["models"], "the config defines no model")
    if settings.cluster.ray and system.WHY_NO_RAY:
        report.error(["cluster", "ray"], system.WHY_NO_RAY)
    if settings.log_time_format and settings.log_time_format not in LAYOUTS:
        hint = suggestion(settings.log_time_format, LAYOUTS)
        report.warn(["logTimeFormat"], f"names no known layout, so lines carry no time{hint}")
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
        findings=findings or Findings(),
    )
    return config, report


def _read_tree(texts: Mapping[str, str], report: Report) -> None:
    unreadable = False
    for file, text in texts.items():
        try:
            report.root = merged(report.root, yaml_reader.parse(text, file, report), report)
        except ConfigError as error:
            report.problems.update(error.problems)
            unreadable = True
    if unreadable:
        report.raise_errors()
