"""Resolving each model's settings against the global ones."""

from proxy.backends import backend_for
from proxy.backends.commands import words as commands
from proxy.config import model_checks
from proxy.config.compat import conventions_for
from proxy.config.findings import Findings
from proxy.config.macros import MacroExpander
from proxy.config.model_schema import ModelSettings
from proxy.config.problems import Report
from proxy.config.resolved import ModelSpec
from proxy.config.schema import Settings
from proxy.config.tree import KeyPath

_DEFAULT_UNLOAD_TIMEOUT = 10
_LONGEST_STOP = 600
"""A `cmdStop` may take so many seconds if neither stopping nor starting has a limit."""


def resolve_models(
    settings: Settings, macros: MacroExpander, report: Report, findings: Findings
) -> dict[str, ModelSpec]:
    """Make the spec of each model, and report what is wrong with the models and the peers."""
    for name, peer in settings.peers.items():
        model_checks.check_forwarding(peer, ["peers", name], report)
    return {
        model_id: _resolve_model(model_id, model, settings, macros, report, findings)
        for model_id, model in settings.models.items()
    }


def _resolve_model(
    model_id: str,
    model: ModelSettings,
    settings: Settings,
    macros: MacroExpander,
    report: Report,
    findings: Findings,
) -> ModelSpec:
    """Check one model's settings, and apply the global defaults to them."""
    path = ["models", model_id]
    port = macros.ports.get(model_id)
    argv = _split_command(model.cmd, [*path, "cmd"], report)
    if not model_id.strip():
        report.error(path, "a model needs a name")
    model_checks.check_command(
        model, path, report, cmd_has_words=bool(argv), has_port=port is not None
    )
    if port and port + model.instances > 65536:
        report.error(["startPort"], "leaves too few ports for these models")
    model_checks.check_forwarding(model, path, report)
    model, argv = _with_prompt_cache(model, argv, settings, path, report)
    model_checks.check_where_it_runs(model, settings, path, report)
    if model.ray and "proxy" not in model.model_fields_set:
        model = model.model_copy(update={"proxy": "http://${HOST}:${PORT}"})

    start_timeout = _start_timeout(model, settings)
    unload_timeout = _typed_unload_timeout(model, settings)
    default_stop_patience = max(start_timeout or _LONGEST_STOP, _DEFAULT_UNLOAD_TIMEOUT)
    send_loading_state = model.send_loading_state
    if send_loading_state is None:
        send_loading_state = settings.send_loading_state
    spec = ModelSpec(
        id=model_id,
        settings=model,
        argv=argv,
        stop_argv=_split_command(model.cmd_stop, [*path, "cmdStop"], report),
        shown_cmd=macros.shown_commands.get(model_id, ""),
        port=port,
        aliases=_aliases(model_id, model),
        ttl=settings.global_ttl if model.ttl < 0 else model.ttl,
        unload_timeout=unload_timeout or _DEFAULT_UNLOAD_TIMEOUT,
        stop_command_timeout=unload_timeout or default_stop_patience,
        frozen_timeout=settings.frozen_timeout,
        start_timeout=start_timeout,
        send_loading_state=send_loading_state,
        secrets=report.env_used,
        is_external=model.is_external,
        conventions=conventions_for(settings),
        found=findings.provenance.get(model_id),
        is_absent=model_id in findings.absent,
    )
    if spec.sleep_plan and spec.sleep_plan.warning:
        report.warn([*path, "sleep"], spec.sleep_plan.warning)
    if not spec.is_external:
        model_checks.check_container(spec, path, report)
    return spec


def _aliases(model_id: str, model: ModelSettings) -> tuple[str, ...]:
    """List a model's other names: its `aliases`, and the keys of its `setParamsByID`."""
    from_filters = model.filters.set_params_by_id.keys() - {model_id}
    return tuple(sorted({*model.aliases, *from_filters}))


def _start_timeout(model: ModelSettings, settings: Settings) -> float:
    """Give the seconds that a model may take to become ready, or 0 for no limit."""
    timeout = model.health_check_timeout
    if timeout is None:
        timeout = settings.health_check_timeout
    return max(timeout, conventions_for(settings).min_start_timeout)


def _typed_unload_timeout(model: ModelSettings, settings: Settings) -> float:
    """Give the `unloadTimeout` that the user set for this model or for all, or else 0."""
    if model.unload_timeout:
        return model.unload_timeout
    if "unload_timeout" in settings.model_fields_set:
        return settings.unload_timeout
    return 0


def _with_prompt_cache(
    model: ModelSettings, argv: tuple[str, ...], settings: Settings, path: KeyPath, report: Report
) -> tuple[ModelSettings, tuple[str, ...]]:
    """Turn on the prompt cache in a model's settings and command, if it is wanted and can work."""
    is_set_on_model = "prompt_cache" in model.model_fields_set
    is_wanted = model.prompt_cache if is_set_on_model else settings.prompt_cache
    if not argv or not is_wanted:
        return model, argv
    cached_model = model.model_copy(update={"prompt_cache": True})
    if "${CACHE_DIR}" in " ".join([*argv, *model.env]):
        return cached_model, argv
    backend = backend_for(argv, model.variables, model.engine)
    if not model.ray:
        extended_argv = backend.with_prompt_cache(argv)
        if extended_argv:
            return cached_model, tuple(extended_argv)
    if is_set_on_model:
        report.warn([*path, "promptCache"], backend.prompt_cache_advice)
    return model, argv


def _split_command(command: str, path: KeyPath, report: Report) -> tuple[str, ...]:
    """Split a command into words. If that cannot be done, report why and give none."""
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
