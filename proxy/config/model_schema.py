"""The settings of one model or peer.

The docstring of a field is its description in the JSON Schema, which users see in their editors.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    WithJsonSchema,
    model_validator,
)
from pydantic.json_schema import SkipJsonSchema

from proxy.backends.commands.idling import only_idles
from proxy.backends.commands.words import option, split
from proxy.backends.llama_cpp import FLAGS_OF_A_FOUND_MODEL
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
"""In a model's `memory`, this stands for whichever GPUs the model runs on."""
Modality = Literal["text", "image", "audio", "video"]
Translate = Literal["auto", "always", "never"]


def _check_engine_name(name: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"expected one of {', '.join(BACKENDS)}")
    return name


EngineName = Annotated[
    str, AfterValidator(_check_engine_name), WithJsonSchema({"type": "string", "enum": [*BACKENDS]})
]


def _check_env_entry(text: str) -> str:
    if text.find("=") < 1 or "\0" in text:
        raise ValueError("expected NAME=value")
    return text


class Timeouts(Section):
    """Time limits on the connections to an engine or a peer. Zero means no limit."""

    connect: Duration = 30
    """A connection must be made in this time."""
    keepalive: Duration = 30
    """TCP checks this often that a silent connection is still there."""
    response_header: Duration = 0
    """An answer must begin in this time."""
    tls_handshake: Duration = 10
    """TLS must be set up in this time."""
    expect_continue: Duration = 1
    """This has no effect, as a body is always sent at once."""
    idle_conn: Duration = 90
    """An unused connection is kept for so long."""
    stream_idle: Duration | None = None
    """An answer may fall silent for so long."""


class Filters(Section):
    """Changes to a request's JSON body, which are made before it is forwarded."""

    strip_params: str = ""
    """Remove these names, separated by commas, from the body."""
    old_strip_params: Annotated[str, Field(alias="strip_params")] = ""
    """This is another spelling of stripParams."""
    set_params: FreeForm = Field(default_factory=dict)
    """Set these in the body. A name that ends in ? is set only where the request lacks it."""
    set_params_by_id: dict[str, FreeForm] = Field(default_factory=dict, alias="setParamsByID")
    """Set parameters according to the name requested. Each key becomes an alias."""
    system_prompt: str = ""
    """This opens each chat completion that has none of its own."""

    @property
    def stripped(self) -> list[str]:
        """The names to remove from the body, under either spelling of the setting."""
        names = (self.strip_params or self.old_strip_params).split(",")
        return [name.strip() for name in names if name.strip()]


class Capabilities(Section):
    """What /v1/models says that a model can do, over what swapyard finds out by itself."""

    inputs: list[Modality] = Field(default_factory=list, alias="in")
    """It takes these, of text, image, audio and video."""
    outputs: list[Modality] = Field(default_factory=list, alias="out")
    """It gives these."""
    tools: bool = False
    """It can call tools."""
    reranker: bool = False
    """It reranks."""
    context: Count = 0
    """One request may have so many tokens."""
    disable_auto: bool = False
    """List only what is written here, and ask neither its files nor its engine."""


class Compat(Section):
    ignore_websockets: bool = False
    """A WebSocket neither loads this model nor keeps it loaded."""


class HttpCall(Section):
    """A request that swapyard sends to an engine, to put it to sleep or to wake it."""

    method: Literal["GET", "POST", "PUT", "PATCH", "DELETE"] = "POST"
    """This is the call's method."""
    path: str = Field(pattern=r"^/[!-~]*$")
    """This is its path."""
    body: FreeForm | None = None
    """This is sent as JSON."""


def _expand_short_call(value: Any) -> Any:
    """Turn text such as "POST /sleep", or a path alone, into the fields of an `HttpCall`."""
    if not isinstance(value, str):
        return value
    method, _, path = value.strip().rpartition(" ")
    return {"method": method.strip().upper() or "POST", "path": path}


HttpCalls = list[
    Annotated[HttpCall, BeforeValidator(_expand_short_call, json_schema_input_type=str | HttpCall)]
]


