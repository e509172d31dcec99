"""The scheduler and the swapper that a config asks for."""

from typing import Any

from proxy.config import Config
from proxy.config.problems import fatal
from proxy.config.resolved import Budget, Matrix, OwnSwapper
from proxy.config.tree import Place, plain_data
from proxy.memory.planner import Planner
from schedulers import Board, Effects, Scheduler, Settings
from swappers import GroupSwapper, MatrixSwapper, Swapper


def build_swapper(config: Config, planner: Planner) -> Swapper:
    plan = config.swapper_plan
    if isinstance(plan, Matrix):
        return MatrixSwapper(plan.sets, plan.evict_costs)
    if isinstance(plan, Budget):
        return planner.swapper(plan.pinned)
    if isinstance(plan, OwnSwapper):
        swapper: Swapper = _construct(plan.factory, **plan.settings)
        return swapper
    return GroupSwapper(plan)


def build_scheduler(config: Config, effects: Effects, swapper: Swapper, board: Board) -> Scheduler:
    settings = scheduler_settings(config)
    scheduler: Scheduler = _construct(config.scheduler_class, effects, swapper, settings, board)
    return scheduler


def scheduler_settings(config: Config) -> Settings:
    """Gather what the config says to its scheduler, with that scheduler's defaults."""
    choice = config.settings.routing.scheduler
    chosen = choice.chosen
    max_hold = chosen.max_hold
    if max_hold is None:
        max_hold = config.scheduler_class.default_max_hold
    # A user's own class that builds on adaptive was written for no loads that nobody asked for.
    may_guess = choice.use == "adaptive" or "load_ahead" in chosen.model_fields_set
    return Settings(
        models=config.models,
        max_hold=max_hold,
        max_queue=chosen.max_queue,
        queue_timeout=chosen.queue_timeout,
        max_per_client=chosen.max_per_client,
        reject_above={
            model.id: model.settings.slots
            for model in config.models.values()
            if model.settings.on_limit == "reject"
        },
        options=plain_data(chosen.model_extra or {}),
        load_ahead=chosen.load_ahead and may_guess,
        # llama.cpp would itself take more requests than the default lets wait.
        max_queue_counts_all="max_queue" in chosen.model_fields_set,
    )


def _construct(factory: type, /, *arguments: Any, **settings: Any) -> Any:
    """Make a scheduler or a swapper, and report any failure as a mistake in the config."""
    try:
        return factory(*arguments, **settings)
    except Exception as error:  # The class may be the user's own.
        message = f"{factory.__name__} does not take its settings: {error}"
        raise fatal(Place("routing"), message) from error
