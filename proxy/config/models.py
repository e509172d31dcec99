"""Each model's settings resolved against the global ones."""

from proxy.backends import backend_for
from proxy.backends.commands import words as commands
from proxy.backends.llama_cpp import SAVE_CONVERSATIONS
from proxy.config.compat import conventions_for
from proxy.config.findings import Findings
from proxy.config.macros import Expander
from proxy.config.model_schema import ANY_DEVICE, Filters, ModelSettings, Peer
from proxy.config.problems import Report
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Settings
from proxy.config.tree import KeyPath

_DEFAULT_UNLOAD_TIMEOUT, _LONGEST_STOP = 10, 600


def resolve_models(
    settings: Settings, macros: Expander, report: Report, findings: Findings
) -> dict[str, ModelSpec]:
    for name, peer in settings.peers.items():
        _check_forwarding(peer, ["peers", name], report)
    return {
        model_id: _resolve(model_id, model, settings, macros, report, findings)
        for model_id, model in settings.models.items()
    }


def _resolve(
    model_id: str,
    model: ModelSettings,
    settings: Settings,
    macros: Expander,
    report: Report,
    findings: Findings,
) -> ModelSpec:
    path = ["models", model_id]
    port = macros.ports.get(model_id)
    argv = _split(model.cmd, [*path, "cmd"], report)
    if not model_id.strip():
        report.error(path, "a model needs a name")
    if not report.has_error([*path, "cmd"]):
        _check_command(model, path, report, has_words=bool(argv), has_port=port is not None)
    if port and port + model.instances > 65536:
        report.error(["startPort"], "leaves too few ports for these models")
    _check_forwarding(model, path, report)
    model, argv = _with_prompt_cache(model, argv, settings, path, report)
    if model.is_external:
        _check_external(model, path, report)
    if model.placement:
        _check_placement(model, settings, path, report)
    if model.ray:
        _check_ray(model, settings, path, report)
        if "proxy" not in model.model_fields_set:
            model = model.model_copy(update={"proxy": "http://${HOST}:${PORT}"})
    aliases = {*model.aliases, *(model.filters.set_params_by_id.keys() - {model_id})}
    own_limit, unload = model.health_check_timeout, model.unload_timeout
    conventions = conventions_for(settings)
    start_timeout = settings.health_check_timeout if own_limit is None else own_limit
    start_timeout = max(start_timeout, conventions.least_start_timeout)
    unload = unload or settings.unload_timeout * ("unload_timeout" in settings.model_fields_set)
    spec = ModelSpec(
        id=model_id,
        settings=model,
        argv=argv,
        stop_argv=_split(model.cmd_stop, [*path, "cmdStop"], report),
        shown_cmd=macros.shown_commands.get(model_id, ""),
        port=port,
        aliases=tuple(sorted(aliases)),
        ttl=settings.global_ttl if model.ttl < 0 else model.ttl,
        unload_timeout=unload or _DEFAULT_UNLOAD_TIMEOUT,
        stop_patience=unload or max(start_timeout or _LONGEST_STOP, _DEFAULT_UNLOAD_TIMEOUT),
        frozen_timeout=settings.frozen_timeout,
        start_timeout=start_timeout,
        send_loading_state=settings.send_loading_state
        if model.send_loading_state is None
        else model.send_loading_state,
        secrets=report.env_used,
        is_external=model.is_external,
        conventions=conventions,
        found=findings.provenance.get(model_id),
        is_absent=model_id in findings.absent,
    )
    if spec.sleep_plan and spec.sleep_plan.warning:
        report.warn([*path, "sleep"], spec.sleep_plan.warning)
    if not spec.is_external:
        _check_container(spec, path, report)
    return spec


