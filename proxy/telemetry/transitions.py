"""Models' transitions and the phases of their swaps, as metrics and the timeline show them."""

from proxy.core.clock import monotonic
from proxy.telemetry.metrics import Metrics
from proxy.telemetry.timeline import Timeline
from schedulers import ModelState
from schedulers.lifecycle import Event, Transition

_DOING = {
    ModelState.STOPPED: "",
    ModelState.STARTING: "loading",
    ModelState.READY: "idle",
    ModelState.STOPPING: "stopping",
    ModelState.SLEEPING: "asleep",
}


def record(metrics: Metrics, timeline: Timeline, transition: Transition) -> None:
    """Count a model's swap or eviction, and mark its new state on the timeline."""
    model = transition.model
    if transition.event is Event.SWAP:
        metrics.swaps[model] += 1
    if state := transition.new_state:
        timeline.mark(model, _DOING[state])
        if state is ModelState.STOPPING:
            metrics.evictions[model, transition.reason] += 1


def record_phase(
    metrics: Metrics, timeline: Timeline, model: str, phase: str, began: float, ended: float = 0
) -> None:
    """Time one phase of a swap to `model`, which by default has just ended."""
    ended = ended or monotonic()
    metrics.swap_phase[model, phase].observe(ended - began)
    timeline.add_phase(model, phase, began, ended)
