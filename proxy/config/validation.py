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
_SECRETS = frozenset(["apiKeys", "apiKey", "env"])


def validate(tree: Table, report: Report) -> Settings:
    """Report what is wrong and leave it out, so that later checks can look at the rest."""
    first_pass = True
    while True:
        try:
            return Settings.model_validate(tree, context=report)
        except ValidationError as invalid:
            errors = invalid.errors()
        if first_pass:
            for error in errors:
                if not report.has_error(error["loc"]):
                    report.error(error["loc"], _describe(error, report))
            first_pass = False
        culprits = [descend(tree, error["loc"])[-1] for error in errors]
        distinct = {(id(container), key): (container, key) for container, key in culprits}
        for container, key in reversed(distinct.values()):
            del container[key]


def _describe(error: ErrorDetails, report: Report) -> str:
    if error["type"] == "missing":
        return "is required"
    if error["type"] == "too_short":
        return "cannot be empty"
    message = error["msg"].removeprefix("Value error, ").replace("Input should be", "expected")
    if wanted := _EXPECTED.get(error["type"].partition("_")[0]):
        message = f"expected {wanted}"
    if _SECRETS.intersection(error["loc"]):
        return message
    return f"{message}, got {_show(error['input'], report)}"


def _show(value: object, report: Report) -> str:
    if isinstance(value, dict | list):
        return "a mapping" if isinstance(value, dict) else "a list"
    return "nothing" if value is None else f'"{redacted(str(value), report.env_used)[:80]}"'
