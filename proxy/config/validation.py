"""A tree checked against the schema, with errors in the user's terms."""

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from proxy.config.problems import Report, redacted
from proxy.config.schema import Settings
from proxy.config.tree import Table, descend

_EXPECTED = {
    "bool": "true or false",
    "dict": "a mapping (name: value)",
    "mapping": "a mapping (name: value)",
    "model": "a mapping (name: value)",
    "float": "a number",
    "int": "a whole number",
    "list": "a list",
    "string": "text",
}
"""This words what was expected, by the first word of pydantic's type of error."""
_SECRET_KEYS = frozenset(["apiKeys", "apiKey", "env"])


def validate(tree: Table, report: Report) -> Settings:
    """Turn a tree into settings, and report what is wrong in it.

    The wrong values are removed from the tree, so that later checks can look at the rest.
    """
    is_first_pass = True
    while True:
        try:
            return Settings.model_validate(tree, context=report)
        except ValidationError as invalid:
            errors = invalid.errors()
        if is_first_pass:  # Later errors only follow from what was removed.
            for error in errors:
                if not report.has_error(error["loc"]):
                    report.error(error["loc"], _describe(error, report))
            is_first_pass = False
        _remove_invalid(tree, errors)


def _remove_invalid(tree: Table, errors: list[ErrorDetails]) -> None:
    """Delete the value that each error is about. If it is missing, delete the section around it."""
    entries = {}
    for error in errors:
        container, key = descend(tree, error["loc"])[-1]
        entries[id(container), key] = (container, key)  # Several errors may be about one value.
    # Deleting from the end keeps the earlier indexes of a list valid.
    for container, key in reversed(entries.values()):
        del container[key]


def _describe(error: ErrorDetails, report: Report) -> str:
    """Word one of pydantic's errors for the user, with the value unless it may be a secret."""
    if error["type"] == "missing":
        return "is required"
    if error["type"] == "too_short":
        return "cannot be empty"
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    type_name = error["type"].partition("_")[0]
    if type_name in _EXPECTED:
        message = f"expected {_EXPECTED[type_name]}"
    if _SECRET_KEYS.intersection(error["loc"]):
        return message
    return f"{message}, got {_show(error['input'], report)}"


def _show(value: object, report: Report) -> str:
    """Name or quote a value briefly, for a message, with environment variables hidden."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list):
        return "a list"
    if value is None:
        return "nothing"
    text = redacted(str(value), report.env_used)
    return f'"{text[:80]}"'
