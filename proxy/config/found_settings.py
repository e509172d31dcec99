"""Settings for found models: those under `discover.models`, and those that `swapyard set` saves."""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from proxy.backends.commands.words import Verbatim, split, without_comments
from proxy.config import yaml_reader
from proxy.config.model_schema import FoundModelSettings
from proxy.config.problems import ConfigError, Problem, Report
from proxy.config.schema import Settings
from proxy.config.tree import Place, Table, as_tree, without_macros
from proxy.config.validation import validate
from proxy.config.writing import quoted
from proxy.core.errors import did_you_mean
from proxy.machine.caches import data_folder

_APPLIED_BY_THE_SEARCH = {"context", "flags", "aliases"}


class Rule(NamedTuple):
    """The settings for the found models that one name or pattern matches."""

    pattern: str
    place: Place
    settings: FoundModelSettings
    typed: Table
    """These are its valid keys as they were typed, whose macros each model expands for itself."""


class Rules:
    """Finds the rules for a model, without trying each of those that name just one."""

    def __init__(self, ids: Collection[str], *sources: Iterable[Rule]) -> None:
        """A later source wins over an earlier one, and in each a name wins over a pattern."""

        def is_a_pattern(rule: Rule) -> bool:
            return rule.pattern not in ids and ("*" in rule.pattern or "?" in rule.pattern)

        self.all: list[Rule] = []
        for rules in sources:
            self.all += sorted(rules, key=is_a_pattern, reverse=True)
        self._patterns = [index for index, rule in enumerate(self.all) if is_a_pattern(rule)]
        self._by_name: defaultdict[str, list[int]] = defaultdict(list)
        for index, rule in enumerate(self.all):
            self._by_name[rule.pattern].append(index)

    def matching(self, names: Collection[str]) -> list[Rule]:
        """List the rules for the model that has these names, with the strongest last."""
        indexes = {index for name in names for index in self._by_name.get(name, ())}
        for index in self._patterns:
            pattern = self.all[index].pattern.lower()
            if any(fnmatchcase(name.lower(), pattern) for name in names):
                indexes.add(index)
        return [self.all[index] for index in sorted(indexes)]


def rules_in_the_config(settings: Settings, root: Table) -> list[Rule]:
    """Pair each entry of `discover.models` with its text in `root`, the config as typed."""
    rules = []
    for pattern, model in settings.discover.models.items():
        section = root["discover"]["models"]
        typed = Table()
        for key in model.model_dump(by_alias=True, exclude_unset=True):
            typed.put(key, section[pattern][key], section[pattern].places[key])
        rules.append(Rule(pattern, section.places[pattern], model, typed))
    return rules


def unmatched_rules(
    rules: Sequence[Rule], rules_by_model: Mapping[str, Sequence[Rule]]
) -> list[Problem]:
    """Warn of each rule that applies to no model, which may be a slip or a model yet to come."""
    used = {rule.pattern for own_rules in rules_by_model.values() for rule in own_rules}
    warnings = []
    for rule in rules:
        if rule.pattern not in used:
            hint = did_you_mean(rule.pattern, rules_by_model)
            message = f'discover.models: "{rule.pattern}" matches no found model{hint}'
            warnings.append(Problem(rule.place, message, is_error=False))
    return warnings


def saved_settings_file() -> Path:
    return data_folder() / "model-settings.yaml"


def saved_rules() -> tuple[list[Rule], list[Problem]]:
    """Read the settings that `swapyard set` has saved, and list their problems. It blocks."""
    report = Report(str(saved_settings_file()))
    try:
        saved = read_saved_settings(report)
    except ConfigError as error:
        return [], error.problems
    return rules_in(saved, report), sorted(report.problems)


def read_saved_settings(report: Report) -> Table:
    """Parse the file of saved settings, which need not exist. Raises `ConfigError`."""
    file = saved_settings_file()
    if not os.path.exists(file):
        return Table()
    return yaml_reader.parse(yaml_reader.read_text(file), str(file), report)


def rules_in(saved: Table, report: Report) -> list[Rule]:
    """Check saved settings as if they stood under `discover.models`. They have no macros."""
    place = Place(str(saved_settings_file()))
    report.root = as_tree({"discover": {"models": without_macros(saved)}}, place)
    report.hidden_keys = 2
    return rules_in_the_config(validate(report.root, report), report.root)


def with_rules(entry: Table, rules: Sequence[Rule]) -> Table:
    """Lay rules over a found model's entry. Their flags add up, at the end of its command."""
    for rule in rules:
        entry = _overlaid(entry, rule.typed, excluding=_APPLIED_BY_THE_SEARCH)
        if flags := flags_of(rule):
            entry.put("cmd", f"{entry['cmd']} {flags}", rule.typed.places["flags"])
    return entry


def flags_of(rule: Rule) -> str:
    """Give a rule's flags as a part of a `cmd`."""
    flags = rule.typed.get("flags", "")
    if isinstance(flags, Verbatim):
        return quoted(*split(flags))
    return without_comments(flags).strip()


def _overlaid(lower: Table, upper: Table, excluding: Collection[str] = ()) -> Table:
    """Combine two mappings key by key. Of two other values, the upper one wins."""
    result = Table()
    for key, value in lower.items():
        result.put(key, value, lower.places[key])
    for key, value in upper.items():
        if key in excluding:
            continue
        if isinstance(value, Table) and isinstance(result.get(key), Table):
            value = _overlaid(result[key], value)
        result.put(key, value, upper.places[key])
    return result
