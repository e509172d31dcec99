"""The manual's pages of keys and commands, which `scripts/reference` writes."""

import json
import re
from pathlib import Path
from typing import get_args, get_origin

import click

from proxy.cli.main import COMMANDS, swapyard
from proxy.config.fields import Section
from proxy.config.schema import Settings

FOLDER = Path(__file__).parents[2] / "docs" / "reference"
_NOTE = "<!-- scripts/reference writes this page. -->"
_KEYS_OPENING = """\
A duration is in seconds or has a unit (`250ms`, `5m`, `1h30m`), and a size is in bytes or has one (`500MB`, `14GiB`).
Unless its row says otherwise, 0 means no limit where it is the default, and for `ttl`, `timeouts`, `healthCheckTimeout`, `frozenTimeout`, `clientStallTimeout`, `batching.maxPerClient`, `batching.timeout` and the scheduler's `maxQueue`. [Configuration](configuration.md) has the syntax."""  # noqa: E501
_OLDER_SPELLINGS = {"groups", "matrix"}
_SHARED_OPTIONS = {
    "server": {"url", "api_key"},
    "config": {"config", "config_dir", "models", "ctx_size"},
}
_COMMANDS_OPENING = """\
`swapyard COMMAND --help` tells more. Without a command, swapyard serves. Every command takes a unique part of a model's name, in any case.
The options that llama-swap has take one dash too."""  # noqa: E501


def pages():
    return {FOLDER / "keys.md": _keys_page(), FOLDER / "commands.md": _commands_page()}


def _table(headings, rows):
    lines = [headings, *rows]
    text = ["| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines]
    return "\n".join([text[0], "|---" * len(headings) + "|", *text[1:]]).replace("|  |", "| |")


def _as_markdown(text):
    """Put code quotes around what Markdown would take for emphasis or mathematics."""
    if "`" in text:
        return text
    return re.sub(r"\$\{\w+\}|\*|\b\w+_\w+", r"`\g<0>`", text)


def _keys_page():
    """Each section is listed once: one that a list or a mapping holds gets a table of its own."""
    parts = [_NOTE, "# Keys", _KEYS_OPENING]
    tables = [("", Settings)]
    listed = set()
    for path, section in tables:
        rows = list(_key_rows(section, path, "", tables, listed))
        heading = f"## `{path.removesuffix('.')}`" if path else "## Top level"
        inherited = [other for other, each in tables if section.__base__ is each]
        if inherited:
            heading += f"\n\nIt also has the keys of `{inherited[0].removesuffix('.')}`, but `cmd`."
        parts += [heading, _table(["key", "default", "meaning"], rows)]
    return "\n\n".join(parts) + "\n"


def _key_rows(section, path, prefix, tables, listed):
    listed.add(section)
    is_derived = any(section.__base__ is each for _, each in tables)
    for name, field in section.model_fields.items():
        if is_derived and name in section.__base__.model_fields:
            continue
        key = prefix + (field.alias or name)
        inner, holder = _section_in(field.annotation)
        is_new = inner and inner not in listed and not (path == "" and key in _OLDER_SPELLINGS)
        assert field.description or is_new, f"{path}{key} needs a docstring"
        if field.description:
            yield [f"`{key}`", _default_text(field), _as_markdown(field.description)]
        if is_new and holder:
            listed.add(inner)
            tables.append((f"{path}{key}{holder}.", inner))
        elif is_new:
            yield from _key_rows(inner, path, f"{key}.", tables, listed)


def _section_in(annotation):
    """Find the section that a type holds, and how a path leads into a list or mapping of them."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        return annotation, ""
    for argument in get_args(annotation):
        section, holder = _section_in(argument)
        if section and get_origin(annotation) is list:
            return section, "[]"
        if section and get_args(annotation)[0] is str:
            return section, ".<name>"
        if section:
            return section, holder
    return None, ""


def _default_text(field):
    value = field.default
    if field.is_required():
        return "required"
    if field.default_factory or value in (None, ""):
        return ""
    if type(value) is int and value >= 2**20:
        return f"{value >> 30}GiB" if value >= 2**30 else f"{value >> 20}MiB"
    if isinstance(value, list):
        value = ", ".join(value)
    return f"`{value}`" if isinstance(value, str) else json.dumps(value)


def _commands_page():
    commands = {}
    for name, (_, summary) in COMMANDS.items():
        command = swapyard.get_command(None, name)
        if isinstance(command, click.Group):
            for word, each in command.commands.items():
                commands[f"{name} {word}"] = each, each.help.split("\n")[0]
        else:
            commands[name] = command, summary
    rows = [_command_row(name, *entry) for name, entry in commands.items()]
    own_options = [
        [f"`{name}`", _spelling(option), _meaning(option)]
        for name, (command, _) in commands.items()
        for option in _own_options(name, command)
        if option.name not in ("as_json", "version")
    ]
    shared_options = [
        [f"*{group}*", _spelling(option), _meaning(option)]
        for group, names in _SHARED_OPTIONS.items()
        for option in commands["run"][0].params
        if option.name in names
    ]
    parts = [_NOTE, "# Commands", _COMMANDS_OPENING]
    parts.append(_table(["command", "what it does", "also takes"], rows))
    parts += ["## Options", _table(["of", "option", "meaning"], shared_options + own_options)]
    return "\n\n".join(parts) + "\n"


def _command_row(name, command, summary):
    context = click.Context(command)
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    usage = " ".join([name, *(argument.make_metavar(context) for argument in arguments)])
    names = {option.name for option in command.params}
    shared = [f"*{group}*" for group, options in _SHARED_OPTIONS.items() if options <= names]
    if "as_json" in names:
        shared.append("`--json`")
    if name == "service install":
        shared = ["`serve`'s"]
    if name == "engine":
        shared = ["llama-server's"]
    return [f"`{usage}`", summary, ", ".join(shared)]


def _own_options(name, command):
    """List a command's options, less the shared ones."""
    if name in ("engine", "service install"):
        return []
    names = {option.name for option in command.params}
    shared = [options for options in _SHARED_OPTIONS.values() if options <= names]
    options = [each for each in command.params if isinstance(each, click.Option)]
    return [option for option in options if not any(option.name in group for group in shared)]


def _spelling(option):
    return f"`{max(option.opts, key=len)}`"


def _meaning(option):
    text = re.sub(r"  \[default: (.*)\]", r" The default is \1.", option.help)
    if type(option.default) in (str, int) and option.default:
        text += f" The default is {option.default}."
    if option.envvar:
        text += f" `{option.envvar}` sets it too."
    return text


if __name__ == "__main__":
    for page, content in pages().items():
        page.write_text(content, "utf-8")
