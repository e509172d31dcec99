"""Figures beside their targets."""

import math
import random
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NoReturn, TypeVar

import click

_T = TypeVar("_T")


class Results:
    def __init__(self) -> None:
        self.missed: set[str] = set()

    def section(self, title: str) -> None:
        click.secho(f"\n{title}", bold=True)

    def show(self, name: str, text: str) -> None:
        click.echo(f"  {name:<34} {text}")

    def at_most(self, name: str, value: float, limit: float, unit: str = "x") -> None:
        if limit == math.inf:
            return self.show(name, f"{value:.2f}{unit}")
        return self._judge(
            name, f"{value:.2f}{unit}", f"at most {limit:g}{unit}", met=value <= limit
        )

    def at_least(self, name: str, value: float, limit: float, unit: str = "x") -> None:
        self._judge(name, f"{value:.2f}{unit}", f"at least {limit:g}{unit}", met=value >= limit)

    def none(self, name: str, count: int) -> None:
        self._judge(name, str(count), "none", met=count == 0)

    def exit(self) -> NoReturn:
        raise SystemExit(int(bool(self.missed)))

    def _judge(self, name: str, value: str, target: str, *, met: bool) -> None:
        verdict = click.style("met", fg="green") if met else click.style("MISSED", fg="red")
        self.show(name, f"{value}  (target: {target}, {verdict})")
        if not met:
            self.missed.add(name)


def percentile(values: Sequence[float], share: float) -> float:
    return sorted(values)[min(len(values) - 1, int(share * len(values)))]


def shuffled(rivals: Mapping[str, _T]) -> list[tuple[str, _T]]:
    """For one round, so that none always inherits the same one's aftermath."""
    return random.sample([*rivals.items()], len(rivals))


def median_ratio(ours: Sequence[float], theirs: Sequence[float]) -> float:
    """Round by round, as a shared machine's speed changes within seconds."""
    return median(mine / other for mine, other in zip(ours, theirs, strict=True))
