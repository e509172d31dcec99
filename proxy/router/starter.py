"""One load or wake of a model whose way is clear, with the fit that it had last time if it can."""

import logging
from collections.abc import Callable, Iterable
from functools import partial

from proxy.core.clock import monotonic
from proxy.engines.instance import EngineServices
from proxy.engines.launchers.base import Exited, LaunchSite, StartError
from proxy.engines.model import Model
from proxy.engines.pool import FailedWake
from proxy.memory.fittings import Fittings
from proxy.memory.known_fits import KnownFits
from proxy.memory.launching import launch_sites
from proxy.memory.tracker import MemoryTracker
from proxy.telemetry import transitions
from swappers.budget import Memory

log = logging.getLogger("swapyard")


class _StaleFit(Exited):
    """An engine has ended while it started with a remembered fit."""


class Starter:
    """Starts models where they were placed, and times the phases of that."""

    def __init__(
        self,
        memory: MemoryTracker,
        fittings: Fittings,
        services: EngineServices,
        active_models: Callable[[], Iterable[Model]],
    ) -> None:
        self.remembers_fits = False
        self._memory = memory
        self._fittings = fittings
        self._active_models = active_models
        self._record_phase = partial(transitions.record_phase, services.metrics, services.timeline)

    async def start(self, model: Model) -> None:
        """Load or wake a model's engines. Raises `StartError`, and then `stop` must follow."""
        try:
            await self._load_or_wake(model)
        except FailedWake:
            await self._stop(model)
            await self._load_or_wake(model)

    async def _stop(self, model: Model) -> None:
        async with self._memory.around_stop(model):
            await model.stop()

    async def _load_or_wake(self, model: Model) -> None:
        began = monotonic()
        is_a_wake = model.asleep
        try:
            launched = await self._try_to_start(model, may_repeat_a_fit=True)
        except _StaleFit:
            log.info("%s did not start as it was fitted before, so it is fitted anew", model.id)
            await self._stop(model)
            launched = await self._try_to_start(model, may_repeat_a_fit=False)
        if not model.pool.ready:
            raise StartError("it died as soon as it was ready")
        if is_a_wake:
            self._record_phase(model.id, "wake", began)
        else:
            self._record_load(model, began, launched)

    def _record_load(self, model: Model, began: float, launched: float) -> None:
        """Divide a load into phases that do not overlap, since alerts add them up."""
        self._record_phase(model.id, "prepare", began, launched)
        fitted = launched
        if fit := model.pool.ready[0].llama.fit:
            fitted = min(launched + fit.seconds, monotonic())
            self._record_phase(model.id, "fit", launched, fitted)
        self._record_phase(model.id, "load", fitted)

    async def _try_to_start(self, model: Model, *, may_repeat_a_fit: bool) -> float:
        """Start the engines once, and give the time at which they were launched."""
        await self._fittings.before_start(model, self._active_models())
        was_alone = self._is_alone(model)
        async with self._memory.around_start(model) as free:
            sites = launch_sites(model.spec, self._memory.planner, free)
            fits = await self._known_fits(model, sites[0], free)
            launched = monotonic()
            if fits is None:
                await model.start(sites)
            elif fits.repeating and may_repeat_a_fit:
                await self._start_as_before(model, sites[0], fits, was_alone=was_alone)
            else:
                await self._start_and_learn(model, sites[0], fits, was_alone=was_alone)
        return launched

    async def _known_fits(self, model: Model, site: LaunchSite, free: Memory) -> KnownFits | None:
        if model.asleep or not self.remembers_fits:
            return None
        return await KnownFits.look_up(model.spec, site, self._memory.outlook, free)

    async def _start_as_before(
        self, model: Model, site: LaunchSite, fits: KnownFits, *, was_alone: bool
    ) -> None:
        """Repeat a fit. If that fails, forget it, unless a neighbour may have taken the room."""
        self._fittings.note_no_fitting(model)
        try:
            await model.start([fits.repeating_at(site)])
        except StartError as error:
            if was_alone and self._is_alone(model):
                await fits.forget()
            if isinstance(error, Exited):  # After a time-out, another would only double the wait.
                raise _StaleFit(*error.args) from None
            raise
        for instance in model.pool.instances:
            instance.llama.see_repeated(fits.known)

    async def _start_and_learn(
        self, model: Model, site: LaunchSite, fits: KnownFits, *, was_alone: bool
    ) -> None:
        """Let the engine fit its model, and remember that unless a neighbour has moved the room."""
        await model.start([fits.showing_at(site)])
        was_alone = was_alone and self._is_alone(model)
        for instance in model.pool.instances:
            fit = instance.llama.fit
            if fit and (was_alone or not fit.free):
                await fits.remember(fit)

    def _is_alone(self, model: Model) -> bool:
        """Whether no other model is starting or stopping."""
        return not any(other.work for other in self._active_models() if other is not model)
