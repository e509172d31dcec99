"""A config with its defaults applied and its references checked: what the rest of swapyard sees."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from proxy.backends import Backend, backend_for
from proxy.backends.commands.command import Command
from proxy.backends.commands.words import fill
from proxy.backends.registry import backends_in_script, sleep_plan_for
from proxy.backends.sleep import Call, SleepPlan
from proxy.config.compat import Conventions
from proxy.config.findings import Findings, Provenance
from proxy.config.model_schema import ModelSettings, Peer
from proxy.config.origins import Origins
from proxy.config.problems import Problem, redacted
from proxy.config.schema import Settings
from swappers import Group
from swappers.budget import Memory
from swappers.expressions import Expression

HEARTBEAT = 15
"""A silent stream gets a comment after so many seconds, if only `sendLoadingState` asks for it."""


@dataclass(frozen=True)
class ModelSpec:
    """All that is needed to run one model, with the global defaults applied.

    `argv`, `stop_argv` and some settings still hold `${PORT}`, since a start may change the port.
    """

    id: str
    settings: ModelSettings
    argv: tuple[str, ...]
    stop_argv: tuple[str, ...]
    shown_cmd: str
    """This is `cmd` with `${env.X}` left in, so that it shows no secret."""
    port: int | None
    """The model prefers this port. It is None unless its command asks for one."""
    aliases: tuple[str, ...]
    ttl: float
    unload_timeout: float
    stop_command_timeout: float
    """Its `cmdStop`, or its falling asleep, may take so many seconds."""
    start_timeout: float
    frozen_timeout: float
    send_loading_state: bool
    secrets: Mapping[str, str]
    """These are the environment variables that the config uses."""
    is_external: bool
    conventions: Conventions
    found: Provenance | None
    """This says where `discover` found the model. It is None for one that the config lists."""
    is_absent: bool
    """Whether it only holds the place of a model that is referred to, and was not found."""

    @property
    def process_settings(self) -> tuple[object, ...]:
        """The settings that define its engine's process. A change in any needs a restart."""
        settings = self.settings
        return (
            self.argv,
            self.env,
            settings.engine,
            self.is_external,
            settings.proxy,
            settings.instances,
            settings.placement,
        )

    @cached_property
    def key(self) -> str:
        """An identity that stays the same through reloads, until the id or `process` changes."""
        return repr((self.id, self.process_settings))

    @property
    def shares_its_port(self) -> bool:
        """Whether a server that already listens on its port is taken for its engine."""
        if self.is_external:
            return True
        has_fixed_local_port = not self.port and not self.settings.ray
        return self.conventions.shares_fixed_ports and has_fixed_local_port

    @cached_property
    def env(self) -> dict[str, str]:
        """The variables that its engine gets on top of swapyard's own environment."""
        implied = self.sleep_plan.env if self.sleep_plan else {}
        return {**implied, **self.settings.variables}

    @cached_property
    def backend(self) -> Backend:
        """Its command, as its engine will read it."""
        return backend_for(self.argv, self.settings.variables, self.settings.engine)

    @property
    def backends(self) -> list[Backend]:
        """Its engine, and whatever each statement runs if its command is a shell's script."""
        return [self.backend, *backends_in_script(self.argv, self.settings.variables)]

    @property
    def command(self) -> Command:
        return self.backend.command

    @cached_property
    def sleep_plan(self) -> SleepPlan | None:
        """The calls that its `sleep` stands for."""
        sleep = self.settings.sleep
        if sleep is None:
            return None
        if sleep.level:
            return sleep_plan_for(self.backend, sleep.level)
        return SleepPlan(
            sleep=[Call(call.method, call.path, call.body) for call in sleep.sleep],
            wake=[Call(call.method, call.path, call.body) for call in sleep.wake],
        )

    @cached_property
    def has_cache_dir(self) -> bool:
        """Whether its command or its environment uses `${CACHE_DIR}`."""
        return any("${CACHE_DIR}" in text for text in (*self.argv, *self.settings.env))

    @property
    def shown_ttl(self) -> float:
        """The ttl, as an integer if it is whole, since llama-swap's clients read an integer."""
        return int(self.ttl) if self.ttl == int(self.ttl) else self.ttl

    def with_port(self, text: str) -> str:
        """Fill in `${PORT}` and `${INSTANCE}` as the model's first instance would see them."""
        values = {"INSTANCE": 0}
        if self.port:
            values["PORT"] = self.port
        return fill(text, values)

    def redact(self, text: str) -> str:
        """Hide values from the environment in text that an engine or the system wrote."""
        return redacted(text, self.secrets)


@dataclass(frozen=True)
class Matrix:
    """The matrix swapper's settings, with each name resolved to a model's id."""

    sets: Mapping[str, Expression]
    evict_costs: Mapping[str, float]


@dataclass(frozen=True)
class OwnSwapper:
    """A swapper class of the user's own, and its settings."""

    factory: Any
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Budget:
    """The budget swapper's settings.

    They are as typed, until `proxy.app.loading` has looked at the machine and the models' files.
    """

    devices: Memory
    pinned: frozenset[str]


SwapperPlan = list[Group] | Matrix | Budget | OwnSwapper


@dataclass(frozen=True)
class Config:
    """One whole config, resolved. It never changes; a reload makes a new one."""

    settings: Settings
    models: Mapping[str, ModelSpec]
    ids: Mapping[str, str]
    """This maps each id and alias to the model's id."""
    peer_models: Mapping[str, tuple[str, str]]
    """This maps each name that leads to a peer to that peer, and to its own name for the model."""
    priorities: Mapping[str, int]
    scheduler_class: Any
    swapper_name: str
    swapper_plan: SwapperPlan
    conventions: Conventions
    origins: Origins
    texts: Mapping[str, str]
    """The config was made from these YAML texts, which are keyed by file name."""
    findings: Findings
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    """This maps each model's id to a digest of its command and files."""
    old_fingerprints: Mapping[str, str] = field(default_factory=dict)
    """Versions before 0.3.0 stored things under these fingerprints, where they differ."""
    warnings: tuple[Problem, ...] = ()
    outlook: Budget | None = None
    """Under a swapper that has no budget, this one only serves to tell where models will run."""

    @cached_property
    def own_names(self) -> set[str]:
        """The ids, aliases and selectors that the user typed, without the names of found models."""
        found = self.findings.entries_with_placeholders
        local = {name for name, model in self.ids.items() if model not in found}
        return local | self.settings.selectors.keys()

    @cached_property
    def heartbeat(self) -> float:
        """The seconds between the comments that keep a silent stream alive, or 0 for none."""
        if self.settings.heartbeat is not None:
            return self.settings.heartbeat
        if self.sends_loading_state:
            return HEARTBEAT
        return 0

    @cached_property
    def shortest_stream_idle(self) -> float:
        """The shortest `timeouts.streamIdle` of any model or peer, or infinity if none has one."""
        owners: list[ModelSettings | Peer] = [model.settings for model in self.models.values()]
        owners += self.settings.peers.values()
        return min((owner.timeouts.stream_idle or math.inf for owner in owners), default=math.inf)

    @cached_property
    def sends_loading_state(self) -> bool:
        return any(model.send_loading_state for model in self.models.values())
