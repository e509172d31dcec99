"""The top level of a config."""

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
from proxy.config.model_schema import Listed, ModelSettings, Peer
from proxy.config.routing_schema import GroupSettings, MatrixSettings, Routing

OLLAMAS_ADDRESS = "127.0.0.1:11434"
HTTP_WORD = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)


def _usable_key(key: str) -> str:
    if not key or any(character.isspace() for character in key):
        raise ValueError("a key cannot be empty or hold spaces")
    return key


class ApiKey(Section):
    strict_keys = True  # A misspelt restriction must not leave a key without it.

    key: Annotated[str, AfterValidator(_usable_key)]
    name: str = ""
    """For metrics and the dashboard. The default is key-1, key-2, ..."""
    models: list[str] = Field(["*"])
    """Patterns for the model ids, or peer/model, that it may use."""
    admin: bool = False
    priority: Priority = 0
    """Added to each model's."""
    max_in_flight: Count = 0

    @property
    def own_name(self) -> str:
        """Empty if it has only the default, which changes with its place in the list."""
        return "" if re.fullmatch(r"key-\d+", self.name) else self.name

    @property
    def is_scoped(self) -> bool:
        return "*" not in self._exact

    def may_use(self, model: str) -> bool:
        if model in self._exact:
            return True
        return any(fnmatchcase(model, pattern) for pattern in self._wildcards)

    @cached_property
    def _exact(self) -> frozenset[str]:
        """A key may name thousands of models, and a listing asks about every model."""
        return frozenset(self.models)

    @cached_property
    def _wildcards(self) -> list[str]:
        return [pattern for pattern in self.models if re.search(r"[*?\[]", pattern)]


def _all_named(keys: list[ApiKey]) -> list[ApiKey]:
    return [
        key if key.name else key.model_copy(update={"name": f"key-{n}"})
        for n, key in enumerate(keys, 1)
    ]


def _plain_key(value: Any) -> Any:
    return {"key": value, "admin": True} if isinstance(value, str) else value


def _origin(text: str) -> str:
    if not re.fullmatch(r"\*|[a-zA-Z][\w+.-]*://[^\s/?#@]+/?", text, re.ASCII):
        raise ValueError("expected a site such as https://chat.example.com, without a path")
    return text


def _http_word(text: str) -> str:
    if not HTTP_WORD.fullmatch(text):
        raise ValueError("expected the name of one header or method")
    return text


HttpWords = list[Annotated[str, AfterValidator(_http_word)]]


class Cors(Section):
    strict_keys = True  # A misspelt restriction must not leave the server open to every site.

    allowed_origins: list[Annotated[str, AfterValidator(_origin)]] | None = Field(
        None, min_length=1
    )
    """Only these sites' pages may call, and they may call every route."""
    allow_credentials: bool = False
    allow_private_network: bool = False
    allowed_methods: HttpWords = Field(default_factory=list)
    allowed_headers: HttpWords = Field(default_factory=list)
    """The default is whichever a page asks for."""
    exposed_headers: HttpWords = Field(default_factory=list)
    max_age: Count = 0
    """Seconds for which a browser may remember all this. 0: a day."""


class Security(Section):
    strict_keys = True

    cors: Cors = Field(default_factory=Cors)


class GlobalCompat(Section):
    llama_swap: bool | None = None
    """Where the two clash, do as llama-swap does. Unset: only when run under its name."""


LOG_STREAMS = ("proxy", "upstream", "http")


def _log_streams(value: Any) -> Any:
    items = value if isinstance(value, list) else [value]
    names = [name.strip() for item in items for name in str(item).lower().split(",")] or ["none"]
    if names not in (["both"], ["none"]) and not set(names) <= set(LOG_STREAMS):
        raise ValueError("expected none, both, or some of proxy, upstream and http")
    return ",".join(names)


