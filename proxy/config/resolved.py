"""A config with its defaults applied and its references checked: what the rest of swapyard sees."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from proxy.backends import Backend, backend_for
from proxy.backends.commands.command import Command
from proxy.backends.commands.words import fill
from proxy.backends.registry import sleep_plan_for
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


@dataclass(frozen=True)
class ModelSpec:
    """`argv`, `stop_argv` and some settings still hold `${PORT}`, which a start may change."""

    id: str
    settings: ModelSettings
    argv: tuple[str, ...]
    stop_argv: tuple[str, ...]
    shown_cmd: str
    port: int | None
    """The port that it prefers, if its command asks for one."""
    aliases: tuple[str, ...]
    ttl: float
    unload_timeout: float
    stop_patience: float
    """How long its `cmdStop`, or its falling asleep, may take."""
    start_timeout: float
    frozen_timeout: float
    send_loading_state: bool
    secrets: Mapping[str, str]
    """The environment variables that the config uses."""
    is_external: bool
    conventions: Conventions
    found: Provenance | None
    """None for one that the config itself has."""
    is_absent: bool

    @property
    def process(self) -> tuple[object, ...]:
        """All that makes its process what it is. A change here needs a restart."""
        settings = self.settings
        where = settings.proxy, settings.instances, settings.placement
        return self.argv, self.env, settings.engine, self.is_external, *where

    @cached_property
    def key(self) -> str:
        """The same for the same process of the same model, through any reload."""
        return repr((self.id, self.process))

    @property
    def shares_its_port(self) -> bool:
        """Whether a server that is there already is taken for its own."""
        may_share = self.conventions.shares_fixed_ports and not (self.port or self.settings.ray)
        return self.is_external or may_share

    @cached_property
    def env(self) -> dict[str, str]:
        """What is added to our own environment."""
        implied = self.sleep_plan.env if self.sleep_plan else {}
        return {**implied, **self.settings.variables}

    @cached_property
    def backend(self) -> Backend:
        """Its command, as its engine will read it."""
        return backend_for(self.argv, self.settings.variables, self.settings.engine)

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
        return any("${CACHE_DIR}" in text for text in (*self.argv, *self.settings.env))

    @property
    def shown_ttl(self) -> float:
        """Whole where it can be, since llama-swap's clients read an integer."""
        return int(self.ttl) if self.ttl == int(self.ttl) else self.ttl

    def with_port(self, text: str) -> str:
        """As its first instance would see it."""
        return fill(text, {"INSTANCE": 0} | ({"PORT": self.port} if self.port else {}))

    def redact(self, text: str) -> str:
        """Hide values from the environment in text that an engine or the system wrote."""
        return redacted(text, self.secrets)


@dataclass(frozen=True)
class Matrix:
    sets: Mapping[str, Expression]
    evict_costs: Mapping[str, float]


@dataclass(frozen=True)
class OwnSwapper:
    factory: Any
    settings: Mapping[str, Any]


@dataclass(frozen=True)
class Budget:
    """As typed, until `proxy.app.loading` has looked at the machine and the models' files."""

    devices: Memory
    pinned: frozenset[str]


SwapperPlan = list[Group] | Matrix | Budget | OwnSwapper


@dataclass(frozen=True)
class Config:
    settings: Settings
    models: Mapping[str, ModelSpec]
    ids: Mapping[str, str]
    """The model behind each id and alias."""
    peer_models: Mapping[str, tuple[str, str]]
    """The peer, and its own name for the model, behind each name that leads to one."""
    priorities: Mapping[str, int]
    scheduler_class: Any
    swapper_name: str
    swapper_plan: SwapperPlan
    conventions: Conventions
    origins: Origins
    texts: Mapping[str, str]
    """What it was made from."""
    findings: Findings
    fingerprints: Mapping[str, str] = field(default_factory=dict)
    old_fingerprints: Mapping[str, str] = field(default_factory=dict)
    """The marks that versions before 0.3.0 stored things under, where they differ."""
    warnings: tuple[Problem, ...] = ()

    @cached_property
    def own_names(self) -> set[str]:
        """Less those of found models."""
        found = self.findings.with_stand_ins
        local = {name for name, model in self.ids.items() if model not in found}
        return local | self.settings.selectors.keys()

    @cached_property
    def heartbeat(self) -> float:
        if self.settings.heartbeat is not None:
            return self.settings.heartbeat
        return HEARTBEAT * self.sends_loading_state

    @cached_property
    def shortest_stream_idle(self) -> float:
        owners: list[ModelSettings | Peer] = [model.settings for model in self.models.values()]
        owners += self.settings.peers.values()
        return min((owner.timeouts.stream_idle or math.inf for owner in owners), default=math.inf)

    @cached_property
    def sends_loading_state(self) -> bool:
        return any(model.send_loading_state for model in self.models.values())
