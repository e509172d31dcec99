"""The settings at the top level of a config.

The docstring of a field is its description in the JSON Schema, which users see in their editors.
"""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from proxy.config.fields import (
    AnyCase,
    Count,
    Duration,
    Macros,
    PositiveCount,
    Priority,
    Regex,
    Section,
    Size,
    address,
)
from proxy.config.model_schema import FoundModelSettings, Listed, ModelSettings, Peer
from proxy.config.routing_schema import GroupSettings, MatrixSettings, Routing

OLLAMAS_ADDRESS = "127.0.0.1:11434"
HTTP_WORD = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def _check_api_key(key: str) -> str:
    if not key or any(character.isspace() for character in key):
        raise ValueError("a key cannot be empty or hold spaces")
    return key


class ApiKey(Section):
    """A secret that clients send, and what it lets them do."""

    strict_keys = True  # A misspelt restriction must not leave a key without it.

    key: Annotated[str, AfterValidator(_check_api_key)]
    """This is the secret."""
    name: str = ""
    """Metrics and the dashboard show this name. The default is key-1, key-2, ..."""
    models: list[str] = Field(["*"])
    """The key may use each model whose id, or peer/model, matches one of these patterns."""
    admin: bool = False
    """It may call the admin routes."""
    priority: Priority = 0
    """This is added to each model's priority."""
    max_in_flight: Count = 0
    """So many of its requests may be open, and as many again of its batch lines."""

    @property
    def own_name(self) -> str:
        """The name that the user gave it. A default does not count, as it follows list order."""
        if re.fullmatch(r"key-\d+", self.name):
            return ""
        return self.name

    @property
    def is_scoped(self) -> bool:
        """Whether it may use only some models."""
        return "*" not in self._model_set

    def may_use(self, model: str) -> bool:
        if model in self._model_set:
            return True
        return any(fnmatchcase(model, pattern) for pattern in self._wildcard_patterns)

    @cached_property
    def _model_set(self) -> frozenset[str]:
        """`models` as a set, since a key may name thousands and a listing asks about each one."""
        return frozenset(self.models)

    @cached_property
    def _wildcard_patterns(self) -> list[str]:
        return [pattern for pattern in self.models if re.search(r"[*?\[]", pattern)]


def _with_default_names(keys: list[ApiKey]) -> list[ApiKey]:
    """Name each key that has no name after its position in the list."""
    named = []
    for number, key in enumerate(keys, 1):
        if not key.name:
            key = key.model_copy(update={"name": f"key-{number}"})
        named.append(key)
    return named


def _expand_plain_key(value: Any) -> Any:
    """Turn a key that is given as text alone into the fields of an admin's `ApiKey`."""
    if isinstance(value, str):
        return {"key": value, "admin": True}
    return value


_KeyOrText = Annotated[
    ApiKey, BeforeValidator(_expand_plain_key, json_schema_input_type=str | ApiKey)
]


def _check_origin(text: str) -> str:
    if not re.fullmatch(r"\*|[a-zA-Z][\w+.-]*://[^\s/?#@]+/?", text, re.ASCII):
        raise ValueError("expected a site such as https://chat.example.com, without a path")
    return text


def _check_http_word(text: str) -> str:
    if not HTTP_WORD.fullmatch(text):
        raise ValueError("expected the name of one header or method")
    return text


HttpWords = list[Annotated[str, AfterValidator(_check_http_word)]]


class Cors(Section):
    """Which other sites' pages may call the server, and what browsers are told to let them do."""

    strict_keys = True  # A misspelt restriction must not leave the server open to every site.

    allowed_origins: list[Annotated[str, AfterValidator(_check_origin)]] | None = Field(
        None, min_length=1
    )
    """Only these sites' pages may call, and they may call every route."""
    allow_credentials: bool = False
    """Pages may send cookies and passwords."""
    allow_private_network: bool = False
    """Pages on the internet may call a private address."""
    allowed_methods: HttpWords = Field(default_factory=list)
    """Pages may use these methods."""
    allowed_headers: HttpWords = Field(default_factory=list)
    """Pages may send these headers. The default is any."""
    exposed_headers: HttpWords = Field(default_factory=list)
    """Pages may read these headers."""
    max_age: Count = 0
    """A browser may remember these rules for so many seconds. 0 means a day."""


class Security(Section):
    strict_keys = True

    cors: Cors = Field(default_factory=Cors)


class GlobalCompat(Section):
    llama_swap: bool | None = None
    """Do as llama-swap does where the two clash. It is on under that program's name."""


LOG_STREAMS = ("proxy", "upstream", "http")


def _parse_log_streams(value: Any) -> Any:
    """Check `logToStdout`, which is a list or text with commas, and give it as such text."""
    items = value if isinstance(value, list) else [value]
    names = []
    for item in items:
        names += [name.strip() for name in str(item).lower().split(",")]
    if not names:
        return "none"
    if names not in (["both"], ["none"]) and not set(names) <= set(LOG_STREAMS):
        raise ValueError("expected none, both, or some of proxy, upstream and http")
    return ",".join(names)


