"""Finding a request's route. One dictionary look-up is cheaper than aiohttp's own router."""

import re
from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from proxy.server.http.context import Context, Handler

ANY = "*"


class Access(Enum):
    PUBLIC = auto()
    INFERENCE = auto()
    """Any key, and by default any site."""
    KEY = auto()
    """Any key, and other sites only as for `ADMIN`."""
    ADMIN = auto()


AccessRule = Access | Callable[[Context], Access]


class Route(NamedTuple):
    method: str
    path: str
    """An `{id}` is one segment. Any other `{name}` may hold slashes."""
    handler: Handler
    access: AccessRule


Methods = dict[str, Route]


class RouteTable:
    def __init__(self, routes: Iterable[Route]) -> None:
        by_path: dict[str, Methods] = {}
        for route in routes:
            by_path.setdefault(route.path, {})[route.method] = route
        self.exact = {path: methods for path, methods in by_path.items() if "{" not in path}
        self._patterns = [(_pattern(path), by_path[path]) for path in by_path if "{" in path]

    def find(self, path: str) -> tuple[Methods, Mapping[str, str]]:
        """The routes at a path, and what its placeholders stand for."""
        if methods := self.exact.get(path):
            return methods, {}
        for pattern, methods in self._patterns:
            if found := pattern.fullmatch(path):
                return methods, found.groupdict()
        return {}, {}


def _pattern(path: str) -> re.Pattern[str]:
    return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>.*)", path.replace("{id}", "(?P<id>[^/]+)")))