class Sleep(Section):
    """How a model is put to sleep and woken: by a level that its engine knows, or by calls."""

    level: int | None = Field(None, ge=1, le=2)
    """For vLLM and SGLang, 1 keeps the weights in RAM, and 2 drops them."""
    sleep: HttpCalls = Field(default_factory=list)
    """Other engines are put to sleep by these calls, such as "POST /sleep"."""
    wake: HttpCalls = Field(default_factory=list)
    """They are woken by these calls."""
    ttl: Duration = 0
    """Stop the engine after so long asleep."""

    @model_validator(mode="after")
    def _check_level_or_calls(self) -> Self:
        has_only_level = self.level and not self.sleep and not self.wake
        has_only_calls = not self.level and self.sleep and self.wake
        if not (has_only_level or has_only_calls):
            raise ValueError("expected either level, or both sleep and wake")
        return self


class Batching(Section):
    """How concurrent embedding requests are merged. The sizes count inputs."""

    max_size: PositiveCount = 32
    """A batch has so many inputs. A larger request is split."""
    max_delay: Duration = 0.005
    """A batch waits so long to fill, unless an instance is idle."""
    max_queue: PositiveCount = 8192
    """So many inputs may wait or run, and more get 429."""
    max_per_client: Count = 2048
    """Each client may have so many of those."""
    timeout: Duration = 300
    """A request gets 504 after so long, a load included."""


Amount = Annotated[float, Field(ge=0)]


class RayNeeds(Section):
    """What each instance of a model reserves on the Ray cluster."""

    gpus: Amount = 0
    """Each instance reserves so many GPUs, or a part of one."""
    cpus: Amount = 0
    """It reserves so many CPUs."""
    memory: Size = 0
    """It reserves so much memory."""
    resources: dict[str, Amount] = Field(default_factory=dict)
    """It reserves these amounts of your own resources."""

    @property
    def amounts(self) -> dict[str, float]:
        """The amounts that are not zero, by Ray's names for the resources."""
        named = {**self.resources, "GPU": self.gpus, "CPU": self.cpus, "memory": self.memory}
        return {name: amount for name, amount in named.items() if amount}

    @model_validator(mode="after")
    def _check_ray_accepts_them(self) -> Self:
        if self.gpus > 1 and self.gpus % 1:
            raise ValueError("expected gpus to be whole, or less than one")
        if self.resources.keys() & {"GPU", "CPU", "memory"}:
            raise ValueError("expected gpus, cpus and memory beside resources, not in it")
        return self


def _expand_lone_size(value: Any) -> Any:
    """Turn a `memory` that is a size alone into a mapping by device."""
    if isinstance(value, str):
        return {ANY_DEVICE: value}
    return value


class Listed(Section):
    """How a name appears in /v1/models."""

    name: str = ""
    """/v1/models shows this name."""
    description: str = ""
    """It shows this text too."""
    unlisted: bool = False
    """Leave it out of that list."""
    metadata: FreeForm = Field(default_factory=dict)
    """That list has this under meta.llamaswap."""