_TypedStreams = (
    Literal["proxy", "upstream", "http", "both", "none"]
    | Annotated[str, Field(pattern=r"^ *(proxy|upstream|http)( *, *(proxy|upstream|http))+ *$")]
    | list[Literal["proxy", "upstream", "http"]]
)


class OnStartup(Section):
    preload: list[str] = Field(default_factory=list)
    profile: str = ""
    """The profile that is active at the start."""


class OnIdle(Section):
    after: Duration = 300
    preload: list[str] = Field(default_factory=list)


class Hooks(Section):
    on_startup: OnStartup = Field(default_factory=OnStartup, alias="on_startup")
    on_idle: OnIdle = Field(default_factory=OnIdle, alias="on_idle")


class Profile(Section):
    description: str = ""
    pins: dict[str, str | None] = Field(default_factory=dict)
    """What each name stands for while the profile is active. Empty: the name is off."""


class SelectorSettings(Section):
    spillover: PositiveCount = 1


def _ordered(bounds: list[int]) -> list[int]:
    if len(bounds) != 2 or bounds[0] > bounds[1] or not bounds[1]:
        raise ValueError("expected [min, max], with the smaller first")
    return bounds


Range = Annotated[list[Count], AfterValidator(_ordered)]


class SelectorTarget(Section):
    model: str
    tokens: Range | None = None
    """For strategy fit: [min, max] of the prompts that it takes."""
    inputs: Range | None = None
    """For strategy fit: [min, max] of the embedding inputs that it takes at once."""


def _plain_target(value: Any) -> Any:
    return {"model": value} if isinstance(value, str) else value


class Selector(Listed):
    strategy: Literal["pin", "warm", "spillover", "fit"]
    targets: list[
        Annotated[
            SelectorTarget,
            BeforeValidator(_plain_target, json_schema_input_type=str | SelectorTarget),
        ]
    ] = Field(min_length=1)
    settings: SelectorSettings = Field(default_factory=SelectorSettings)

    @property
    def models(self) -> list[str]:
        return [target.model for target in self.targets]


class Batches(Section):
    concurrency: int = Field(4, ge=1, le=1024)
    """Lines that run at once, for each instance of their model."""
    max_attempts: PositiveCount = 4
    quiet_for: Duration = 30
    """A job evicts a model only after live requests have left it alone for so long."""


class RaySettings(Section):
    address: str = Field("auto", min_length=1)


class Cluster(Section):
    ray: RaySettings | None = None


class StoreSettings(Section):
    path: str = ""
    max_size: Size = 0
    """Beyond this, uploads are refused and jobs pause. 0: no limit."""


class Discover(Section):
    folders: list[str] = Field(default_factory=list)
    """Serve the GGUF files under these, as they come and go."""
    stores: list[Literal["huggingface", "lmstudio", "ollama"]] = Field(default_factory=list)
    """Likewise those that these programs have downloaded."""
    context: Count = 0
    """For each of them. 0: as large as fits, up to 32768."""
    cmd: str = ""
    """llama.cpp's server with any flags for all of them, but no model, host or port."""

    @property
    def is_on(self) -> bool:
        return bool(self.folders or self.stores)


def _listener(value: Any) -> Any:
    text = str(value).lower()
    if text in ("true", "yes", "on"):
        return OLLAMAS_ADDRESS
    return "" if text in ("false", "no", "off", "") else address(str(value)) and value


class Performance(Section):
    disabled: bool = False
    every: Duration = 5


class ActivitySettings(Section):
    session_id: list[str] = Field(["X-Session-ID", "X-Litellm-Session-Id"], alias="session_id")
    """Request headers that name a session."""


class Ui(Section):
    activity: ActivitySettings = Field(default_factory=ActivitySettings)


class UpstreamSettings(Section):
    ignore_paths: list[Regex] = Field([r".*\.(js|json|css|png|gif|jpg|jpeg|ico|txt)$"])
    """Paths under /upstream that never cause a load."""


