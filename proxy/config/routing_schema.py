"""The settings that choose a scheduler and a swapper."""

from typing import Annotated

from pydantic import ConfigDict, Field

from proxy.config.fields import Count, Duration, Priority, Section, Size


class GroupSettings(Section):
    members: list[str] = Field(default_factory=list)
    swap: bool = True
    """Members run one at a time."""
    exclusive: bool = True
    """Running a member evicts the other groups."""
    persistent: bool = False
    """Other groups cannot evict this one."""


class MatrixSettings(Section):
    vars: dict[str, str] = Field(default_factory=dict)
    """Short names for model ids."""
    evict_costs: dict[str, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict, alias="evict_costs"
    )
    sets: dict[str, str] = Field(min_length=1)
    """Models that may run together, such as `a & (b | c) & +other_set`."""


class BudgetSettings(Section):
    devices: dict[str, Annotated[Size, Field(gt=0)]] = Field(default_factory=dict)
    """ram, gpu0, gpu1, ... and what each may hold. Detected if not given."""
    pinned: list[str] = Field(default_factory=list)
    """Models that are never evicted."""


class QueueSettings(Section):
    priority: dict[str, Priority] = Field(default_factory=dict)
    """By model. Higher goes first."""
    max_hold: Duration | None = None
    """For how long a model admits new requests while another waits for its memory."""
    max_queue: Count = 1024
    queue_timeout: Duration = 0
    max_per_client: Count = 0
    load_ahead: bool = True
    """For adaptive: load the likely next model while all is idle."""


class OwnQueueSettings(QueueSettings):
    """For a scheduler of the user's own, which gets the further keys as `settings.options`."""

    model_config = ConfigDict(extra="allow")


class SchedulerChoice(Section):
    use: str = "fifo"
    """fifo, adaptive, or package.module:Class."""
    settings: dict[str, OwnQueueSettings] = Field(default_factory=dict)
    """By the name in `use`."""

    @property
    def chosen(self) -> OwnQueueSettings:
        return self.settings.get(self.use) or OwnQueueSettings()


class SwapperSettings(Section):
    """A swapper of the user's own finds its settings under its `package.module:Class`."""

    model_config = ConfigDict(extra="allow")

    groups: dict[str, GroupSettings] = Field(default_factory=dict)
    matrix: MatrixSettings | None = None
    budget: BudgetSettings = Field(default_factory=BudgetSettings)


class SwapperChoice(Section):
    use: str = "group"
    """group, matrix, budget, or package.module:Class."""
    settings: SwapperSettings = Field(default_factory=SwapperSettings)


class Routing(Section):
    scheduler: SchedulerChoice = Field(default_factory=SchedulerChoice)
    router: SwapperChoice = Field(default_factory=SwapperChoice)
