"""Merging several config files into one."""

from proxy.config.problems import Report
from proxy.config.tree import Items, Table

_DEFINED_ONCE = frozenset(
    [
        ("models",),
        ("groups",),
        ("routing", "router", "settings", "groups"),
        ("profiles",),
        ("selectors",),
        ("peers",),
    ]
)
"""An entry of one of these sections may be defined in only one file."""


def merged(earlier: Table, later: Table, report: Report, path: tuple[str, ...] = ()) -> Table:
    """Combine two trees: mappings merge, lists join, and of two other values the later wins."""
    result = Table()
    for key, value in earlier.items():
        result.put(key, value, earlier.places[key])
    for key, value in later.items():
        place = later.places[key]
        old = result.get(key)
        if old is None:
            result.put(key, value, place)
            continue
        name = ".".join((*path, key))
        old_place = result.places[key]
        if path in _DEFINED_ONCE:
            report.add(place, f"{name}: is already defined at {old_place}")
        elif isinstance(old, Table) and isinstance(value, Table):
            result[key] = merged(old, value, report, (*path, key))
        elif isinstance(old, Items) and isinstance(value, Items):
            result[key] = _concatenated(old, value)
        elif value is not None and value != old:
            report.add(place, f"{name}: overrides {old_place}", is_error=False)
            result.put(key, value, place)
    return result


def _concatenated(earlier: Items, later: Items) -> Items:
    items = Items()
    items.extend(earlier + later)
    items.places = earlier.places + later.places
    return items
