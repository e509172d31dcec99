"""The matrix's language: `a & (b | c) & +other_set`."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

MAX_DEPTH = 64
_ORPHANS = "auto:orphans"
_TOKEN = re.compile(r"[&|()]|\+\s*[^\s&|()]*|[^\s&|()]+")


class ExpressionError(ValueError):
    """A mistake in the expression of the set `set_name`."""

    def __init__(self, set_name: str, message: str) -> None:
        super().__init__(message)
        self.set_name = set_name


@dataclass(frozen=True, eq=False)
class Expression:
    """One model or none (no parts), all of its parts together, or any one of them."""

    models: frozenset[str]
    parts: tuple["Expression", ...] = ()
    together: bool = False
    repeated: frozenset[str] = frozenset()
    """Models that stand on both sides of some `&` in it."""
    depth: int = 0


def parse_sets(
    sets: Mapping[str, str], model_of: Callable[[str], str], models: Iterable[str] = ()
) -> dict[str, Expression]:
    """Parse every set. `model_of` maps a name to a model id, or raises `LookupError`.

    `+auto:orphans` is any one of the `models` that no set names, unless a set has that name.
    """
    parsed: dict[str, Expression] = {}
    if _ORPHANS not in sets:
        parsed[_ORPHANS] = _orphans(sets, model_of, models)
    open_sets: list[str] = []

    def parse_set(name: str, depth: int) -> Expression:
        """Parse one set, or reuse its result if another set has included it already."""
        if name in open_sets:
            raise LookupError(f"sets include each other: {' -> '.join([*open_sets, name])}")
        if name not in parsed:
            if name not in sets:
                raise LookupError(f'there is no set "{name}"')
            open_sets.append(name)
            parsed[name] = _Parser(name, sets[name], model_of, parse_set).parse(depth)
            open_sets.pop()
        return parsed[name]

    return {name: parse_set(name, 0) for name in sets}


def _orphans(
    sets: Mapping[str, str], model_of: Callable[[str], str], models: Iterable[str]
) -> Expression:
    """Make the choice among the models that no set names. With none, it adds nothing to a set."""
    orphans = set(models)
    tokens = {token for text in sets.values() for token in _TOKEN.findall(text)}
    for token in tokens:
        if token[0] not in "&|()+":
            with suppress(LookupError):  # The parser reports it, with the name of its set.
                orphans.discard(model_of(token))
    parts = tuple(Expression(frozenset([model])) for model in sorted(orphans))
    return Expression(frozenset(orphans), parts, depth=1)


class _Parser:
    """Parses one set's text by recursive descent. `&` binds tighter than `|`."""

    def __init__(
        self,
        name: str,
        text: str,
        model_of: Callable[[str], str],
        set_of: Callable[[str, int], Expression],
    ) -> None:
        self._name = name
        self._tokens = deque[str](_TOKEN.findall(text))
        self._model_of = model_of
        self._set_of = set_of

    def parse(self, depth: int) -> Expression:
        """Parse the whole text, which is itself nested `depth` deep in other sets."""
        expression = self._alternatives(depth)
        if self._tokens:
            raise self._unexpected('"&", "|" or the end')
        return expression

    def _alternatives(self, depth: int) -> Expression:
        """Parse `a | b | ...`."""
        self._check_depth(depth)
        parts = [self._combination(depth)]
        while self._take("|"):
            parts.append(self._combination(depth))
        return self._join(parts, together=False)

    def _combination(self, depth: int) -> Expression:
        """Parse `a & b & ...`."""
        parts = [self._operand(depth)]
        while self._take("&"):
            parts.append(self._operand(depth))
        return self._join(parts, together=True)

    def _operand(self, depth: int) -> Expression:
        """Parse a model's name, `+set`, or an expression in brackets."""
        if self._take("("):
            inner = self._alternatives(depth + 1)
            if not self._take(")"):
                raise self._unexpected('")"')
            return inner
        if not self._tokens or self._tokens[0] in ("&", "|", ")"):
            raise self._unexpected("a model")
        token = self._tokens.popleft()
        try:
            if token.startswith("+"):
                return self._set_of(token[1:].strip(), depth + 1)
            return Expression(frozenset([self._model_of(token)]))
        except LookupError as error:
            raise ExpressionError(self._name, str(error)) from None

    def _join(self, parts: list[Expression], *, together: bool) -> Expression:
        """Make one expression of the parts: all of them `together`, or else any one of them."""
        if len(parts) == 1:
            return parts[0]
        models: set[str] = set()
        repeated: set[str] = set()
        for part in parts:
            repeated |= part.repeated
            if together:
                repeated |= models & part.models
            models |= part.models
        depth = 1 + max(part.depth for part in parts)
        self._check_depth(depth)
        return Expression(frozenset(models), tuple(parts), together, frozenset(repeated), depth)

    def _take(self, token: str) -> bool:
        """Consume the next token if it is this one, and tell whether it was."""
        if self._tokens and self._tokens[0] == token:
            self._tokens.popleft()
            return True
        return False

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise ExpressionError(self._name, f"nested more than {MAX_DEPTH} deep")

    def _unexpected(self, wanted: str) -> ExpressionError:
        found = f'"{self._tokens[0]}"' if self._tokens else "the end"
        return ExpressionError(self._name, f"expected {wanted}, found {found}")
