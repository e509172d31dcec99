"""What swapyard and its Ray driver tell each other, as lines of JSON."""

from typing import Any

import msgspec

from proxy.engines.launchers.base import Launch, StopOrder

LONGEST_LINE = 32 * 2**20


class Message(msgspec.Struct, tag=True):
    def encoded(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


class Start(Message):
    engine: int
    name: str
    launch: Launch
    options: dict[str, Any]
    """For Ray's `options()`."""


class Stop(Message):
    engine: int
    order: StopOrder


class Question(Message):
    """One of a `Process`'s methods, which the engine's node answers."""

    engine: int
    method: str
    arguments: list[Any]


class Reply(Message):
    engine: int
    method: str
    value: Any


class Node(msgspec.Struct):
    total: dict[str, float]
    free: dict[str, float]
    id: str


class Nodes(Message):
    nodes: dict[str, Node]


class Started(Message):
    engine: int
    node: str
    macros: dict[str, str]


class Output(Message):
    engine: int
    data: bytes


class Ended(Message):
    """Before `Started`, why it could not start."""

    engine: int
    how: str


class Stopped(Message):
    engine: int


Order = Start | Stop | Question
Report = Nodes | Started | Output | Ended | Stopped | Reply


def node_name(address: str, node_id: str) -> str:
    """One machine may run several nodes."""
    return f"{address}#{node_id[:4]}"
