"""`routing`, and its older spellings, resolved to a scheduler class and a swapper's plan."""

import inspect
from collections.abc import Collection, Mapping
from pkgutil import resolve_name
from typing import Any

from proxy.config.problems import Report, no_such_model
from proxy.config.resolved import Budget, Matrix, OwnSwapper, SwapperPlan
from proxy.config.routing_schema import (
    BudgetSettings,
    GroupSettings,
    MatrixSettings,
    QueueSettings,
    SchedulerChoice,
    SwapperChoice,
    SwapperSettings,
)
from proxy.config.schema import Settings
from proxy.config.tree import KeyPath, plain_data
from proxy.core.errors import did_you_mean
from schedulers import AdaptiveScheduler, FifoScheduler, Scheduler
from swappers import Group, Swapper
from swappers.expressions import Expression, ExpressionError, parse_sets

SCHEDULERS = {"fifo": FifoScheduler, "adaptive": AdaptiveScheduler}
SWAPPERS = ("group", "matrix", "budget")


def resolve_scheduler(
    choice: SchedulerChoice, ids: Mapping[str, str], report: Report
) -> tuple[Any, dict[str, int]]:
    """Give the class of the chosen scheduler, and the priorities that it has by model id."""
    path = ["routing", "scheduler"]
    for name, settings in choice.settings.items():
        if name != choice.use:
            report.warn([*path, "settings", name], f'is ignored, as "{choice.use}" is in use')
        elif name in SCHEDULERS:
            _warn_of_unknown(settings.model_extra, QueueSettings, [*path, "settings", name], report)
    priorities = {}
    for name, priority in choice.chosen.priority.items():
        if name in ids:
            priorities[ids[name]] = priority
        else:
            report.warn([*path, "settings", choice.use, "priority", name], no_such_model(name, ids))
    if choice.use in SCHEDULERS:
        return SCHEDULERS[choice.use], priorities
    return _import_class(choice.use, Scheduler, SCHEDULERS, path, report), priorities


def resolve_swapper(
    settings: Settings, ids: Mapping[str, str], report: Report
) -> tuple[str, SwapperPlan]:
    """Give the swapper's name and plan, from `routing.router` or from its older spellings."""
    router = settings.routing.router
    if settings.groups and settings.matrix:
        report.error(["matrix"], 'cannot stand beside "groups"; keep one of them')
    if (settings.groups or settings.matrix) and router.model_fields_set:
        older = "groups" if settings.groups else "matrix"
        report.error([older], 'is the older spelling of "routing.router"; keep one of them')
    if settings.matrix:
        return "matrix", _resolve_matrix(settings.matrix, ids, ["matrix"], report)
    if settings.groups:
        return "group", _resolve_groups(settings.groups, ids, ["groups"], report)
    return router.use, _router_plan(router, ids, report)


def _router_plan(router: SwapperChoice, ids: Mapping[str, str], report: Report) -> SwapperPlan:
    """Resolve the settings of the swapper that `routing.router` chooses, and warn of others."""
    path = ["routing", "router"]
    settings_path = [*path, "settings"]
    settings = router.settings
    extra = dict(settings.model_extra or {})
    own_settings = None
    if router.use not in SWAPPERS:
        own_settings = extra.pop(router.use, None)
    _warn_of_unknown(extra, SwapperSettings, settings_path, report)

    typed_keys = settings.model_fields_set
    plural = f"{router.use}s"  # The settings of "group" are under "groups".
    if typed_keys and router.use not in typed_keys and plural not in typed_keys:
        report.warn(settings_path, f'are ignored, as none are for "{router.use}"; see "use"')

    if router.use == "group":
        return _resolve_groups(settings.groups, ids, [*settings_path, "groups"], report)
    if router.use == "matrix":
        return _resolve_matrix(settings.matrix, ids, [*settings_path, "matrix"], report)
    if router.use == "budget":
        return _resolve_budget(settings.budget, ids, [*settings_path, "budget"], report)
    factory = _import_class(router.use, Swapper, SWAPPERS, path, report)
    return OwnSwapper(factory, plain_data(own_settings or {}))