class Settings(Section):
    models: Mapping[str, ModelSettings] = Field(default_factory=dict)
    macros: Macros = Field(default_factory=dict)
    discover: Discover = Field(default_factory=Discover)
    ollama: Annotated[str, BeforeValidator(_listener, json_schema_input_type=str | bool)] = ""
    """Also speak Ollama's API: at HOST:PORT, or with true at 127.0.0.1:11434."""
    health_check_timeout: Duration = 120
    """How long an engine may take to become ready. 0: no limit."""
    start_port: int = Field(5800, ge=1, le=65535)
    global_ttl: Duration = Field(0, alias="globalTTL")
    unload_timeout: Duration = 10
    """How long a stopping engine gets before SIGKILL."""
    shutdown_timeout: Duration = 30
    """How long running requests get after SIGTERM."""
    frozen_timeout: Duration = 60
    """An engine that fails its health check and answers no request for so long is stopped."""
    heartbeat: Duration | None = None
    """Keep a silent stream alive with a comment so often. Unset: 15s with sendLoadingState."""
    max_body_size: Size = 128 * 2**20
    max_buffered_bytes: Size = 2**30
    """For all request bodies in memory together."""
    client_stall_timeout: Duration = 60
    """A client that neither reads nor sends for this long loses its request. 0: no limit."""
    max_sleeping: Count = 4
    """Beyond so many sleeping models, the longest asleep is stopped."""
    prompt_cache: bool = False
    """The default for every model that is recognisably llama.cpp."""
    prompt_cache_size: Size = 10 * 2**30
    prefetch: bool = True
    """Read a waiting model's weights into the page cache."""
    global_concurrency_limit: Count = 0
    """Inference requests at once, waiting or running. More get 429. 0: no limit."""
    default_model: str = ""
    compat: GlobalCompat = Field(default_factory=GlobalCompat)
    api_keys: Annotated[
        list[Annotated[ApiKey, BeforeValidator(_plain_key, json_schema_input_type=str | ApiKey)]],
        AfterValidator(_all_named),
    ] = Field(default_factory=list)
    """A plain key may do everything."""
    allowed_hosts: list[str] = Field(default_factory=list)
    """Without keys: public names by which a browser may reach the admin routes."""
    cors_origins: list[str] = Field(["*"])
    """Sites whose pages may call the inference routes."""
    security: Security = Field(default_factory=Security)
    routing: Routing = Field(default_factory=Routing)
    groups: dict[str, GroupSettings] = Field(default_factory=dict)
    """The older spelling of routing.router.settings.groups."""
    matrix: MatrixSettings | None = None
    """The older spelling of routing.router.settings.matrix."""
    hooks: Hooks = Field(default_factory=Hooks)
    profiles: dict[str, Profile] = Field(default_factory=dict)
    selectors: dict[str, Selector] = Field(default_factory=dict)
    peers: dict[str, Peer] = Field(default_factory=dict)
    upstream: UpstreamSettings = Field(default_factory=UpstreamSettings)
    send_loading_state: bool = False
    include_aliases_in_list: bool = False
    log_level: Annotated[Literal["debug", "info", "warn", "warning", "error"], AnyCase] = "info"
    log_time_format: Annotated[str, AnyCase] = ""
    log_to_stdout: Annotated[
        str, BeforeValidator(_log_streams, json_schema_input_type=_TypedStreams)
    ] = "proxy"
    metrics_max_in_memory: Count = 1000
    """How many requests the activity list keeps."""
    capture_buffer: Count = 0
    """Megabytes of recent request and response bodies to keep in memory."""
    cluster: Cluster = Field(default_factory=Cluster)
    batches: Batches = Field(default_factory=Batches)
    store: StoreSettings = Field(default_factory=StoreSettings)
    performance: Performance = Field(default_factory=Performance)
    ui: Ui = Field(default_factory=Ui)

    @property
    def printed_logs(self) -> list[str]:
        return self.log_to_stdout.replace("both", "proxy,upstream").split(",")
