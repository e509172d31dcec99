"""The makers of GPUs, as metrics and plans name them, and what a GPU's name tells."""

import re

AMD = "amd"
APPLE = "apple"
INTEL = "intel"
NVIDIA = "nvidia"

_BUILT_INTO_A_CPU = re.compile(
    r"^Apple|Intel.*\b(U?HD|Iris)\b|(Intel\(R\)|Arc\(TM\)|Radeon(\(TM\))?|Vega \d+) Graphics"
    r"|Arc\(TM\) 1\d0[VT]|Radeon(\(TM\))? (\d{3}M|\d{4}S)\b|Intel.*Graphics Controller"
    r"|GB10|Orin|Thor|Tegra|Mali|Adreno|llvmpipe"
)
_A_CARD_OF_INTELS = re.compile(r"\((BMG|DG[12])|\[0x(e2|56)")
"""A driver that has no name for one of Intel's cards gives its chip, or its PCI id."""


def is_built_into_a_cpu(name: str) -> bool:
    """Guess from its name alone whether a GPU is integrated, and so shares RAM."""
    return bool(_BUILT_INTO_A_CPU.search(name)) and not _A_CARD_OF_INTELS.search(name)
