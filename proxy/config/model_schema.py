"""The settings of one model or peer."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    model_validator,
)

from proxy.backends.commands.idling import only_idles
from proxy.backends.registry import BACKENDS
from proxy.config.fields import (
    Count,
    Duration,
    FreeForm,
    Macros,
    PositiveCount,
    Section,
    Size,
    Ttl,
    Url,
)
from proxy.machine.system import system

ANY_DEVICE = "any"
Modality = Literal["text", "image", "audio", "video"]


def _known_engine(name: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"expected one of {', '.join(BACKENDS)}")
    return name


EngineName = Annotated[
    str, AfterValidator(_known_engine), WithJsonSchema({"type": "string", "enum": [*BACKENDS]})
]


def _assignment(text: str) -> str:
    if text.find("=") < 1 or "\0" in text:
        raise ValueError("expected NAME=value")
    return text


class Timeouts(Section):
    """Zero means no limit."""

    connect: Duration = 30
    keepalive: Duration = 30
    """How often TCP checks that a silent connection is still there."""
    response_header: Duration = 0
    tls_handshake: Duration = 10
    expect_continue: Duration = 1
    """No effect: a body is always sent at once."""
    idle_conn: Duration = 90
    stream_idle: Duration | None = None
    """Silence inside an answer. Unset: 10 minutes, and only while another request waits."""


class Filters(Section):
    strip_params: str = ""
    """Names to remove from the body, separated by commas. A dotted name is a path."""
    old_strip_params: Annotated[str, Field(alias="strip_params")] = ""
    """The older name of stripParams."""
    set_params: FreeForm = Field(default_factory=dict)
    """A name that ends in ? is set only where the request lacks it."""
    set_params_by_id: dict[str, FreeForm] = Field(default_factory=dict, alias="setParamsByID")
    """Parameters by the name requested. Each key becomes an alias."""

    system_prompt: str = ""
    """Opens each chat completion that has none of its own."""

    @property
    def stripped(self) -> list[str]:
        names = (self.strip_params or self.old_strip_params).split(",")
        return [name.strip() for name in names if name.strip()]


class Capabilities(Section):
    inputs: list[Modality] = Field(default_factory=list, alias="in")
    outputs: list[Modality] = Field(default_factory=list, alias="out")
    tools: bool = False
    reranker: bool = False
    context: Count = 0
    disable_auto: bool = False
    """List only what is written here, and ask neither its files nor its engine."""


class Compat(Section):
    ignore_websockets: bool = False
    """A WebSocket neither loads this model nor keeps it loaded."""


class HttpCall(Section):
    method: Literal["GET", "POST", "PUT", "PATCH", "DELETE"] = "POST"
    path: str = Field(pattern=r"^/[!-~]*$")
    body: FreeForm | None = None


def _short_call(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    method, _, path = value.strip().rpartition(" ")
    return {"method": method.strip().upper() or "POST", "path": path}


HttpCalls = list[
    Annotated[HttpCall, BeforeValidator(_short_call, json_schema_input_type=str | HttpCall)]
]


class Sleep(Section):
    level: int | None = Field(None, ge=1, le=2)
    """For vLLM and SGLang: 1 keeps the weights in RAM, 2 drops them."""
    sleep: HttpCalls = Field(default_factory=list)
    """For other engines: calls such as "POST /sleep"."""
    wake: HttpCalls = Field(default_factory=list)
    ttl: Duration = 0
    """Stop it for good after so long asleep. 0: never."""

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.sleep or self.wake) if self.level else not (self.sleep and self.wake):
            raise ValueError("expected either level, or both sleep and wake")
        return self


class Batching(Section):
    """Sizes count inputs."""

    max_size: PositiveCount = 32
    max_delay: Duration = 0.005
    max_queue: PositiveCount = 8192
    max_per_client: Count = 2048
    timeout: Duration = 300


Amount = Annotated[float, Field(ge=0)]


class RayNeeds(Section):
    """What each of its instances reserves."""

    gpus: Amount = 0
    cpus: Amount = 0
    memory: Size = 0
    resources: dict[str, Amount] = Field(default_factory=dict)

    @property
    def amounts(self) -> dict[str, float]:
        """By Ray's names."""
        named = {**self.resources, "GPU": self.gpus, "CPU": self.cpus, "memory": self.memory}
        return {name: amount for name, amount in named.items() if amount}

    @model_validator(mode="after")
    def _as_ray_takes_them(self) -> Self:
        if self.gpus > 1 and self.gpus % 1:
            raise ValueError("expected gpus to be whole, or less than one")
        if self.resources.keys() & {"GPU", "CPU", "memory"}:
            raise ValueError("expected gpus, cpus and memory beside resources, not in it")
        return self


