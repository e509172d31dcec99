"""The settings that choose a scheduler and a swapper.

The docstring of a field is its description in the JSON Schema, which users see in their editors.
"""

from typing import Annotated

from pydantic import ConfigDict, Field

from proxy.config.fields import Count, Duration, Priority, Section, Size


class GroupSettings(Section):
    """One group of models, for the group swapper."""

    members: list[str] = Field(default_factory=list)
    """A model is in one group. Those in none share one with these defaults."""
    swap: bool = True
    """Members run one at a time."""
    exclusive: bool = True
    """Running a member evicts the other groups."""
    persistent: bool = False
    """Other groups cannot evict this one."""


class MatrixSettings(Section):
    """Which models may run together, for the matrix swapper."""

    vars: dict[str, str] = Field(default_factory=dict)
    """These are short names for model ids."""
    evict_costs: dict[str, Annotated[float, Field(gt=0)]] = Field(
        default_factory=dict, alias="evict_costs"
    )
    """Say how much each model is worth keeping. The default is 1."""
    sets: dict[str, str] = Field(min_length=1)
    """Each set names models that may run together, such as `a & (b | c) & +other_set`."""


class BudgetSettings(Section):
    """The memory that the budget swapper may fill."""

    devices: dict[str, Annotated[Size, Field(gt=0)]] = Field(default_factory=dict)
    """Say what each of ram, gpu0, gpu1, ... may hold. They are detected if not given."""
    pinned: list[str] = Field(default_factory=list)
    """These models are never evicted."""


class QueueSettings(Section):
    """The settings that every scheduler is given."""

    priority: dict[str, Priority] = Field(default_factory=dict)
    """Give models a priority, by name. A higher one goes first."""
    max_hold: Duration | None = None
    """A model admits requests for so long while another waits: 15s, or 2m under adaptive."""
    max_queue: Count = 1024
    """So many requests may wait, and more get 429."""
    queue_timeout: Duration = 0
    """A request gets 503 after waiting so long, unless it is the first for a load."""
    max_per_client: Count = 0
    """Each key, or each address, may have so many requests open."""
    load_ahead: bool = True
    """Let the adaptive scheduler load the likely next model while all is idle."""


class OwnQueueSettings(QueueSettings):
    """Settings with further keys, which a user's own scheduler gets as `settings.options`."""

    model_config = ConfigDict(extra="allow")


class SchedulerChoice(Section):
    use: str = "fifo"
    """Choose fifo, adaptive, or package.module:Class."""
    settings: dict[str, OwnQueueSettings] = Field(default_factory=dict)
    """Each scheduler's settings go under its name. Only those of the one in `use` apply."""

    @property
    def chosen(self) -> OwnQueueSettings:
        """The settings of the scheduler that is in use."""
        return self.settings.get(self.use) or OwnQueueSettings()


class SwapperSettings(Section):
    """Each swapper's settings. Those of a user's own are under its `package.module:Class`."""

    model_config = ConfigDict(extra="allow")

    groups: dict[str, GroupSettings] = Field(default_factory=dict)
    """These are the groups, by name."""
    matrix: MatrixSettings | None = None
    budget: BudgetSettings = Field(default_factory=BudgetSettings)


class SwapperChoice(Section):
    use: str = "group"
    """Choose group, matrix, budget, or package.module:Class."""
    settings: SwapperSettings = Field(default_factory=SwapperSettings)


class Routing(Section):
    scheduler: SchedulerChoice = Field(default_factory=SchedulerChoice)
    router: SwapperChoice = Field(default_factory=SwapperChoice)
