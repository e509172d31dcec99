"""The kinds of value that settings take."""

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
from proxy.config.tree import Table, typed
from proxy.core.errors import suggestion

_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_BYTES = {"": 1, "b": 1} | {
    f"{prefix}{suffix}": base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("b", 1000), ("ib", 1024))
}
_OTHER_SPELLINGS = {"command": "cmd"}
_ADVICE = {
    "logRequests": 'it has no effect; "logToStdout: proxy,http" prints a line for each request',
    "listen": "give the address with --listen",
    "tailcat": "swapyard has no Tailcat, so use a VPN or a reverse proxy",
}
_KEYS = re.compile("api[-_]?keys", re.IGNORECASE)
_ORIGINS = re.compile(r"allowed[-_]?origins|^security\.cors$", re.IGNORECASE)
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

    @classmethod
    def known_keys(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: Any, info: ValidationInfo) -> Any:
        if not isinstance(data, Table):
            return {} if data is None else data
        if isinstance(info.context, Report) and cls.model_config.get("extra") != "allow":
            known = cls.known_keys()
            for key in data.keys() - known:
                hint = suggestion(_OTHER_SPELLINGS.get(key, key), known)
                is_error = cls.strict_keys
                if "apiKeys" in known:
                    hint = f"; {_ADVICE[key]}" if key in _ADVICE else hint
                    if _restricts_origins(key, data[key]):
                        hint = "; sites go under security.cors.allowedOrigins"
                    is_error = _is_a_guard(key, data[key])
                message = f'unknown key "{key}"{"" if is_error else " is ignored"}{hint}'
                info.context.add(data.places[key], message, is_error=is_error)
        return {key: value for key, value in data.items() if value is not None}


def _is_a_guard(key: str, value: Any) -> bool:
    """Ignoring such a key at the top level would leave the server open to anyone."""
    return bool(_KEYS.fullmatch(key)) or _restricts_origins(key, value)


def _restricts_origins(key: str, value: Any) -> bool:
    if key.startswith("x-"):  # Where people keep their anchors.
        return False
    inner = value.items() if isinstance(value, Table) else ()
    return bool(_ORIGINS.search(key)) or any(_restricts_origins(*item) for item in inner)


def _quantity(value: Any, units: Mapping[str, float], wanted: str) -> float:
    """A number with a unit, or a sum of them such as `1h30m`."""
    text = str(value).strip().lower()[:64]
    parts = _QUANTITY.findall(text)
    if not parts or _QUANTITY.sub("", text) or any(unit not in units for _, unit in parts):
        raise ValueError(f"expected {wanted}")
    return sum(float(number) * units[unit] for number, unit in parts)


def seconds(value: Any) -> float:
    return _quantity(value, _SECONDS, 'a duration such as 300 or "5m"')


def size(value: Any) -> int:
    return int(_quantity(value, _BYTES, 'a size such as "14GiB" or "500MB"'))


def address(text: str) -> tuple[str | None, int]:
    """`:8080` is every interface, and a port alone is loopback."""
    found = _ADDRESS.fullmatch(text)
    if not found or int(found["port"]) > 65535:
        raise ValueError("expected HOST:PORT or :PORT")
    host = found["v6"] or found["host"]
    return "127.0.0.1" if host is None else host or None, int(found["port"])


def _ttl(value: Any) -> float:
    return -1 if str(value) == "-1" else seconds(value)


def _url(text: str) -> str:
    try:
        url = urlsplit(MACRO.sub("1", text))
        valid = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise ValueError("expected a URL such as http://127.0.0.1:8000")
    return text


def _regex(text: str) -> str:
    try:
        re.compile(text)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"expected a regular expression ({error})") from None
    return text


def _from_number_or_text(parse: Callable[[Any], float]) -> BeforeValidator:
    return BeforeValidator(parse, json_schema_input_type=float | str)


Duration = Annotated[float, _from_number_or_text(seconds)]
Ttl = Annotated[float, _from_number_or_text(_ttl)]
Size = Annotated[int, _from_number_or_text(size)]
Count = Annotated[int, Field(ge=0)]
PositiveCount = Annotated[int, Field(ge=1)]
Priority = Annotated[int, Field(ge=-(2**31), le=2**31)]
Url = Annotated[str, AfterValidator(_url)]
Regex = Annotated[str, AfterValidator(_regex)]
FreeForm = Annotated[dict[str, Any], BeforeValidator(lambda value: typed(value or {}))]
Macros = dict[str, str | None]
AnyCase = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
