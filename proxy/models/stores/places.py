"""Where other programs keep their models."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from proxy.config import ConfigError
from proxy.config.yaml_reader import read_text

HUGGING_FACE, LM_STUDIO, OLLAMA, FOLDER = "huggingface", "lmstudio", "ollama", "folder"
_OF_OLLAMAS_SERVICE = Path("/usr/share/ollama/.ollama/models")


class Store(NamedTuple):
    kind: str
    folder: Path


def stores_of(kind: str) -> list[Store]:
    """Whether they exist or not."""
    find = {HUGGING_FACE: _hugging_face, LM_STUDIO: _lm_studio, OLLAMA: _ollama}[kind]
    return [Store(kind, folder) for folder in dict.fromkeys(find())]


def hub_home() -> Path:
    cache = from_environment("XDG_CACHE_HOME") or _home() / ".cache"
    return from_environment("HF_HOME") or cache / "huggingface"


def hub_cache() -> Path:
    return from_environment("HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE") or hub_home() / "hub"


def from_environment(*variables: str) -> Path | None:
    value = next(filter(None, map(os.environ.get, variables)), None)
    return Path(os.path.expandvars(os.path.expanduser(value))).absolute() if value else None


def _home() -> Path:
    return Path(os.path.expanduser("~"))


def _hugging_face() -> list[Path]:
    return [hub_cache(), from_environment("LLAMA_CACHE") or hub_cache()]


def _lm_studio() -> list[Path]:
    if pointer := _text_of(_home() / ".lmstudio-home-pointer"):
        home = Path(pointer)
    else:
        homes = [_home() / ".lmstudio", _home() / ".cache" / "lm-studio"]
        home = next(filter(os.path.isdir, homes), homes[0])
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        chosen = json.loads(_text_of(home / "settings.json"))["downloadsFolder"]
        if chosen and b"\0" not in os.fsencode(chosen):
            return [Path(os.path.expanduser(chosen))]
    return [home / "models"]


def _ollama() -> list[Path]:
    if chosen := from_environment("OLLAMA_MODELS"):
        return [chosen]
    return [_home() / ".ollama" / "models", *filter(os.path.isdir, [_OF_OLLAMAS_SERVICE])]


def _text_of(file: Path) -> str:
    with suppress(OSError, ConfigError):
        return read_text(file).strip().replace("\0", "")
    return ""
