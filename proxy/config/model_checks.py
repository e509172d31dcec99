"""Checks that the settings of one model or peer make sense together.

Each check adds what it finds to a report, under the `path` of that model or peer.
"""

from proxy.config.model_schema import ANY_DEVICE, Filters, ModelSettings, Peer
from proxy.config.problems import Report
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Settings
from proxy.config.tree import KeyPath


def check_command(
    model: ModelSettings, path: KeyPath, report: Report, *, cmd_has_words: bool, has_port: bool
) -> None:
    """Report a `cmd` that is missing, or that leaves the engine's address unknown."""
    if report.has_error([*path, "cmd"]):
        return
    has_bad_address = report.has_error([*path, "proxy"])
    has_address = "proxy" in model.model_fields_set or has_bad_address
    # A model is external if its `external` says so, or else merely because it has no `cmd`.
    is_optional = model.is_external and (model.external or has_address)
    if not cmd_has_words and not is_optional:
        is_given = "cmd" in model.model_fields_set
        report.error([*path, "cmd"], "cannot be empty" if is_given else "is required")
    elif not has_port and not has_bad_address:
        _check_needs_no_port(model, path, report)


def _check_needs_no_port(model: ModelSettings, path: KeyPath, report: Report) -> None:
    """Report the settings that cannot work for a model whose `cmd` has no `${PORT}`."""
    if "proxy" not in model.model_fields_set and model.is_external:
        report.error([*path, "proxy"], "is required for a server that runs by itself")
        return
    if "proxy" not in model.model_fields_set:
        report.error([*path, "cmd"], "has no ${PORT}; add it, or set proxy to the engine's address")
        return
    if model.instances > 1 and "${INSTANCE}" not in model.proxy:
        report.error([*path, "instances"], "would all share one port; use ${PORT} in cmd")
    texts = {"proxy": model.proxy, "cmdStop": model.cmd_stop, "env": " ".join(model.env)}
    for key, text in texts.items():
        if "${PORT}" in text:
            report.error([*path, key], "uses ${PORT}, but cmd does not")


def check_where_it_runs(
    model: ModelSettings, settings: Settings, path: KeyPath, report: Report
) -> None:
    """Report what conflicts with a model's being external, placed by the budget, or on Ray."""
    if model.is_external:
        _check_external(model, path, report)
    if model.placement:
        _check_placement(model, settings, path, report)
    if model.ray:
        _check_ray(model, settings, path, report)


def _check_external(model: ModelSettings, path: KeyPath, report: Report) -> None:
    """Report the settings that cannot work for a server that runs by itself."""
    if model.ray:
        report.error([*path, "ray"], "cannot run a server that runs by itself (external)")
    if not model.cmd.strip():
        if "${PID}" in model.cmd_stop:
            report.error([*path, "cmdStop"], "uses ${PID}, but there is no cmd")
        if model.placement:
            report.error([*path, "placement"], "needs a cmd that passes ${GPUS} on")


def _check_placement(
    model: ModelSettings, settings: Settings, path: KeyPath, report: Report
) -> None:
    """Report the settings that keep the budget from choosing a model's GPUs."""
    if settings.routing.router.use != "budget":
        report.error([*path, "placement"], 'needs the budget: set routing.router.use to "budget"')
    if model.ray:
        report.error([*path, "placement"], "is for this machine's GPUs; for Ray's, set ray.gpus")
    for device in model.memory.keys() - {ANY_DEVICE, "ram"}:
        message = "names a GPU, which placement is to choose; give a size alone"
        report.error([*path, "memory", device], message)


def _check_ray(model: ModelSettings, settings: Settings, path: KeyPath, report: Report) -> None:
    """Report the settings that cannot work, or have no effect, on the Ray cluster."""
    launch = " ".join([model.cmd, *model.env])
    if not settings.cluster.ray:
        report.error([*path, "ray"], "needs cluster.ray.address")
    if "${CACHE_DIR}" in launch:
        report.error([*path, "promptCache"], "works only for models on this machine")
    if "${HOST}" not in launch and "0.0.0.0" not in launch:
        report.warn([*path, "cmd"], "must listen where swapyard can reach it: try --host ${HOST}")
    if model.ray and model.ray.gpus and "CUDA_VISIBLE_DEVICES=" in launch:
        report.warn([*path, "env"], "CUDA_VISIBLE_DEVICES overrides the GPUs that Ray assigns")
    if model.memory:
        report.warn([*path, "memory"], "is ignored, as it counts for what it asks of Ray")


def check_container(spec: ModelSpec, path: KeyPath, report: Report) -> None:
    """Warn of a container that detaches, or of an engine elsewhere that is not told its GPUs."""
    model = spec.settings
    container = spec.command.container
    if container and container.is_detached and not container.in_script:
        remedy = "leave out -d" if container.creates else "add -a"
        report.warn([*path, "cmd"], f"returns at once, which is taken for a crash; {remedy}")
    passes_gpus_on = "${GPUS}" in model.cmd or "VISIBLE_DEVICES" in model.cmd
    if model.placement and spec.command.is_elsewhere and not passes_gpus_on:
        if container and "podman" in " ".join(container.runtime):
            flag = "--device nvidia.com/gpu=${GPUS}"
        else:
            flag = "--gpus '\"device=${GPUS}\"'"
        report.warn([*path, "cmd"], f"does not pass the choice of GPUs on; try {flag}")


def check_forwarding(owner: ModelSettings | Peer, path: KeyPath, report: Report) -> None:
    """Warn of filters and time-outs that will have no effect on the requests forwarded."""
    if "model" in _filtered_fields(owner.filters):
        report.warn([*path, "filters"], '"model" cannot be stripped or set; see useModelName')
    if "expect_continue" in owner.timeouts.model_fields_set:
        message = "has no effect, as a body is always sent at once"
        report.warn([*path, "timeouts", "expectContinue"], message)


def _filtered_fields(filters: Filters) -> set[str]:
    """Name the top-level fields of a body that these filters strip, set or reach into."""
    names = [*filters.stripped, *filters.set_params]
    for params in filters.set_params_by_id.values():
        names += params.keys()
    return {name.removesuffix("?").partition(".")[0] for name in names}
