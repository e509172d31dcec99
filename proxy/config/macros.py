"""`${name}` and `${env.NAME}`, expanded through a whole config."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from proxy.backends.commands.words import MACRO, Verbatim, without_comments
from proxy.config.problems import ConfigError, Report
from proxy.config.tree import Items, KeyPath, Table, Unquoted, plain_data
from proxy.core.errors import did_you_mean

MAX_DEPTH = 64
MAX_CHARACTERS = 8 * 2**20
"""This bounds all the text that macros add to one config."""
_COST_OF_A_LOOKUP = 16
"""Each use of a macro counts as so many more characters, so that empty ones are bounded too."""

_NAME = re.compile(r"[a-zA-Z0-9_-]{1,63}")
_RESERVED = ("PORT", "PID", "MODEL_ID")
_COMMAND_KEYS = ("cmd", "cmdStop")
_LAUNCH_KEYS = (*_COMMAND_KEYS, "proxy", "env", "checkEndpoint", "memory")
"""These settings of a model may hold macros that are filled in only when an engine starts."""
_ENABLING_KEYS = {
    "CACHE_DIR": "promptCache",
    "INSTANCE": "instances",
    "HOST": "ray",
    "GPUS": "placement",
}
"""Each of these macros is built in only for a model that has its key.

They are not reserved, since a llama-swap config may have macros of these names.
"""
_MISPLACED_MESSAGES = {
    **{macro: f"${{{macro}}} needs {key} in this model" for macro, key in _ENABLING_KEYS.items()},
    "PORT": "${PORT} works only in a model whose cmd has it",
    "PID": "${PID} works only in cmdStop",
    "MODEL_ID": "${MODEL_ID} works only in a model",
}


class _MacroError(Exception):
    """A macro has no value, for the reason in the message."""


@dataclass
class _Scope:
    """The macros that some part of a config may use."""

    macros: Mapping[str, str]
    deferred: Collection[str] = ()
    """These macros stay in the text until an engine starts."""
    hide_env: bool = False
    """Whether `${env.X}` stays in the text too, since its value may be a secret."""
    cache: dict[str, str] = field(default_factory=dict)
    """This holds the value of each macro that has been expanded so far."""


class MacroExpander:
    """Expands the macros in a report's tree, and gives each model its port on the way."""

    def __init__(self, environ: Mapping[str, str], report: Report) -> None:
        self._environ = environ
        self._report = report
        self._characters_added = 0
        self._globals = self._read_definitions(report.root.get("macros"), ["macros"])
        self.shown_commands: dict[str, str] = {}
        """This holds each model's `cmd` with `${env.X}` left in, so that it is fit to be shown."""
        self.ports: dict[str, int] = {}
        """This holds the first port of each model whose `cmd` has `${PORT}`."""

    def expand(self, known_keys: Collection[str], model_keys: Collection[str]) -> Table:
        """Copy the config with its macros expanded. Unknown keys may hold anything, and stay."""
        root = self._report.root
        scope = _Scope(self._globals)
        result = Table()
        for key, value in root.items():
            if key == "discover" and isinstance(value, Table):
                value = self._expand_discover(value, scope)
            elif key in known_keys and key not in ("macros", "models"):
                value = self._expand_value(value, scope, [key])
            result.put(key, value, root.places[key])
        models = root.get("models")
        if isinstance(models, Table):
            start_port = _number_or(result.get("startPort"), 5800)
            result["models"] = self._expand_models(models, scope, start_port, model_keys)
        return result

    def _expand_discover(self, discover: Table, scope: _Scope) -> Table:
        result = Table()
        for key, value in discover.items():
            if key == "models" and isinstance(value, Table):
                value = self._expand_rules(value)
            else:
                value = self._expand_value(value, scope, ["discover", key])
            result.put(key, value, discover.places[key])
        return result

    def _expand_rules(self, rules: Table) -> Table:
        """Expand `discover.models` far enough to be checked. Each found model does it anew."""
        result = Table()
        for pattern, rule in rules.items():
            path = ["discover", "models", pattern]
            if isinstance(rule, Table):
                own_macros = self._read_definitions(rule.get("macros"), [*path, "macros"])
                scope = _Scope({**self._globals, **own_macros}, {*_RESERVED, *_ENABLING_KEYS})
                rule = self._expand_value(rule, scope, path)
            result.put(pattern, rule, rules.places[pattern])
        return result

    def _expand_models(
        self, models: Table, scope: _Scope, start_port: int, known_keys: Collection[str]
    ) -> Table:
        """Expand each model's id and settings, and hand out ports in the sorted order of ids."""
        result = Table()
        port = start_port
        for name in sorted(models):
            model_id = self._expand_value(name, scope, ["models", name])
            model = models[name]
            if isinstance(model, Table):
                model = self._expand_model(model_id, model, port, known_keys)
                if model_id in self.ports:
                    port += _number_or(model.get("instances"), 1)
            result.put(model_id, model, models.places[name])
        return result

    def _expand_model(
        self, model_id: str, model: Table, port: int, known_keys: Collection[str]
    ) -> Table:
        """Expand one model's settings, and give it `port` if its command asks for one."""
        path: list[str | int] = ["models", model_id]
        own_macros = self._read_definitions(model.get("macros"), [*path, "macros"])
        macros = {**self._globals, **own_macros, "MODEL_ID": model_id}
        deferred = self._deferred_macros(model)

        shown_scope = _Scope(macros, deferred, hide_env=True)
        shown = self._expand_value(_uncommented(model.get("cmd")), shown_scope, [*path, "cmd"])
        self.shown_commands[model_id] = without_comments(str(shown or "")).strip()

        macros_with_port = dict(macros)
        if "${PORT}" in self.shown_commands[model_id]:
            self.ports[model_id] = port
            macros_with_port["PORT"] = Unquoted(port)

        stop_scope = _Scope(macros, {*deferred, "PID"})
        launch_scope = _Scope(macros, deferred)
        plain_scope = _Scope(macros_with_port)
        result = Table()
        for key, value in model.items():
            if key in known_keys and key != "macros":
                if key == "cmdStop":
                    scope = stop_scope
                elif key in _LAUNCH_KEYS:
                    scope = launch_scope
                else:
                    scope = plain_scope
                if key in _COMMAND_KEYS:
                    value = _uncommented(value)
                value = self._expand_value(value, scope, [*path, key])
            result.put(key, value, model.places[key])
        return result

    def _deferred_macros(self, model: Table) -> set[str]:
        """Name the built-in macros that this model may use, and that its launch fills in."""
        deferred = {macro for macro, key in _ENABLING_KEYS.items() if key in model}
        deferred.add("PORT")
        if "promptCache" in self._report.root:
            deferred.add("CACHE_DIR")
        if "cluster" in self._report.root:
            deferred.add("HOST")  # Local models may share a macro with those on the cluster.
        return deferred

    def _read_definitions(self, table: Any, path: KeyPath) -> dict[str, str]:
        """Collect the macros of a `macros` section, and report bad names and unset variables."""
        if not isinstance(table, Table):
            return {}
        definitions = {}
        for name, value in table.items():
            if not _NAME.fullmatch(name):
                self._report.error([*path, name], "a macro's name is 1-63 of a-z, A-Z, 0-9, _, -")
            elif name in _RESERVED:
                self._report.error([*path, name], "this name is reserved; choose another")
            elif not isinstance(value, Table | Items):
                definitions[name] = value or ""
                self._report_unset_variables(definitions[name], [*path, name])
        return definitions

    def _report_unset_variables(self, text: str, path: KeyPath) -> None:
        for name in MACRO.findall(without_comments(text)):
            variable = name.removeprefix("env.")
            if name.startswith("env.") and variable not in self._environ:
                self._report.error(path, _unset_message(variable))

    def _expand_value(self, value: Any, scope: _Scope, path: KeyPath) -> Any:
        """Copy any part of the tree with the macros expanded, in keys as well as in values."""
        if isinstance(value, Table):
            table = Table()
            for key, item in value.items():
                name = str(self._expand_value(key, scope, [*path, key]))
                table.put(name, self._expand_value(item, scope, [*path, key]), value.places[key])
            return table
        if isinstance(value, Items):
            items = Items()
            for index, item in enumerate(value):
                items.put(self._expand_value(item, scope, [*path, index]), value.places[index])
            return items
        if not isinstance(value, str) or "${" not in value:
            return value
        return self._expand_text(value, scope, path, ())

    def _expand_text(self, text: str, scope: _Scope, path: KeyPath, stack: tuple[str, ...]) -> str:
        """Replace each macro in `text`. One that has no value is reported, and left out.

        `stack` names the macros whose expansion has led here, the outermost first.
        """
        if isinstance(text, Verbatim):
            return text

        def replacement(macro: re.Match[str]) -> str:
            try:
                value = self._look_up(macro[1], scope, path, stack)
            except _MacroError as error:
                self._report.error(path, str(error))
                value = ""
            self._count_characters(len(value) + _COST_OF_A_LOOKUP, path)
            return value

        whole = MACRO.fullmatch(text)
        if whole and not whole[1].startswith("env."):
            return replacement(whole)  # A value that is just one macro keeps the macro's type.
        expanded = MACRO.sub(lambda macro: _as_written_in_text(replacement(macro)), text)
        return type(text)(expanded)  # Unquoted text stays `Unquoted`.

    def _look_up(self, name: str, scope: _Scope, path: KeyPath, stack: tuple[str, ...]) -> str:
        """Give the text that stands for `${name}`, fully expanded. Raises `_MacroError`."""
        as_typed = "${" + name + "}"
        if name.startswith("env."):
            if scope.hide_env:
                return as_typed
            return self._read_variable(name.removeprefix("env."))
        if name in scope.cache:
            return scope.cache[name]
        if name in stack:
            raise _MacroError(f"macros use each other: {' -> '.join([*stack, name])}")
        if len(stack) >= MAX_DEPTH:
            raise _MacroError(f"macros are nested more than {MAX_DEPTH} deep")
        if name in scope.macros:
            scope.cache[name] = self._expand_text(scope.macros[name], scope, path, (*stack, name))
            return scope.cache[name]
        if name in scope.deferred:
            return as_typed
        if name in self._environ:
            hint = f"; for the variable, write ${{env.{name}}}"
        else:
            hint = did_you_mean(name, scope.macros)
        raise _MacroError(_MISPLACED_MESSAGES.get(name, f"unknown macro {as_typed}{hint}"))

    def _read_variable(self, name: str) -> str:
        """Give an environment variable's value, and note it so that messages can hide it."""
        if name not in self._environ:
            raise _MacroError(_unset_message(name))
        self._report.env_used[name] = self._environ[name]
        return self._environ[name]

    def _count_characters(self, characters: int, path: KeyPath) -> None:
        """Add to the text that macros have made, and raise `ConfigError` beyond the limit."""
        self._characters_added += characters
        if self._characters_added > MAX_CHARACTERS:
            self._report.error(path, "macros expand to more than 8 MB")
            raise ConfigError(self._report.problems)


def _as_written_in_text(value: str) -> str:
    """Spell a macro's value as llama-swap does inside other text.

    It writes an unquoted 1.0 as 1, and users' paths rely on that.
    """
    plain = plain_data(value)
    if isinstance(plain, bool):
        return value.lower()
    if isinstance(plain, float):
        return repr(plain).removesuffix(".0")
    return value


def _number_or(value: Any, default: int) -> int:
    """Read a small whole number ahead of validation, which will report a bad one."""
    if re.fullmatch("[0-9]{1,5}", str(value)):
        return int(value)
    return default


def _uncommented(command: Any) -> Any:
    """Drop a command's comment lines. What is not text is left for validation to report."""
    if isinstance(command, str) and not isinstance(command, Verbatim):
        return without_comments(command)
    return command


def _unset_message(variable: str) -> str:
    return f"the environment variable {variable} is not set"
