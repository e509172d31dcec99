"""Finding a request's route. One dictionary look-up is cheaper than aiohttp's own router."""

import re
from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from proxy.server.http.context import Context, Handler

ANY = "*"


class Access(Enum):
    """Who may call a route."""

    PUBLIC = auto()
    INFERENCE = auto()
    """Any key may call it, and by default so may any site."""
    KEY = auto()
    """Any key may call it, but other sites only as for `ADMIN`."""
    ADMIN = auto()


AccessRule = Access | Callable[[Context], Access]


class Route(NamedTuple):
    method: str
    path: str
    """An `{id}` is one segment. Any other `{name}` may hold slashes."""
    handler: Handler
    access: AccessRule


Methods = dict[str, Route]
"""These are the routes at one path, by their HTTP method."""


class RouteTable:
    """Finds the routes at a path: in a dictionary, or by pattern if the path has placeholders."""

    def __init__(self, routes: Iterable[Route]) -> None:
        by_path: dict[str, Methods] = {}
        for route in routes:
            by_path.setdefault(route.path, {})[route.method] = route
        self.exact = {path: methods for path, methods in by_path.items() if "{" not in path}
        self._patterns = [(_pattern(path), by_path[path]) for path in by_path if "{" in path]

    def find(self, path: str) -> tuple[Methods, Mapping[str, str]]:
        """Return the routes at a path, and the values of its placeholders."""
        if methods := self.exact.get(path):
            return methods, {}
        for pattern, methods in self._patterns:
            if found := pattern.fullmatch(path):
                return methods, found.groupdict()
        return {}, {}


def _pattern(path: str) -> re.Pattern[str]:
    """Compile a route's path, with a named group for each placeholder."""
    with_id = path.replace("{id}", "(?P<id>[^/]+)")
    return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>.*)", with_id))
