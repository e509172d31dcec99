"""Several config files as one."""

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


def merged(earlier: Table, later: Table, report: Report, path: tuple[str, ...] = ()) -> Table:
    """Mappings merge and lists join. Of two values for one setting, the later wins."""
    result = Table()
    for key, value in earlier.items():
        result.put(key, value, earlier.places[key])
    for key, value in later.items():
        place, old = later.places[key], result.get(key)
        if old is None:
            result.put(key, value, place)
            continue
        name, first = ".".join((*path, key)), result.places[key]
        if path in _DEFINED_ONCE:
            report.add(place, f"{name}: is already defined at {first}")
        elif isinstance(old, Table) and isinstance(value, Table):
            result[key] = merged(old, value, report, (*path, key))
        elif isinstance(old, Items) and isinstance(value, Items):
            result[key] = joined = Items()
            joined += old + value
            joined.places = old.places + value.places
        elif value is not None and value != old:
            report.add(place, f"{name}: overrides {first}", is_error=False)
            result.put(key, value, place)
    return result
