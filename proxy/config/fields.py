"""The types of value that settings take, and the base class of each section of a config."""

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)
from pydantic.alias_generators import to_camel

from proxy.backends.commands.words import MACRO
from proxy.config.problems import Report
from proxy.config.tree import Table, plain_data
from proxy.core.errors import did_you_mean

_SECONDS_PER_UNIT = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_BYTES_PER_UNIT = {
    "": 1,
    "b": 1,
    "kb": 10**3,
    "mb": 10**6,
    "gb": 10**9,
    "tb": 10**12,
    "kib": 2**10,
    "mib": 2**20,
    "gib": 2**30,
    "tib": 2**40,
}
_OTHER_SPELLINGS = {"command": "cmd"}
_ADVICE_ON_UNKNOWN_KEYS = {
    "logRequests": 'it has no effect; "logToStdout: proxy,http" prints a line for each request',
    "listen": "give the address with --listen",
    "tailcat": "swapyard has no Tailcat, so use a VPN or a reverse proxy",
}
_LIKE_API_KEYS = re.compile("api[-_]?keys", re.IGNORECASE)
_LIKE_ALLOWED_ORIGINS = re.compile(r"allowed[-_]?origins|^security\.cors$", re.IGNORECASE)
_ADDRESS = re.compile(r"(?:(?:\[(?P<v6>.+)\]|(?P<host>[^:]*)):)?(?P<port>[0-9]{1,5})")
_QUANTITY = re.compile(r"(\d{1,18}(?:\.\d*)?|\.\d+) ?([a-z]*) ?")


class Section(BaseModel):
    """A mapping with fixed keys. An empty value is the default; an unknown key is a warning."""

    model_config = ConfigDict(
        alias_generator=to_camel,
        frozen=True,
        defer_build=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )

    strict_keys: ClassVar[bool] = False
    """Whether an unknown key is an error rather than a warning."""

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _check_keys_and_drop_empty(cls, data: Any, info: ValidationInfo) -> Any:
        """Report the unknown keys, and leave out empty values so that their defaults apply."""
        if data is None:
            return {}
        if not isinstance(data, Table):
            return data
        if isinstance(info.context, Report) and cls.model_config.get("extra") != "allow":
            cls._report_unknown_keys(data, info.context)
        return {key: value for key, value in data.items() if value is not None}

    @classmethod
    def _report_unknown_keys(cls, table: Table, report: Report) -> None:
        """Add a warning or an error for each key that this section lacks, with a hint."""
        known = cls.known_keys()
        is_top_level = "apiKeys" in known
        for key in table.keys() - known:
            hint = did_you_mean(_OTHER_SPELLINGS.get(key, key), known)
            is_error = cls.strict_keys
            if is_top_level:
                hint = _top_level_hint(key, table[key]) or hint
                is_error = _restricts_access(key, table[key])
            if is_error:
                message = f'unknown key "{key}"{hint}'
            else:
                message = f'unknown key "{key}" is ignored{hint}'
            report.add(table.places[key], message, is_error=is_error)


def _top_level_hint(key: str, value: Any) -> str:
    """Give the clause of advice for an unknown top-level key, or nothing if there is none."""
    if _restricts_origins(key, value):
        return "; sites go under security.cors.allowedOrigins"
    if key in _ADVICE_ON_UNKNOWN_KEYS:
        return f"; {_ADVICE_ON_UNKNOWN_KEYS[key]}"
    return ""


def _restricts_access(key: str, value: Any) -> bool:
    """Whether an unknown top-level key seems meant to keep someone out.

    Ignoring such a key would leave the server open to anyone.
    """
    return bool(_LIKE_API_KEYS.fullmatch(key)) or _restricts_origins(key, value)


def _restricts_origins(key: str, value: Any) -> bool:
    """Whether this key, or one nested in its value, seems meant to list the allowed sites."""
    if key.startswith("x-"):  # People keep their YAML anchors under such keys.
        return False
    if _LIKE_ALLOWED_ORIGINS.search(key):
        return True
    if not isinstance(value, Table):
        return False
    return any(_restricts_origins(name, item) for name, item in value.items())


def _quantity(value: Any, units: Mapping[str, float], expected: str) -> float:
    """Parse a number with a unit, or a sum of them such as `1h30m`."""
    text = str(value).strip().lower()[:64]
    parts = _QUANTITY.findall(text)
    leftover = _QUANTITY.sub("", text)
    if not parts or leftover or any(unit not in units for _, unit in parts):
        raise ValueError(f"expected {expected}")
    return sum(float(number) * units[unit] for number, unit in parts)


def seconds(value: Any) -> float:
    return _quantity(value, _SECONDS_PER_UNIT, 'a duration such as 300 or "5m"')


def _size_in_bytes(value: Any) -> int:
    return int(_quantity(value, _BYTES_PER_UNIT, 'a size such as "14GiB" or "500MB"'))


def address(text: str) -> tuple[str | None, int]:
    """Parse an address to listen on into its host and port.

    A port alone is on loopback. `:8080` is on every interface, for which the host is None.
    """
    match = _ADDRESS.fullmatch(text)
    if not match or int(match["port"]) > 65535:
        raise ValueError("expected HOST:PORT or :PORT")
    host = match["v6"] or match["host"]
    port = int(match["port"])
    if host is None:
        return "127.0.0.1", port
    return host or None, port


def _ttl(value: Any) -> float:
    """Parse a model's `ttl`: a duration, or -1 for the global one."""
    if str(value) == "-1":
        return -1
    return seconds(value)


def _check_url(text: str) -> str:
    """Refuse text that is no HTTP URL. It may still hold macros, such as `${PORT}`."""
    try:
        url = urlsplit(MACRO.sub("1", text))
        is_valid = url.scheme in ("http", "https") and bool(url.hostname) and url.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("expected a URL such as http://127.0.0.1:8000")
    return text


def _check_regex(text: str) -> str:
    try:
        re.compile(text)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"expected a regular expression ({error})") from None
    return text


def _lower_if_text(value: Any) -> Any:
    return value.lower() if isinstance(value, str) else value


def _from_number_or_text(parse: Callable[[Any], float]) -> BeforeValidator:
    """Make a validator of `parse`, for which the JSON Schema allows a number or text."""
    return BeforeValidator(parse, json_schema_input_type=float | str)


Duration = Annotated[float, _from_number_or_text(seconds)]
Ttl = Annotated[float, _from_number_or_text(_ttl)]
Size = Annotated[int, _from_number_or_text(_size_in_bytes)]
Count = Annotated[int, Field(ge=0)]
PositiveCount = Annotated[int, Field(ge=1)]
Priority = Annotated[int, Field(ge=-(2**31), le=2**31)]
Url = Annotated[str, AfterValidator(_check_url)]
Regex = Annotated[str, AfterValidator(_check_regex)]
FreeForm = Annotated[dict[str, Any], BeforeValidator(lambda value: plain_data(value or {}))]
Macros = dict[str, str | None]
AnyCase = BeforeValidator(_lower_if_text)
