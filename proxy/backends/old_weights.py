"""The weights that versions before 0.3.0 saw in a command. Stored marks rest on this."""

from collections.abc import Sequence
from pathlib import PurePath

from proxy.backends.commands.words import option


def weights_before_0_3(argv: Sequence[str]) -> list[str]:
    """Name the weights and then the projector, or nothing if those versions saw no weights."""
    if any(PurePath(word).name in ("docker", "podman", "nerdctl", "ssh") for word in argv[:3]):
        return []
    weights = option(argv, "--model")
    short = option(argv, "-m") or ""
    if not weights and short.lower().endswith(".gguf"):
        weights = short
    if not weights and "serve" in argv[:-1]:
        weights = argv[argv.index("serve") + 1]
    if not weights or weights.startswith("-"):
        return []
    projector = option(argv, "--mmproj")
    return [weights, projector] if projector else [weights]
