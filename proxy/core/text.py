"""Text from files, engines and clients, made safe to show."""

import re

# These move a terminal's cursor, begin its commands, or turn the direction of writing around.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out each control character, as in \\x1b. Line ends and tabs stay."""
    return _CONTROLS.sub(lambda control: ascii(control[0])[1:-1], text.replace("\r\n", "\n"))
