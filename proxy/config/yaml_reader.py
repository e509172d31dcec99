"""Reading YAML into a tree, with limits on its size and depth.

The tree is built from the parser's events rather than by a stock loader, which would turn the id
`3.10` into 3.1, let a repeated key pass, forget the lines, and recurse without limit.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from proxy.config.encoding import encoding_of
from proxy.config.problems import Report, fatal
from proxy.config.tree import Items, Place, Table, Unquoted

MAX_FILE_BYTES = 4 * 2**20
MAX_DEPTH = 64
MAX_VALUES = 300_000
MAX_CHARACTERS = 16 * 2**20

_TOO_DEEP = f"is nested more than {MAX_DEPTH} deep"
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_PASTED_SPACE = re.compile(r"^ *(?:-|[^\s#:]+:)?\xa0", re.MULTILINE)
_NULLS = frozenset(["", "~", "null", "Null", "NULL"])
# YAML forbids braces in `[${env.KEY}]`, so private-use characters stand in while it parses.
_MACRO = re.compile(r"\$\{([\w.-]+)\}")
_HIDDEN_MACRO = "$\U0010fffc\\1\U0010fffd"
_REVEAL = str.maketrans("\U0010fffc\U0010fffd", "{}")


def read_text(path: Path) -> str:
    """Read a config file of bounded size, in whichever encoding it has. Raises `ConfigError`."""
    place = Place(str(path))
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise fatal(place, f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise fatal(place, "is larger than 4 MB, the limit for a config file")
    try:
        return data.decode(encoding_of(data[:4]))
    except UnicodeDecodeError as error:
        place = Place(str(path), error.object.count(b"\n", 0, error.start) + 1)
        byte = error.object[error.start]
        raise fatal(place, f"byte 0x{byte:02x} is not valid here; save the file as UTF-8") from None


def parse(text: str, file: str, report: Report) -> Table:
    """Parse one file's YAML into a tree.

    It raises `ConfigError` if the text cannot be read at all, and reports lesser problems.
    """
    # Some Windows programs end a file with Ctrl-Z.
    text = re.sub(r"\r+\n?", "\n", text).rstrip("\x1a")
    events = yaml.parse(_MACRO.sub(_HIDDEN_MACRO, text), _LOADER)
    try:
        builder = _TreeBuilder(events, file, report)
        documents = [node for node in builder.documents() if node.value is not None]
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, file) from None
    except yaml.YAMLError:
        bad = yaml.reader.Reader.NON_PRINTABLE.search(text)
        place = Place(file)
        if bad:
            place = Place(file, text.count("\n", 0, bad.start()) + 1)
        raise fatal(place, "holds a control character, which YAML does not allow") from None
    if not documents:
        return Table()
    root = documents[0].value
    if not isinstance(root, Table):
        raise fatal(documents[0].place, 'expected settings such as "models:" at the top level')
    for extra in documents[1:]:
        report.add(extra.place, 'all that follows a second "---" is ignored', is_error=False)
    return root


def _syntax_error(error: yaml.MarkedYAMLError, text: str, file: str) -> Exception:
    """Turn the parser's error into a `ConfigError`, which names the cause if it is a common one."""
    lines = text.split("\n")
    index = 0
    if error.problem_mark:
        index = min(error.problem_mark.line, len(lines) - 1)
    message = f"invalid YAML: {error.problem}"
    if re.match(r" *\t", lines[index]):
        message = "a tab indents this line; YAML needs spaces"
    elif lines[index].startswith("```"):
        message = "this is a Markdown fence, not YAML; remove the line"
    elif pasted := _PASTED_SPACE.search("\n".join(lines[: index + 1])):
        index = text.count("\n", 0, pasted.end())
        message = "a no-break space stands where YAML needs a plain one; type it anew"
    elif "nesting depth" in str(error.problem):  # libyaml looks ahead, and may get there first.
        message = _TOO_DEEP
    elif error.context and error.context_mark:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    return fatal(Place(file, index + 1), message)


