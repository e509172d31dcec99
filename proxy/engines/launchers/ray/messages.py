"""What swapyard and its Ray driver tell each other, as lines of JSON."""

from typing import Any

import msgspec

from proxy.engines.launchers.base import ExitStatus, Launch, StopOrder

LONGEST_LINE = 32 * 2**20


class Message(msgspec.Struct, tag=True):
    """One line between the two. Its `engine` is the number that the launcher gave a process."""

    def encoded(self) -> bytes:
        return msgspec.json.encode(self) + b"\n"


class Start(Message):
    engine: int
    name: str
    launch: Launch
    options: dict[str, Any]
    """These are the arguments of Ray's `options()`."""


class Stop(Message):
    engine: int
    order: StopOrder


class Question(Message):
    """A call of one of a `Process`'s methods, which the engine's node answers."""

    engine: int
    method: str
    arguments: list[Any]


class Reply(Message):
    engine: int
    method: str
    value: Any


class Node(msgspec.Struct):
    """One node of the cluster, with the amounts of its resources."""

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


class NotStarted(Message):
    """The engine could not be started. This comes in place of `Started`."""

    engine: int
    reason: str


class Ended(Message):
    """The engine's process has exited, or is lost."""

    engine: int
    status: ExitStatus


class Stopped(Message):
    """A `Stop` has been carried out."""

    engine: int


Order = Start | Stop | Question
Report = Nodes | Started | NotStarted | Output | Ended | Stopped | Reply


def node_name(address: str, node_id: str) -> str:
    """Name a node by its address and the start of its id, as one machine may run several."""
    return f"{address}#{node_id[:4]}"
