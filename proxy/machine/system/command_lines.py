"""Splitting and joining command lines, by POSIX's rules or Windows's. Any system can use both."""

import re
import shlex
from collections.abc import Iterator, Mapping, Sequence

# `shlex.split` would keep the backslash of "\$" in double quotes, which POSIX drops.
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
    """Split a command line into words. Raises `ValueError` for a quote that is never closed."""
    pieces = _windows_pieces(text) if dialect == "windows" else _posix_pieces(text)
    words: list[list[str]] = [[]]
    for piece in pieces:
        if piece is None:
            words.append([])
        else:
            words[-1].append(piece)
    return ["".join(word) for word in words if word]


def join(words: Sequence[str], dialect: str) -> str:
    """Quote words as one command line, in which no `${` is left to be taken for a macro."""
    if dialect != "windows":
        return shlex.join(words).replace("${", "$''{")
    quoted_words = []
    for word in words:
        # Each part is quoted by itself, which puts a quote between the $ and the {.
        parts = re.split(r"(?<=\$)\{", word)
        quoted_words.append("{".join(_quoted_on_windows(part) for part in parts))
    return " ".join(quoted_words)


def as_script(variables: Mapping[str, str], argv: Sequence[str], dialect: str) -> str:
    """Write the lines that set variables and run a command, for sh or for PowerShell."""
    if dialect != "windows":
        lines = [f"export {name}={shlex.quote(value)}" for name, value in variables.items()]
        return "\n".join([*lines, shlex.join(argv)])
    lines = [f"$env:{name} = {_for_powershell(value)}" for name, value in variables.items()]
    return "\n".join([*lines, " ".join(["&", *map(_for_powershell, argv)])])


def _for_powershell(word: str) -> str:
    """Quote a word. PowerShell takes typographic quotes for plain ones."""
    return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"


def for_a_batch_file(argv: Sequence[str]) -> str:
    """Write the cmd.exe line that runs a batch file with exactly these arguments.

    Otherwise cmd.exe would take an & or a % in a word, such as a file's name, for its own.
    """
    if any("\n" in word or "\r" in word for word in argv):
        raise ValueError("a batch file cannot be given a line break")
    words = (_quoted_on_windows(word, escaped_quote='""').replace("%", _NOTHING) for word in argv)
    return f'cmd.exe /e:on /v:off /d /s /c "{" ".join(words)}"'


def _quoted_on_windows(word: str, escaped_quote: str = '\\"') -> str:
    """Put a word in quotes if it needs them, and double any backslashes that precede a quote."""
    if _PLAIN_ON_WINDOWS.fullmatch(word):
        return word
    doubled = re.sub(r'(?<!\\)(\\++)(?="|\Z)', r"\1\1", word)
    return '"' + doubled.replace('"', escaped_quote) + '"'


def _posix_pieces(text: str) -> Iterator[str | None]:
    """Yield the pieces of a POSIX line's words without their quoting, and None between words."""
    for piece in _POSIX_PIECE.finditer(text):
        kind = str(piece.lastgroup)
        if kind == "unclosed":
            raise ValueError(f"a {piece[0]} is never closed")
        if kind == "gap":
            yield None
        elif kind == "double":
            yield _ESCAPE_IN_QUOTES.sub(r"\1", piece[kind])
        else:
            yield piece[kind]


def _windows_pieces(text: str) -> Iterator[str | None]:
    """Yield the pieces of a Windows line's words without their quoting, and None between words.

    A backslash is special only before a quote. Inside quotes, two quotes stand for one.
    """
    is_quoted = False
    closed_at = -1
    for piece in _WINDOWS_PIECE.finditer(text):
        slashes = piece["slashes"]
        if slashes is None:  # This piece has no quote.
            yield None if piece["gap"] and not is_quoted else piece[0]
            continue
        # Before a quote, each pair of backslashes stands for one, and an odd one escapes the quote.
        yield "\\" * (len(slashes) // 2)
        if len(slashes) % 2:
            yield '"'
        elif is_quoted:
            is_quoted = False
            closed_at = piece.end()
        else:
            is_quoted = True
            if piece.start() == closed_at and not slashes:  # It is the second of two quotes.
                yield '"'
    if is_quoted:
        raise ValueError('a " is never closed; to end a quoted path with \\, write \\\\"')
