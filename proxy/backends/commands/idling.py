"""Commands such as `sleep infinity`, which stand in for a server that runs by itself."""

import re

from proxy.backends.commands.words import split
from proxy.backends.commands.wrappers import past_wrappers, script_index

_SLEEP = r"sleep\s+(?:inf|infinity|[\d.]+(?:e\d+)?[smhd]?)"
_TAIL_OF_NOTHING = r"tail\s+(?:-\S+\s+)*/dev/null(?:\s+-\S+)*"
_WAIT = rf"(?:exec\s+)?(?:\S*/)?(?:{_SLEEP}|{_TAIL_OF_NOTHING})"
_IDLES = re.compile(rf"{_WAIT}|while\s+(?:true|:)\s*[;\n]\s*do\s+{_WAIT}\s*[;\n]\s*done")
_ENDS_BY_IDLING = re.compile(rf"""(?<![^\s'";&])(?:{_IDLES.pattern})[\s;'"]*$""")


def only_idles(command: str) -> bool:
    """Whether a command does nothing but wait."""
    if "sleep" not in command and "tail" not in command:
        return False
    try:
        argv = split(command)
    except ValueError:
        return False
    index = script_index(argv)
    text = " ".join(argv[past_wrappers(argv) :]) if index is None else argv[index]
    return bool(_IDLES.fullmatch(text.strip().removesuffix(";")))


def ends_by_idling(command: str) -> bool:
    """Whether the last thing that a command does is to wait."""
    return bool(_ENDS_BY_IDLING.search(command[-200:]))