_LogStreamsAsTyped = (
    Literal["proxy", "upstream", "http", "both", "none"]
    | Annotated[str, Field(pattern=r"^ *(proxy|upstream|http)( *, *(proxy|upstream|http))+ *$")]
    | list[Literal["proxy", "upstream", "http"]]
)


class OnStartup(Section):
    preload: list[str] = Field(default_factory=list)
    """Load these models at the start, in order."""
    profile: str = ""
    """This profile is active at the start."""


class OnIdle(Section):
    """The models to load once no request has come for a while."""

    after: Duration = 300
    """The server is idle after so long without a request."""
    preload: list[str] = Field(default_factory=list)
    """Then load these models, unless an unload came last."""


class Hooks(Section):
    on_startup: OnStartup = Field(default_factory=OnStartup, alias="on_startup")
    on_idle: OnIdle = Field(default_factory=OnIdle, alias="on_idle")


class Profile(Section):
    """A set of redirections from names to models, which can be switched on while serving."""

    description: str = ""
    """This is shown in the list of profiles."""
    pins: dict[str, str | None] = Field(default_factory=dict)
    """Say what each name stands for while the profile is active. An empty value turns it off."""


class SelectorSettings(Section):
    spillover: PositiveCount = 1
    """A target takes so many requests before the next is used."""


def _check_range(bounds: list[int]) -> list[int]:
    if len(bounds) != 2 or bounds[0] > bounds[1] or not bounds[1]:
        raise ValueError("expected [min, max], with the smaller first")
    return bounds


Range = Annotated[list[Count], AfterValidator(_check_range)]


class SelectorTarget(Section):
    model: str
    """A plain text in place of the target means this."""
    tokens: Range | None = None
    """With strategy fit, this target takes prompts of [min, max] tokens."""
    inputs: Range | None = None
    """With strategy fit, this target takes [min, max] embedding inputs at once."""


def _expand_plain_target(value: Any) -> Any:
    """Turn a target that is given as a name alone into the fields of a `SelectorTarget`."""
    if isinstance(value, str):
        return {"model": value}
    return value


class Selector(Listed):
    """A name that stands for one of several models, which is chosen for each request."""

    strategy: Literal["pin", "warm", "spillover", "fit"]
    """Choose pin, warm, spillover or fit."""
    targets: list[
        Annotated[
            SelectorTarget,
            BeforeValidator(_expand_plain_target, json_schema_input_type=str | SelectorTarget),
        ]
    ] = Field(min_length=1)
    """It chooses among these."""
    settings: SelectorSettings = Field(default_factory=SelectorSettings)

    @property
    def models(self) -> list[str]:
        return [target.model for target in self.targets]


class Batches(Section):
    """How the lines of offline jobs run."""

    concurrency: int = Field(4, ge=1, le=1024)
    """So many lines run at once for each instance, within concurrencyLimit and maxInFlight."""
    max_attempts: PositiveCount = 4
    """A line that gets 408, 500 or 502-504 is tried so often."""
    quiet_for: Duration = 30
    """A job evicts a model only after live requests have left it alone for so long."""


class RaySettings(Section):
    address: str = Field("auto", min_length=1)
    """Join the Ray cluster here. This changes only with a restart."""


class Cluster(Section):
    ray: RaySettings | None = None


class StoreSettings(Section):
    path: str = ""
    """The store is this file. This changes only with a restart."""
    max_size: Size = 0
    """Beyond this size, uploads are refused and jobs pause."""


class Discover(Section):
    """Where to look for models that the config does not list, and how to run them."""

    folders: list[str] = Field(default_factory=list)
    """Serve the GGUF files under these folders."""
    stores: list[Literal["huggingface", "lmstudio", "ollama"]] = Field(default_factory=list)
    """Serve the GGUF files of huggingface, lmstudio or ollama."""
    context: Count = 0
    """A found model with no context of its own gets this. 0 means as large as fits."""
    cmd: str = ""
    """Run found models with this llama.cpp command, which has no model, host or port."""
    models: dict[str, FoundModelSettings] = Field(default_factory=dict)
    """These settings are for found models, by name or by a pattern with * and ?."""

    @property
    def is_on(self) -> bool:
        return bool(self.folders or self.stores)


def _parse_ollama_address(value: Any) -> Any:
    """Turn the `ollama` setting, a boolean or an address, into an address. Empty means off."""
    text = str(value).lower()
    if text in ("true", "yes", "on"):
        return OLLAMAS_ADDRESS
    if text in ("false", "no", "off", ""):
        return ""
    address(str(value))  # This raises if it is no address.
    return value


class Performance(Section):
    """Whether the host's gauges are read, and how often."""

    disabled: bool = False
    """Do not read the host's gauges."""
    every: Duration = 5
    """Read them so often."""


class ActivitySettings(Section):
    session_id: list[str] = Field(["X-Session-ID", "X-Litellm-Session-Id"], alias="session_id")
    """These request headers name a session."""


class Ui(Section):
    activity: ActivitySettings = Field(default_factory=ActivitySettings)


