"""A request for a model, apart from the connection that it came on, and where it goes."""

from enum import Enum, auto

import msgspec

from proxy.config.model_schema import Filters
from proxy.config.schema import ApiKey
from proxy.relay.messages import Outbound


class Target(msgspec.Struct, frozen=True):
    name: str
    """The name once pins and selectors have spoken. It may be an alias."""
    model: str
    """A model's id, or `peer/model`."""
    engine_name: str
    """What the engine is told."""
    filters: Filters | None
    peer: str | None = None


class NamedIn(Enum):
    JSON = auto()
    FORM = auto()
    QUERY = auto()
    PATH = auto()
    """Under /upstream, where nothing is filtered."""


class Call(msgspec.Struct):
    route: str
    """One of our own route names, so it is safe as a label."""
    name: str
    """The model, as the client called it."""
    named_in: NamedIn
    request: Outbound
    arrival: float
    client: str = ""
    key: ApiKey | None = None
    stream: bool = False
    passive: bool = False
    """It neither loads a model, nor holds it, nor keeps it alive."""
    explicit: bool = False
    """An operator asked for this load."""
    background: bool = False
    """Nobody is waiting for it, so it yields to every live request."""
    target: Target | None = None
    """Set where the name has been resolved already."""
    is_piece: bool = False
    """Part of a request that has been admitted already."""
    boundary: bytes = b""
    """Of a multipart body."""
    overrides_name: bool = False
    """The request itself may name another model than `name`."""

    @property
    def is_activity(self) -> bool:
        """Scrapes and a job's thousands of lines would push all else out of the list."""
        return not (self.passive or self.background)