class ModelSettings(Listed):
    """One entry of `models`, before the global defaults are applied to it."""

    model_config = ConfigDict(
        json_schema_extra={"anyOf": [{"required": ["cmd"]}, {"required": ["proxy"]}]}
    )

    cmd: str = ""
    """This command starts the engine. It runs without a shell and must stay in the foreground."""
    engine: EngineName | None = None
    """Name the engine that cmd runs, where its words do not show that, as with a script."""
    external: bool | None = None
    """The model's server runs by itself, and cmd and cmdStop are optional hooks."""
    cmd_stop: str = ""
    """This command is run instead of sending SIGTERM. It may use ${PID}."""
    proxy: Url = "http://localhost:${PORT}"
    """The engine listens here. It is required if cmd has no ${PORT}."""
    check_endpoint: str = "/health"
    """This path answers 2xx once the engine is ready. With "none", an open port is enough."""
    env: list[Annotated[str, AfterValidator(_check_env_entry)]] = Field(default_factory=list)
    """Add these variables, each as NAME=value."""
    ttl: Ttl = -1
    """Unload it after so long without a request. -1 means globalTTL."""
    unload_timeout: Duration = 0
    """This overrides the global one, unless it is 0."""
    health_check_timeout: Duration | None = None
    """This overrides the global one, and holds even during a download."""
    aliases: list[str] = Field(default_factory=list)
    """It has these names too."""
    use_model_name: str = ""
    """The engine is sent this as the model's name."""
    macros: Macros = Field(default_factory=dict)
    """These override the global macros."""
    concurrency_limit: Count = 0
    """Each instance runs so many requests at once."""
    on_limit: Literal["queue", "reject"] = "queue"
    """Further requests queue, or with reject get 429."""
    send_loading_state: bool | None = None
    """This overrides the global one."""
    compat: Compat = Field(default_factory=Compat)
    timeouts: Timeouts = Field(default_factory=Timeouts)
    capabilities: Capabilities = Field(default_factory=Capabilities)
    filters: Filters = Field(default_factory=Filters)
    memory: Annotated[
        dict[str, Size],
        BeforeValidator(_expand_lone_size, json_schema_input_type=Size | dict[str, Size]),
    ] = Field(default_factory=dict)
    """Tell the budget swapper what the model needs, by device. A size alone is for its GPUs."""
    placement: Literal["auto"] | None = None
    """With auto, the budget chooses the model's GPUs at each load. They are in ${GPUS}."""
    sleep: Sleep | None = None
    """Put the engine to sleep, rather than stop it, when it is evicted or expires."""
    instances: int = Field(1, ge=1, le=256)
    """So many engines serve the model. Each has its own ${PORT} and ${INSTANCE}."""
    ray: RayNeeds | None = None
    """Run the model on the Ray cluster, on a node that has these resources."""
    batching: Batching | None = None
    """Merge concurrent embedding requests into fewer engine calls."""
    prompt_cache: bool = False
    """Keep its conversations across swaps. The default is the global one."""
    translate: Translate = "auto"
    """Say when a conversation is changed to suit the engine: auto, always or never."""

    @property
    def variables(self) -> dict[str, str]:
        """The values of the variables in `env`, by name."""
        pairs = (entry.split("=", 1) for entry in self.env)
        return {system.variable_named(name): value for name, value in pairs}

    @property
    def is_external(self) -> bool:
        """Whether its server runs by itself. By default it does if `cmd` is empty or only idles."""
        if self.external is None:
            return not self.cmd.strip() or only_idles(self.cmd)
        return self.external

    @property
    def slots(self) -> int:
        """How many requests may run at once over all its instances. 0 means no limit."""
        return self.concurrency_limit * self.instances


def _refuse_cmd(_: str) -> str:
    raise ValueError("swapyard writes a found model's cmd; add to it with flags")


def _check_flags(flags: str) -> str:
    words = split(flags)  # This raises for a quote that is never closed.
    if option(words, *FLAGS_OF_A_FOUND_MODEL):
        raise ValueError("swapyard chooses a found model's file, host and port")
    return flags


class FoundModelSettings(ModelSettings):
    """One entry of `discover.models`, which applies to each found model that its name matches."""

    model_config = ConfigDict(json_schema_extra=None)

    cmd: SkipJsonSchema[Annotated[str, AfterValidator(_refuse_cmd)]] = ""
    context: Count = 0
    """The model gets a context of this size, or what it was trained for if that is less."""
    flags: Annotated[str, AfterValidator(_check_flags)] = ""
    """These flags for llama.cpp are added to the model's command."""


class Peer(Section):
    """Another server, to which the requests for some models are forwarded."""

    proxy: Url
    """A request's path is appended to this address."""
    models: list[str] = Field(min_length=1)
    """It serves these."""
    api_key: str = ""
    """It is sent this key, and never the client's."""
    batching: Batching | None = None
    """This is as for a model."""
    timeouts: Timeouts = Field(default_factory=Timeouts)
    """These are as for a model."""
    filters: Filters = Field(default_factory=Filters)
    """These are as for a model."""
    translate: Translate = "auto"
    """This is as for a model."""
