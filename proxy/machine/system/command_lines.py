"""Words as a line of text and back, by POSIX's rules or by Windows's. Any system can use both."""

import re
import shlex
from collections.abc import Iterator, Sequence

# `shlex` does not split: it keeps the backslash of "\$" in double quotes, which POSIX drops.
_POSIX_PIECE = re.compile(
    r"""(?P<gap>\s+) | (?P<plain>[^\s'"\\]+) | '(?P<single>[^']*)'
    | "(?P<double>(?:[^"\\]++|\\.)*+)" | \\(?P<escaped>.|$) | (?P<unclosed>['"])""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE_IN_QUOTES = re.compile(r"""\\([$`"\\])""")
_WINDOWS_PIECE = re.compile(r'(?P<gap>[ \t\r\n]+)|(?P<slashes>\\*+)"|\\++|[^ \t\r\n"\\]++')
_PLAIN_ON_WINDOWS = re.compile(r"[\w@+:./\\-]*[\w@+:./-]")
_NOTHING = "%%cd:~,%"
"""cmd.exe makes a % of this, with which no variable's name can begin."""


def split(text: str, dialect: str) -> list[str]:
    """Raises `ValueError` for a quote that is never closed."""
    words: list[list[str]] = [[]]
    for piece in _windows_pieces(text) if dialect == "windows" else _posix_pieces(text):
        if piece is None:
            words.append([])
        else:
            words[-1].append(piece)
    return ["".join(word) for word in words if word]


def join(words: Sequence[str], dialect: str) -> str:
    """No `${` is left in it to be taken for a macro."""
    if dialect != "windows":
        return shlex.join(words).replace("${", "$''{")
    return " ".join("{".join(map(_quoted_on_windows, re.split(r"(?<=\$)\{", w))) for w in words)


def for_a_batch_file(argv: Sequence[str]) -> str:
    """cmd.exe would take an & or a % in a word, such as a file's name, for its own."""
    if any("\n" in word or "\r" in word for word in argv):
        raise ValueError("a batch file cannot be given a line break")
    words = (_quoted_on_windows(word, quote='""').replace("%", _NOTHING) for word in argv)
    return f'cmd.exe /e:on /v:off /d /s /c "{" ".join(words)}"'


def _quoted_on_windows(word: str, quote: str = '\\"') -> str:
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    doubled = re.sub(r'(?<!\\)(\\++)(?="|\Z)', r"\1\1", word)
    return '"' + doubled.replace('"', quote) + '"'


def _posix_pieces(text: str) -> Iterator[str | None]:
    """None between words."""
    for piece in _POSIX_PIECE.finditer(text):
        kind = str(piece.lastgroup)
        if kind == "unclosed":
            raise ValueError(f"a {piece[0]} is never closed")
        if kind == "double":
            yield _ESCAPE_IN_QUOTES.sub(r"\1", piece[kind])
        else:
            yield None if kind == "gap" else piece[kind]


def _windows_pieces(text: str) -> Iterator[str | None]:
    """A backslash is special only before a quote. Inside quotes, two quotes stand for one."""
    is_quoted, closed_at = False, -1
    for piece in _WINDOWS_PIECE.finditer(text):
        if (slashes := piece["slashes"]) is None:
            yield None if piece["gap"] and not is_quoted else piece[0]
            continue
        is_doubled = piece.start() == closed_at and not slashes
        yield slashes[: len(slashes) // 2] + '"' * (len(slashes) % 2 or is_doubled)
        if len(slashes) % 2 == 0:
            is_quoted, closed_at = not is_quoted, piece.end() if is_quoted else -1
    if is_quoted:
        raise ValueError('a " is never closed; to end a quoted path with \\, write \\\\"')