class UpstreamSettings(Section):
    ignore_paths: list[Regex] = Field([r".*\.(js|json|css|png|gif|jpg|jpeg|ico|txt)$"])
    """A path under /upstream that matches one of these never causes a load."""


class Settings(Section):
    """A whole config once it is validated, and before the names in it are resolved."""

    models: Mapping[str, ModelSettings] = Field(default_factory=dict)
    """These are the models, by id."""
    macros: Macros = Field(default_factory=dict)
    """These texts can be used in any value, as ${name}."""
    discover: Discover = Field(default_factory=Discover)
    ollama: Annotated[
        str, BeforeValidator(_parse_ollama_address, json_schema_input_type=str | bool)
    ] = ""
    """Also speak Ollama's API: at HOST:PORT, or with true at 127.0.0.1:11434."""
    health_check_timeout: Duration = 120
    """An engine may take so long to become ready, not counting a download."""
    start_port: int = Field(5800, ge=1, le=65535)
    """This is the first ${PORT}. Models get theirs in sorted order of id."""
    global_ttl: Duration = Field(0, alias="globalTTL")
    """Unload a model after so long without a request."""
    unload_timeout: Duration = 10
    """A stopping engine gets so long before SIGKILL. 0 means the default."""
    shutdown_timeout: Duration = 30
    """Running requests get so long to finish after SIGTERM."""
    frozen_timeout: Duration = 60
    """An engine that fails its health check and answers no request for so long is stopped."""
    heartbeat: Duration | None = None
    """Keep a silent stream alive with a comment so often. Unset, sendLoadingState means 15s."""
    max_body_size: Size = 128 * 2**20
    """A request's body or a WebSocket's message may be so large."""
    max_buffered_bytes: Size = 2**30
    """All request bodies in memory may take this much together."""
    client_stall_timeout: Duration = 60
    """A client that neither reads nor sends for so long loses its request."""
    max_sleeping: Count = 4
    """Beyond so many sleeping models, the longest asleep is stopped. With 0, none sleeps."""
    prompt_cache: bool = False
    """Keep every llama.cpp model's conversations across swaps."""
    prompt_cache_size: Size = 10 * 2**30
    """All saved conversations may take this much together."""
    prefetch: bool = True
    """Shorten loads: read weights into the page cache ahead, and reuse llama.cpp's fits."""
    global_concurrency_limit: Count = 0
    """More inference requests at once get 429, not counting batches or an admin's /upstream."""
    default_model: str = ""
    """This serves requests that name no model."""
    compat: GlobalCompat = Field(default_factory=GlobalCompat)
    api_keys: Annotated[list[_KeyOrText], AfterValidator(_with_default_names)] = Field(
        default_factory=list
    )
    """Clients must send one of these. A plain text is an admin's key."""
    allowed_hosts: list[str] = Field(default_factory=list)
    """Without keys, the admin routes answer to these public names."""
    cors_origins: list[str] = Field(["*"])
    """These sites' pages may call the inference routes."""
    security: Security = Field(default_factory=Security)
    routing: Routing = Field(default_factory=Routing)
    groups: dict[str, GroupSettings] = Field(default_factory=dict)
    """This is short for routing.router.settings.groups."""
    matrix: MatrixSettings | None = None
    """This is short for routing.router.settings.matrix."""
    hooks: Hooks = Field(default_factory=Hooks)
    profiles: dict[str, Profile] = Field(default_factory=dict)
    """These sets of redirections can be switched on while serving."""
    selectors: dict[str, Selector] = Field(default_factory=dict)
    """Each of these names stands for one of several models."""
    peers: dict[str, Peer] = Field(default_factory=dict)
    """These other servers serve some models."""
    upstream: UpstreamSettings = Field(default_factory=UpstreamSettings)
    send_loading_state: bool = False
    """Tell a waiting chat stream why it waits, as reasoning_content."""
    include_aliases_in_list: bool = False
    """List aliases in /v1/models."""
    log_level: Annotated[Literal["debug", "info", "warn", "warning", "error"], AnyCase] = "info"
    """Choose debug, info, warn or error."""
    log_time_format: Annotated[str, AnyCase] = ""
    """Name one of Go's layouts, such as rfc3339."""
    log_to_stdout: Annotated[
        str, BeforeValidator(_parse_log_streams, json_schema_input_type=_LogStreamsAsTyped)
    ] = "proxy"
    """Print some of proxy, upstream and http; or both (the first two), or none."""
    metrics_max_in_memory: Count = 1000
    """The activity list keeps so many requests, and with 0 none."""
    capture_buffer: Count = 0
    """Keep so many megabytes of recent request and response bodies in memory."""
    cluster: Cluster = Field(default_factory=Cluster)
    batches: Batches = Field(default_factory=Batches)
    store: StoreSettings = Field(default_factory=StoreSettings)
    performance: Performance = Field(default_factory=Performance)
    ui: Ui = Field(default_factory=Ui)

    @property
    def printed_logs(self) -> list[str]:
        """The names in `logToStdout`, with "both" spelt out."""
        return self.log_to_stdout.replace("both", "proxy,upstream").split(",")