class _Node(NamedTuple):
    """A value of the tree, with measures of it that count each alias as if it were expanded."""

    value: Any
    place: Place
    size: int = 1
    """The number of values in it, itself included."""
    characters: int = 0
    height: int = 0
    """It has so many levels of nesting."""


class _TreeBuilder:
    """Builds trees from one file's parser events, and stops at the limits on size and depth."""

    def __init__(self, events: Iterator[Any], file: str, report: Report) -> None:
        self._events = events
        self._file = file
        self._report = report
        self._anchors: dict[str, _Node] = {}
        self._total_values = 0
        self._total_characters = 0

    def documents(self) -> Iterator[_Node]:
        """Yield the root of each YAML document in the file."""
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                yield self._read_node(event, 0)

    def _read_node(self, event: Any, depth: int) -> _Node:
        """Build the alias, scalar or collection that begins with `event`."""
        place = Place(self._file, event.start_mark.line + 1)
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise fatal(place, f"*{event.anchor} names no anchor that ends before it")
            node = self._anchors[event.anchor]._replace(place=place)
            self._count_against_limits(node, depth)
            return node
        if isinstance(event, yaml.ScalarEvent):
            node = _Node(_scalar(event), place, characters=len(event.value))
            self._count_against_limits(node, depth)
        else:
            node = self._read_collection(event, place, depth)
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _read_collection(self, start: Any, place: Place, depth: int) -> _Node:
        """Build the mapping or list that `start` opens, from the events up to its end."""
        self._count_against_limits(_Node(None, place), depth)  # Its children count themselves.
        children = []
        for event in self._events:
            if isinstance(event, yaml.CollectionEndEvent):
                break
            children.append(self._read_node(event, depth + 1))
        is_table = isinstance(start, yaml.MappingStartEvent)
        value = self._table(children) if is_table else _items(children)
        size = 1 + sum(child.size for child in children)
        characters = sum(child.characters for child in children)
        height = 1 + max((child.height for child in children), default=0)
        return _Node(value, place, size, characters, height)

    def _count_against_limits(self, node: _Node, depth: int) -> None:
        """Add a node to the file's totals, and raise `ConfigError` if it is too big or too deep."""
        self._total_values += node.size
        self._total_characters += node.characters
        if depth + node.height > MAX_DEPTH:
            raise fatal(node.place, _TOO_DEEP)
        if self._total_values > MAX_VALUES or self._total_characters > MAX_CHARACTERS:
            limits = f"{MAX_VALUES:,} values or 16 MB of text"
            raise fatal(node.place, f"holds more than {limits} once aliases are expanded")

    def _table(self, children: list[_Node]) -> Table:
        """Pair alternating keys and values into a table, and fill its gaps from any `<<` key."""
        table = Table()
        inherited = []
        for key, node in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key.value, str):
                self._report.add(key.place, "a key must be a name; put it in quotes")
            elif key.value == "<<" and isinstance(key.value, Unquoted):
                inherited += self._tables_to_merge(node)
            elif key.value in table:
                first = table.places[key.value].line
                self._report.add(key.place, f'"{key.value}" is repeated (first on line {first})')
            else:
                table.put(str(key.value), node.value, key.place)
        for parent in inherited:
            for name, value in parent.items():
                if name not in table:
                    table.put(name, value, parent.places[name])
        return table

    def _tables_to_merge(self, node: _Node) -> list[Table]:
        """Give the mappings in the value of a `<<` key, or report that it holds something else."""
        parents = node.value if isinstance(node.value, Items) else [node.value]
        if all(isinstance(parent, Table) for parent in parents):
            return parents
        self._report.add(node.place, '"<<" merges a mapping, or a list of mappings')
        return []


def _items(children: list[_Node]) -> Items:
    items = Items()
    for child in children:
        items.put(child.value, child.place)
    return items


def _scalar(event: yaml.ScalarEvent) -> str | None:
    """Give a scalar's text with its macros' braces restored, or None if it is a YAML null."""
    text: str = event.value
    if not text.isascii():
        text = text.translate(_REVEAL)
    if event.style or event.tag == "tag:yaml.org,2002:str":
        return text
    if text in _NULLS:
        return None
    return Unquoted(text)