def _by_device(value: Any) -> Any:
    return {ANY_DEVICE: value} if isinstance(value, str) else value


class Listed(Section):
    """How a name appears in /v1/models."""

    name: str = ""
    description: str = ""
    unlisted: bool = False
    metadata: FreeForm = Field(default_factory=dict)


class ModelSettings(Listed):
    model_config = ConfigDict(
        json_schema_extra={"anyOf": [{"required": ["cmd"]}, {"required": ["proxy"]}]}
    )

    cmd: str = ""
    """The engine's command. It runs without a shell and must stay in the foreground."""
    engine: EngineName | None = None
    """Which engine cmd runs, where its words do not show that, as with a script."""
    external: bool | None = None
    """Its server runs by itself, and cmd and cmdStop are optional hooks."""
    cmd_stop: str = ""
    """Run instead of sending SIGTERM. May use ${PID}."""
    proxy: Url = "http://localhost:${PORT}"
    check_endpoint: str = "/health"
    """Answers 200 once the engine is ready. With "none", an open port is enough."""
    env: list[Annotated[str, AfterValidator(_assignment)]] = Field(default_factory=list)
    ttl: Ttl = -1
    """Unload after this long without a request. 0: never. -1: globalTTL."""
    unload_timeout: Duration = 0
    """0: the global one."""
    health_check_timeout: Duration | None = None
    """Its own limit for becoming ready, which holds even while it downloads."""
    aliases: list[str] = Field(default_factory=list)
    use_model_name: str = ""
    """The name that the engine is sent."""
    macros: Macros = Field(default_factory=dict)
    concurrency_limit: Count = 0
    on_limit: Literal["queue", "reject"] = "queue"
    send_loading_state: bool | None = None
    compat: Compat = Field(default_factory=Compat)
    timeouts: Timeouts = Field(default_factory=Timeouts)
    capabilities: Capabilities = Field(default_factory=Capabilities)
    filters: Filters = Field(default_factory=Filters)
    memory: Annotated[
        dict[str, Size], BeforeValidator(_by_device, json_schema_input_type=Size | dict[str, Size])
    ] = Field(default_factory=dict)
    """For the budget swapper: what it needs, by device. A size alone is for its GPUs."""
    placement: Literal["auto"] | None = None
    """Have the budget choose its GPUs at each load. They are in ${GPUS}."""
    sleep: Sleep | None = None
    """Put it to sleep, rather than stop it, when it is evicted or expires."""
    instances: int = Field(1, ge=1, le=256)
    """How many engines serve it. Each has its own ${PORT} and ${INSTANCE}."""
    ray: RayNeeds | None = None
    """Run it on the Ray cluster, on a node that has these."""
    batching: Batching | None = None
    """Merge concurrent embedding requests into fewer engine calls."""
    prompt_cache: bool = False
    """Keep llama.cpp's conversations across swaps."""

    @property
    def variables(self) -> dict[str, str]:
        """Its `env` by name."""
        pairs = (entry.split("=", 1) for entry in self.env)
        return {system.variable_named(name): value for name, value in pairs}

    @property
    def is_external(self) -> bool:
        if self.external is None:
            return not self.cmd.strip() or only_idles(self.cmd)
        return self.external

    @property
    def slots(self) -> int:
        """Requests at once over all its instances. 0: no limit."""
        return self.concurrency_limit * self.instances


class Peer(Section):
    proxy: Url
    models: list[str] = Field(min_length=1)
    api_key: str = ""
    batching: Batching | None = None
    """Merge concurrent embedding requests, for each of its models."""
    timeouts: Timeouts = Field(default_factory=Timeouts)
    filters: Filters = Field(default_factory=Filters)
