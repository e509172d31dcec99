"""A config, and its schema, as JSON for other programs."""

from typing import Any

from proxy.config.resolved import Config, ModelSpec
from proxy.config.schema import Settings

_MASK = "********"
_HOLDS_A_MACRO = {"type": "string", "pattern": r"\$\{.+\}"}


def resolved_json(config: Config) -> dict[str, Any]:
    """Give a config as JSON data, with its API keys masked. Macros may hold keys, so they go."""
    data = config.settings.model_dump(mode="json", by_alias=True, exclude={"macros", "models"})
    for key in data["apiKeys"]:
        key["key"] = _MASK
    for peer in data["peers"].values():
        if peer["apiKey"]:
            peer["apiKey"] = _MASK
    models = {model.id: _model_json(model) for model in config.models.values()}
    return {"router": config.swapper_name, "models": models, **data}


def _model_json(model: ModelSpec) -> dict[str, Any]:
    """Give a model's settings as JSON data, with its port and the global defaults filled in."""
    settings = model.settings
    return settings.model_dump(mode="json", by_alias=True, exclude={"macros"}) | {
        "cmd": model.with_port(model.shown_cmd),
        "argv": [model.with_port(word) for word in model.argv],
        "proxy": model.with_port(settings.proxy),
        "env": [model.with_port(entry) for entry in settings.env],
        "aliases": model.aliases,
        "ttl": model.shown_ttl,
        "unloadTimeout": model.unload_timeout,
    }


def json_schema() -> dict[str, Any]:
    """Build the JSON Schema by which editors check and complete a config file."""
    schema = Settings.model_json_schema()
    for section in (schema, *schema["$defs"].values()):
        section.pop("description", None)
        # At the top level, people keep anchors under keys of their own.
        section.setdefault("additionalProperties", section is schema)
        for name, setting in section["properties"].items():
            section["properties"][name] = _setting_schema(setting)
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **schema, "title": "swapyard config"}


def _setting_schema(setting: dict[str, Any]) -> dict[str, Any]:
    """Rewrite pydantic's schema of one setting so that it is widened, and may be left empty."""
    notes: dict[str, Any] = {}
    for key in ("description", "default"):
        if key in setting:
            notes[key] = setting.pop(key)
    setting.pop("title", None)
    return {**notes, "anyOf": [_widened(setting), {"type": "null"}]}


def _widened(schema: Any) -> Any:
    """Widen a schema to what people may type: a macro for any scalar, and a number for text."""
    if isinstance(schema, list):
        return [_widened(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    if "enum" in schema or schema.get("type") in ("integer", "number", "boolean"):
        return {"anyOf": [schema, _HOLDS_A_MACRO]}
    if schema.get("type") == "string":
        return schema | {"type": ["string", "number", "boolean"]}
    return {key: _widened(value) for key, value in schema.items()}
