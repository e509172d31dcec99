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
    SwapperSettings,
)
from proxy.config.schema import Settings
from proxy.config.tree import KeyPath, typed
from proxy.core.errors import suggestion
from schedulers import AdaptiveScheduler, FifoScheduler, Scheduler
from swappers import Group, Swapper
from swappers.expressions import Expression, ExpressionError, parse_sets

SCHEDULERS = {"fifo": FifoScheduler, "adaptive": AdaptiveScheduler}
SWAPPERS = ("group", "matrix", "budget")


def resolve_scheduler(
    choice: SchedulerChoice, ids: Mapping[str, str], report: Report
) -> tuple[Any, dict[str, int]]:
    """The scheduler's class, and each model's priority."""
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
    built_in = SCHEDULERS.get(choice.use)
    return built_in or _own_class(choice.use, Scheduler, SCHEDULERS, path, report), priorities


def resolve_swapper(
    settings: Settings, ids: Mapping[str, str], report: Report
) -> tuple[str, SwapperPlan]:
    router, path = settings.routing.router, ["routing", "router"]
    if settings.groups and settings.matrix:
        report.error(["matrix"], 'cannot stand beside "groups"; keep one of them')
    if (settings.groups or settings.matrix) and router.model_fields_set:
        older = "groups" if settings.groups else "matrix"
        report.error([older], 'is the older spelling of "routing.router"; keep one of them')
    if settings.matrix:
        return "matrix", _matrix(settings.matrix, ids, ["matrix"], report)
    if settings.groups:
        return "group", _groups(settings.groups, ids, ["groups"], report)

    chosen, extra = router.settings, dict(router.settings.model_extra or {})
    own_settings = extra.pop(router.use, None) if router.use not in SWAPPERS else None
    _warn_of_unknown(extra, SwapperSettings, [*path, "settings"], report)
    if chosen.model_fields_set and not {router.use, f"{router.use}s"} & chosen.model_fields_set:
        report.warn([*path, "settings"], f'are ignored, as none are for "{router.use}"; see "use"')
    if router.use == "group":
        return "group", _groups(chosen.groups, ids, [*path, "settings", "groups"], report)
    if router.use == "matrix":
        return "matrix", _matrix(chosen.matrix, ids, [*path, "settings", "matrix"], report)
    if router.use == "budget":
        return "budget", _budget(chosen.budget, ids, [*path, "settings", "budget"], report)
    factory = _own_class(router.use, Swapper, SWAPPERS, path, report)
    return router.use, OwnSwapper(factory, typed(own_settings or {}))


def _groups(
    groups: Mapping[str, GroupSettings], ids: Mapping[str, str], path: KeyPath, report: Report
) -> list[Group]:
    homes: dict[str, str] = {}
    resolved = []
    for name, group in groups.items():
        for index, member in enumerate(group.members):
            where: KeyPath = [*path, name, "members", index]
            if member not in ids:
                report.warn(where, no_such_model(member, ids))
            elif (home := homes.setdefault(ids[member], name)) != name:
                report.error(where, f'"{member}" is already in the group "{home}"')
        members = [ids[member] for member in group.members if member in ids]
        resolved.append(Group(name, members, group.swap, group.exclusive, group.persistent))
    return resolved


def _budget(
    budget: BudgetSettings, ids: Mapping[str, str], path: KeyPath, report: Report
) -> Budget:
    for index, name in enumerate(budget.pinned):
        if name not in ids:
            report.no_model([*path, "pinned", index], name, ids)
    return Budget(budget.devices, frozenset(ids[name] for name in budget.pinned if name in ids))


def _matrix(
    matrix: MatrixSettings | None, ids: Mapping[str, str], path: KeyPath, report: Report
) -> Matrix:
    if matrix is None:
        if not report.has_error(path) and not report.has_error([*path, "sets"]):
            report.error(path, "is required when the router is matrix")
        return Matrix({}, {})
    names = {**ids, **{var: ids.get(model, model) for var, model in matrix.vars.items()}}
    for var, model in matrix.vars.items():
        if model not in ids:
            report.no_model([*path, "vars", var], model, ids)
    for name in matrix.evict_costs.keys() - names.keys():
        report.no_model([*path, "evict_costs", name], name, names)
    costs = {names.get(name, name): cost for name, cost in matrix.evict_costs.items()}
    return Matrix(_sets(dict(matrix.sets), names, path, report), costs)


def _sets(
    sets: dict[str, str], names: Mapping[str, str], path: KeyPath, report: Report
) -> dict[str, Expression]:
    def model_of(name: str) -> str:
        if name not in names:
            report.unknown_models.add(name)
            raise LookupError(no_such_model(name, names))
        return names[name]

    while True:
        try:
            return parse_sets(sets, model_of)
        except ExpressionError as error:
            if report.has_error(where := [*path, "sets", error.set_name]):
                return {}
            report.error(where, str(error))
            sets[error.set_name] = next(iter(names), "")  # A stand-in, to check the other sets.


def _own_class(
    name: str, base: type, built_in: Collection[str], path: KeyPath, report: Report
) -> Any:
    if ":" not in name:
        choices = f"{', '.join(built_in)} or package.module:Class"
        report.error(
            [*path, "use"], f'expected {choices}, got "{name}"{suggestion(name, built_in)}'
        )
        return None
    try:
        found = resolve_name(name)
    except Exception as error:  # Importing the user's code may raise anything.
        report.error([*path, "use"], f"cannot import {name}: {error}")
        return None
    if not (isinstance(found, type) and issubclass(found, base)) or inspect.isabstract(found):
        package = base.__module__.partition(".")[0]
        report.error([*path, "use"], f"{name} is no complete subclass of {package}.{base.__name__}")
    return found


def _warn_of_unknown(
    extra: Mapping[str, Any] | None,
    section: type[QueueSettings | SwapperSettings],
    path: KeyPath,
    report: Report,
) -> None:
    for key in extra or ():
        report.warn([*path, key], f"unknown key is ignored{suggestion(key, section.known_keys())}")