def _with_prompt_cache(
    model: ModelSettings, argv: tuple[str, ...], settings: Settings, path: KeyPath, report: Report
) -> tuple[ModelSettings, tuple[str, ...]]:
    is_its_own = "prompt_cache" in model.model_fields_set
    if not (argv and (model.prompt_cache if is_its_own else settings.prompt_cache)):
        return model, argv
    cached = model.model_copy(update={"prompt_cache": True})
    if "${CACHE_DIR}" in " ".join([*argv, *model.env]):
        return cached, argv
    backend = backend_for(argv, model.variables, model.engine)
    if not model.ray and (extended := backend.with_prompt_cache(argv)):
        return cached, tuple(extended)
    if is_its_own:
        report.warn([*path, "promptCache"], f"does nothing until cmd has {SAVE_CONVERSATIONS}")
    return model, argv


def _check_container(spec: ModelSpec, path: KeyPath, report: Report) -> None:
    model = spec.settings
    if (container := spec.command.container) and container.is_detached and not container.in_script:
        remedy = "leave out -d" if container.creates else "add -a"
        report.warn([*path, "cmd"], f"returns at once, which is taken for a crash; {remedy}")
    is_told = "${GPUS}" in model.cmd or "VISIBLE_DEVICES" in model.cmd
    if model.placement and spec.command.is_elsewhere and not is_told:
        is_podman = container and "podman" in " ".join(container.runtime)
        flag = "--device nvidia.com/gpu=${GPUS}" if is_podman else "--gpus '\"device=${GPUS}\"'"
        message = f"does not pass the choice of GPUs on; try {flag}"
        report.warn([*path, "cmd"], message)


def _split(command: str, path: KeyPath, report: Report) -> tuple[str, ...]:
    try:
        argv = commands.split(command)
    except ValueError as error:
        report.error(path, str(error))
        return ()
    if "\0" in command:
        report.error(path, "holds a NUL character")
        return ()
    if any(argument.startswith("#") for argument in argv):
        report.warn(path, 'a "#" inside a line goes to the engine; give a comment its own line')
    return tuple(argv)


def _check_command(
    model: ModelSettings, path: KeyPath, report: Report, *, has_words: bool, has_port: bool
) -> None:
    has_bad_address = report.has_error([*path, "proxy"])
    has_address = "proxy" in model.model_fields_set or has_bad_address
    if not has_words and not (model.is_external and (model.external or has_address)):
        is_given = "cmd" in model.model_fields_set
        report.error([*path, "cmd"], "cannot be empty" if is_given else "is required")
    elif not (has_port or has_bad_address):
        _check_needs_no_port(model, path, report)


def _check_needs_no_port(model: ModelSettings, path: KeyPath, report: Report) -> None:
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


def _check_external(model: ModelSettings, path: KeyPath, report: Report) -> None:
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
    if settings.routing.router.use != "budget":
        report.error([*path, "placement"], 'needs the budget: set routing.router.use to "budget"')
    if model.ray:
        report.error([*path, "placement"], "is for this machine's GPUs; for Ray's, set ray.gpus")
    for device in model.memory.keys() - {ANY_DEVICE, "ram"}:
        message = "names a GPU, which placement is to choose; give a size alone"
        report.error([*path, "memory", device], message)


def _check_ray(model: ModelSettings, settings: Settings, path: KeyPath, report: Report) -> None:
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


def _check_forwarding(owner: ModelSettings | Peer, path: KeyPath, report: Report) -> None:
    names = (name.removesuffix("?") for name in _filtered_names(owner.filters))
    if any(name.partition(".")[0] == "model" for name in names):
        report.warn([*path, "filters"], '"model" cannot be stripped or set; see useModelName')
    if "expect_continue" in owner.timeouts.model_fields_set:
        message = "has no effect, as a body is always sent at once"
        report.warn([*path, "timeouts", "expectContinue"], message)


def _filtered_names(filters: Filters) -> list[str]:
    by_id = [name for params in filters.set_params_by_id.values() for name in params]
    return [*filters.stripped, *filters.set_params, *by_id]
