"""`swapyard set`: saving settings for a found model."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import click
from filelock import FileLock

from proxy.cli.assignments import Assignment, parse_assignments, short_key
from proxy.cli.catalogs import Models, id_of, models_for
from proxy.cli.client import server_options
from proxy.cli.completion import complete_model
from proxy.cli.options import config_options
from proxy.cli.show import context_text, memory_text, print_sections, setting_lines
from proxy.cli.terminal import warn
from proxy.config import ConfigError, yaml_reader
from proxy.config.found_settings import read_saved_settings, rules_in, saved_settings_file
from proxy.config.problems import Report
from proxy.config.writing import tree_as_yaml
from proxy.machine.caches import make_private_folder, write_whole
from proxy.memory.catalog import Json

_HEADING = """\
# These settings are for found models, as under discover.models in a config.
# You may edit them, but "swapyard set" writes this file anew, without your comments.
"""


@click.command("set")
@click.argument("model", shell_complete=complete_model)
@click.argument("settings", metavar="KEY=VALUE...", nargs=-1, required=True)
@server_options
@config_options
def set_settings(
    model: str, settings: tuple[str, ...], url: str, api_key: str | None, **source_options: Any
) -> None:
    """Change a found model's context, sampling, alias or other settings.

    \b
        swapyard set qwen context=65536 temperature=0.6 alias=coder system="Be brief."
        swapyard set qwen flags="-fa on" ttl=5m
        swapyard set qwen temperature=

    An empty VALUE takes the setting away. A running server takes the change up at once.
    """
    assignments = parse_assignments(settings)
    models = models_for(url, api_key, source_options)
    model = id_of(model, models)
    file = saved_settings_file()
    its_file = models.details(model)["settings_file"]
    if not its_file:
        raise click.ClickException(f'the config lists "{model}", so its settings belong there')
    if its_file != str(file) or not models.is_on_this_machine:
        message = f"the server at {url} reads {its_file}; run this on its machine, as its user"
        raise click.ClickException(message)
    try:
        make_private_folder(file.parent)
        with FileLock(file.with_suffix(".lock")):
            details = _save(model, assignments, models)
    except OSError as error:
        raise click.ClickException(f"cannot write {file}: {error.strerror}") from None
    sections = {
        "aliases": details["aliases"],
        "context": [context_text(details)],
        "memory": [memory_text(details)],
        "settings": list(setting_lines(details["settings"])),
        "saved in": [file],
    }
    print_sections(model, sections)


def _save(model: str, assignments: Sequence[Assignment], models: Models) -> Json:
    """Save the settings, and describe the model with them. If they do not work, undo that."""
    file = saved_settings_file()
    report = Report(str(file))
    saved = read_saved_settings(report)
    rules_in(saved, report)
    report.raise_errors()
    for path, value in assignments:
        before = dict(saved)
        _assign(saved, [model, *path], value)
        if value is None and saved == before:
            key = short_key(".".join(path))
            warn(f"{key} was not saved here, so a value from a Modelfile or a config stays")
    aliases = saved.get(model, {}).get("aliases", [])
    _take_from_other_models(saved, model, aliases)
    text = _HEADING + tree_as_yaml(saved)
    _refuse_new_problems(text, report)

    old_text = file.read_bytes() if file.exists() else b""
    write_whole(file.resolve(), text.encode())
    try:
        return _take_up(model, saved.get(model, {}), models)
    except BaseException as error:
        write_whole(file.resolve(), old_text)
        with suppress(ConfigError):
            models.rescan()
        if isinstance(error, ConfigError | click.ClickException):
            raise click.ClickException(f"nothing was changed: {error}") from None
        raise


def _assign(table: dict[str, Any], path: Sequence[str], value: Any) -> None:
    """Set the value at a path, or take it away together with the mappings that are then empty."""
    key, *rest = path
    if rest:
        inner = table.get(key)
        inner = dict(inner) if isinstance(inner, dict) else {}  # An anchor may share it.
        _assign(inner, rest, value)
        value = inner or None
    if value is None:
        table.pop(key, None)
    else:
        table[key] = value


def _take_from_other_models(saved: dict[str, Any], model: str, aliases: Any) -> None:
    for other, settings in list(saved.items()):
        if other != model and settings and isinstance(aliases, list):
            kept = [alias for alias in settings.get("aliases") or () if alias not in aliases]
            _assign(saved, [other, "aliases"], kept or None)


def _refuse_new_problems(text: str, before: Report) -> None:
    """End the command if the file's new text has an error or a warning that the old one lacks."""
    name = str(saved_settings_file())
    report = Report(name)
    rules_in(yaml_reader.parse(text, name, report), report)
    known = {problem.message for problem in before.problems}
    if messages := sorted({problem.message for problem in report.problems} - known):
        raise click.ClickException("\n".join(["nothing was changed:", *messages]))


def _take_up(model: str, settings: dict[str, Any], models: Models) -> Json:
    """Have the saved settings applied, and describe the model. Raises if one has had no effect."""
    models.rescan()
    details = models.details(model)
    for alias in settings.get("aliases", ()):
        if alias not in (model, *details["aliases"]):
            raise click.ClickException(f'"{alias}" is already the name of another model')
    return details