def _resolve_groups(
    groups: Mapping[str, GroupSettings], ids: Mapping[str, str], path: KeyPath, report: Report
) -> list[Group]:
    """Resolve each group's members to ids, and report those that are unknown or in two groups."""
    group_of_model: dict[str, str] = {}
    own_groups = {
        ids[member]: name
        for name, group in groups.items()
        for member in group.members
        if member in ids and not _lacks_its_tag(member, ids)
    }
    resolved = []
    for name, group in groups.items():
        members = []
        for index, member in enumerate(group.members):
            member_path: KeyPath = [*path, name, "members", index]
            if member not in ids:
                report.warn(member_path, no_such_model(member, ids))
                continue
            # When a file goes, a name without a tag passes to a model that may have its own group.
            own_group = own_groups.get(ids[member], name)
            if own_group != name and _lacks_its_tag(member, ids):
                report.warn(member_path, f'"{ids[member]}" stays in the group "{own_group}"')
                continue
            members.append(ids[member])
            first_group = group_of_model.setdefault(ids[member], name)
            if first_group != name:
                report.error(member_path, f'"{member}" is already in the group "{first_group}"')
        resolved.append(Group(name, members, group.swap, group.exclusive, group.persistent))
    return resolved


def _lacks_its_tag(name: str, ids: Mapping[str, str]) -> bool:
    return ids[name].startswith(f"{name}:")


def _resolve_budget(
    budget: BudgetSettings, ids: Mapping[str, str], path: KeyPath, report: Report
) -> Budget:
    """Resolve the pinned models to ids, and report those that are unknown."""
    for index, name in enumerate(budget.pinned):
        if name not in ids:
            report.unknown_model([*path, "pinned", index], name, ids)
    return Budget(budget.devices, frozenset(ids[name] for name in budget.pinned if name in ids))


def _resolve_matrix(
    matrix: MatrixSettings | None, ids: Mapping[str, str], path: KeyPath, report: Report
) -> Matrix:
    """Resolve the names in a matrix's sets and costs to ids, and report those that are unknown."""
    if matrix is None:
        if not report.has_error(path) and not report.has_error([*path, "sets"]):
            report.error(path, "is required when the router is matrix")
        return Matrix({}, {})
    names = dict(ids)
    for var, model in matrix.vars.items():
        names[var] = ids.get(model, model)
        if model not in ids:
            report.unknown_model([*path, "vars", var], model, ids)
    for name in matrix.evict_costs.keys() - names.keys():
        report.unknown_model([*path, "evict_costs", name], name, names)
    costs = {names.get(name, name): cost for name, cost in matrix.evict_costs.items()}
    sets = _parse_matrix_sets(dict(matrix.sets), names, ids.values(), path, report)
    return Matrix(sets, costs)


def _parse_matrix_sets(
    sets: dict[str, str],
    names: Mapping[str, str],
    models: Collection[str],
    path: KeyPath,
    report: Report,
) -> dict[str, Expression]:
    """Parse a matrix's sets, and report an error for each bad one, which it replaces in `sets`."""

    def model_of(name: str) -> str:
        if name not in names:
            report.unknown_models.add(name)
            raise LookupError(no_such_model(name, names))
        return names[name]

    while True:
        try:
            return parse_sets(sets, model_of, models)
        except ExpressionError as error:
            set_path = [*path, "sets", error.set_name]
            if report.has_error(set_path):
                return {}
            report.error(set_path, str(error))
            # Any model stands in for the bad set, so that the other sets can be checked.
            sets[error.set_name] = next(iter(names), "")


def _import_class(
    name: str, base: type, built_in: Collection[str], path: KeyPath, report: Report
) -> Any:
    """Import the user's `package.module:Class`, and report it unless it implements `base`."""
    if ":" not in name:
        choices = f"{', '.join(built_in)} or package.module:Class"
        report.error(
            [*path, "use"], f'expected {choices}, got "{name}"{did_you_mean(name, built_in)}'
        )
        return None
    try:
        found = resolve_name(name)
    except Exception as error:  # Importing the user's code may raise anything.
        report.error([*path, "use"], f"cannot import {name}: {error}")
        return None
    is_subclass = isinstance(found, type) and issubclass(found, base)
    if not is_subclass or inspect.isabstract(found):
        package = base.__module__.partition(".")[0]
        report.error([*path, "use"], f"{name} is no complete subclass of {package}.{base.__name__}")
    return found


def _warn_of_unknown(
    extra: Mapping[str, Any] | None,
    section: type[QueueSettings | SwapperSettings],
    path: KeyPath,
    report: Report,
) -> None:
    """Warn of each extra key of a section that admits such keys only for the user's own classes."""
    for key in extra or ():
        report.warn(
            [*path, key], f"unknown key is ignored{did_you_mean(key, section.known_keys())}"
        )
