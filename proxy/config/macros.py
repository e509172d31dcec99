"""`${name}` and `${env.NAME}`, expanded through a whole config."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from proxy.backends.commands.words import MACRO, without_comments
from proxy.config.problems import ConfigError, Report
from proxy.config.tree import Bare, Items, KeyPath, Table, typed
from proxy.core.errors import suggestion

MAX_DEPTH = 64
MAX_CHARACTERS = 8 * 2**20
"""For all that macros add to one config."""
_COST_OF_A_LOOKUP = 16  # So that even empty macros cannot multiply for ever.

_NAME = re.compile(r"[a-zA-Z0-9_-]{1,63}")
_RESERVED = ("PORT", "PID", "MODEL_ID")
_COMMANDS = ("cmd", "cmdStop")
_LAUNCH_KEYS = (*_COMMANDS, "proxy", "env", "checkEndpoint", "memory")
_COME_WITH = {
    "CACHE_DIR": "promptCache",
    "INSTANCE": "instances",
    "HOST": "ray",
    "GPUS": "placement",
}
"""Not reserved, since a llama-swap config may have macros of these names."""
_ONLY_WHERE = {
    **{macro: f"${{{macro}}} needs {key} in this model" for macro, key in _COME_WITH.items()},
    "PORT": "${PORT} works only in a model whose cmd has it",
    "PID": "${PID} works only in cmdStop",
    "MODEL_ID": "${MODEL_ID} works only in a model",
}


class _MacroError(Exception):
    pass


@dataclass
class _Scope:
    macros: Mapping[str, str]
    late: Collection[str] = ()
    """Macros that stay in the text until an engine starts."""
    hide_env: bool = False
    expanded: dict[str, str] = field(default_factory=dict)


class Expander:
    def __init__(self, environ: Mapping[str, str], report: Report) -> None:
        self._environ = environ
        self._report = report
        self._characters = 0
        self._globals = self._definitions(report.root.get("macros"), ["macros"])
        self.shown_commands: dict[str, str] = {}
        """Each model's `cmd` with `${env.X}` left in, fit to be shown."""
        self.ports: dict[str, int] = {}

    def expand(self, known_keys: Collection[str], model_keys: Collection[str]) -> Table:
        """The config with its macros expanded. Unknown keys may hold anything, so they stay."""
        root, scope, result = self._report.root, _Scope(self._globals), Table()
        for key, value in root.items():
            if key in known_keys and key not in ("macros", "models"):
                value = self._value(value, scope, [key])
            result.put(key, value, root.places[key])
        if isinstance(models := root.get("models"), Table):
            port = _number(result.get("startPort"), 5800)
            result["models"] = Table()
            for name in sorted(models):
                model_id, model = self._value(name, scope, ["models", name]), models[name]
                if isinstance(model, Table):
                    model = self._model(model_id, model, port, model_keys)
                    port += _number(model.get("instances"), 1) if model_id in self.ports else 0
                result["models"].put(model_id, model, models.places[name])
        return result

    def _model(self, model_id: str, model: Table, port: int, known: Collection[str]) -> Table:
        path: list[str | int] = ["models", model_id]
        own = self._definitions(model.get("macros"), [*path, "macros"])
        macros = {**self._globals, **own, "MODEL_ID": model_id}
        late = {"PORT"} | {macro for macro, key in _COME_WITH.items() if key in model}
        late |= {"CACHE_DIR"} if "promptCache" in self._report.root else set()
        late |= {"HOST"} if "cluster" in self._report.root else set()  # For macros that all share.

        shown = self._value(_command(model.get("cmd")), _Scope(macros, late, True), [*path, "cmd"])
        self.shown_commands[model_id] = without_comments(str(shown or "")).strip()
        port_now = {}
        if "${PORT}" in self.shown_commands[model_id]:
            self.ports[model_id] = port
            port_now = {"PORT": Bare(port)}

        at_launch, at_load = _Scope(macros, late), _Scope(macros | port_now)
        result = Table()
        for key, value in model.items():
            if key in known and key != "macros":
                scope = at_launch if key in _LAUNCH_KEYS else at_load
                scope = _Scope(macros, {*late, "PID"}) if key == "cmdStop" else scope
                value = _command(value) if key in _COMMANDS else value
                value = self._value(value, scope, [*path, key])
            result.put(key, value, model.places[key])
        return result

    def _definitions(self, table: Any, path: KeyPath) -> dict[str, str]:
        definitions = {}
        for name, value in table.items() if isinstance(table, Table) else ():
            if not _NAME.fullmatch(name):
                self._report.error([*path, name], "a macro's name is 1-63 of a-z, A-Z, 0-9, _, -")
            elif name in _RESERVED:
                self._report.error([*path, name], "this name is reserved; choose another")
            elif not isinstance(value, Table | Items):
                definitions[name] = value or ""
                for used in MACRO.findall(without_comments(value or "")):
                    if used.startswith("env.") and used[4:] not in self._environ:
                        self._report.error([*path, name], _unset(used[4:]))
        return definitions

    def _value(self, value: Any, scope: _Scope, path: KeyPath) -> Any:
        if isinstance(value, Table):
            table = Table()
            for key, item in value.items():
                name = str(self._value(key, scope, [*path, key]))
                table.put(name, self._value(item, scope, [*path, key]), value.places[key])
            return table
        if isinstance(value, Items):
            items = Items()
            for index, item in enumerate(value):
                items.put(self._value(item, scope, [*path, index]), value.places[index])
            return items
        if not isinstance(value, str) or "${" not in value:
            return value
        return self._text(value, scope, path, ())

    def _text(self, text: str, scope: _Scope, path: KeyPath, within: tuple[str, ...]) -> str:
        def replacement(macro: re.Match[str]) -> str:
            try:
                value = self._lookup(macro[1], scope, path, within)
            except _MacroError as error:
                self._report.error(path, str(error))
                value = ""
            self._spend(len(value) + _COST_OF_A_LOOKUP, path)
            return value

        whole = MACRO.fullmatch(text)
        if whole and not whole[1].startswith("env."):
            return replacement(whole)  # It keeps the macro's type.
        return type(text)(MACRO.sub(lambda macro: _in_text(replacement(macro)), text))

    def _lookup(self, name: str, scope: _Scope, path: KeyPath, within: tuple[str, ...]) -> str:
        if name.startswith("env."):
            return f"${{{name}}}" if scope.hide_env else self._env(name[4:])
        if name in scope.expanded:
            return scope.expanded[name]
        if name in within:
            raise _MacroError(f"macros use each other: {' -> '.join([*within, name])}")
        if len(within) >= MAX_DEPTH:
            raise _MacroError(f"macros are nested more than {MAX_DEPTH} deep")
        if name in scope.macros:
            scope.expanded[name] = self._text(scope.macros[name], scope, path, (*within, name))
            return scope.expanded[name]
        if name in scope.late:
            return f"${{{name}}}"
        hint = f"; for the variable, write ${{env.{name}}}" if name in self._environ else ""
        unknown = f"unknown macro ${{{name}}}{hint or suggestion(name, scope.macros)}"
        raise _MacroError(_ONLY_WHERE.get(name, unknown))

    def _env(self, name: str) -> str:
        if name not in self._environ:
            raise _MacroError(_unset(name))
        self._report.env_used[name] = self._environ[name]
        return self._environ[name]

    def _spend(self, characters: int, path: KeyPath) -> None:
        self._characters += characters
        if self._characters > MAX_CHARACTERS:
            self._report.error(path, "macros expand to more than 8 MB")
            raise ConfigError(self._report.problems)


def _in_text(value: str) -> str:
    """Inside other text, llama-swap writes an unquoted 1.0 as 1, and users' paths rely on that."""
    plain = typed(value)
    if isinstance(plain, bool):
        return value.lower()
    return repr(plain).removesuffix(".0") if isinstance(plain, float) else value


def _number(value: Any, default: int) -> int:
    """Needed ahead of validation, which reports a bad one."""
    return int(value) if re.fullmatch("[0-9]{1,5}", str(value)) else default


def _command(value: Any) -> Any:
    return without_comments(value) if isinstance(value, str) else value


def _unset(variable: str) -> str:
    return f"the environment variable {variable} is not set"
