"""A config with its defaults applied and its references checked: what the rest of swapyard sees."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from proxy.config.commands import fill, option
from proxy.config.model_schema import ModelSettings
from proxy.config.problems import Problem
from proxy.config.schema import Settings
from swappers import Group
from swappers.expressions import Expression

_SHORTEST_SECRET = 6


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
    start_timeout: float
    secrets: Mapping[str, str]
    """The environment variables that the config uses."""

    @property
    def process(self) -> tuple[object, ...]:
        """All that makes its process what it is. A change here needs a restart."""
        return self.argv, self.settings.env, self.settings.proxy

    @property
    def weights(self) -> str | None:
        """The model's file or folder as the command names it."""
        # Python's own -m is a module, so only a GGUF file counts after it.
        short = option(self.argv, "-m") or ""
        served = self.argv[self.argv.index("serve") + 1 :][:1] if "serve" in self.argv else ()
        return (
            option(self.argv, "--model")
            or (short if short.lower().endswith(".gguf") else None)
            or next((word for word in served if not word.startswith("-")), None)
        )

    def with_port(self, text: str) -> str:
        return fill(text, {"PORT": self.port} if self.port else {})

    def redact(self, text: str) -> str:
        """Hide values from the environment in text that an engine or the system wrote."""
        for name, value in self.secrets.items():
            if len(value) >= _SHORTEST_SECRET:
                text = text.replace(value, f"${{env.{name}}}")
        return text


@dataclass(frozen=True)
class Matrix:
    sets: Mapping[str, Expression]
    evict_costs: Mapping[str, float]


@dataclass(frozen=True)
class OwnSwapper:
    factory: Any
    settings: Mapping[str, Any]


SwapperPlan = list[Group] | Matrix | OwnSwapper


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
    warnings: tuple[Problem, ...]
