"""Where other programs keep their models."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from proxy.config import ConfigError
from proxy.config.yaml_reader import read_text

HUGGING_FACE = "huggingface"
LM_STUDIO = "lmstudio"
OLLAMA = "ollama"
FOLDER = "folder"
_OLLAMA_SERVICE_FOLDER = Path("/usr/share/ollama/.ollama/models")


class Store(NamedTuple):
    """A folder to search for models."""

    kind: str
    """This names the program that keeps it, or is `FOLDER` for one that the config names."""
    folder: Path


def stores_of(kind: str) -> list[Store]:
    """List the folders in which a program keeps its models, whether they exist or not."""
    finders = {
        HUGGING_FACE: _hugging_face_folders,
        LM_STUDIO: _lm_studio_folders,
        OLLAMA: _ollama_folders,
    }
    folders = finders[kind]()
    return [Store(kind, folder) for folder in dict.fromkeys(folders)]


def hub_home() -> Path:
    """Find the folder in which Hugging Face's tools keep their token, and usually their cache."""
    cache = path_from_environment("XDG_CACHE_HOME") or _user_home() / ".cache"
    return path_from_environment("HF_HOME") or cache / "huggingface"


def hub_cache() -> Path:
    """Find the folder in which Hugging Face's tools keep the models that they fetch."""
    return path_from_environment("HF_HUB_CACHE", "HUGGINGFACE_HUB_CACHE") or hub_home() / "hub"


def path_from_environment(*variables: str) -> Path | None:
    """Give the path in the first of these variables that has one, with ~ and $NAME expanded."""
    for variable in variables:
        if value := os.environ.get(variable):
            return Path(os.path.expandvars(os.path.expanduser(value))).absolute()
    return None


def _user_home() -> Path:
    return Path(os.path.expanduser("~"))


def _hugging_face_folders() -> list[Path]:
    """List the hub's cache, and llama.cpp's if it has its own, which is laid out the same."""
    folders = [hub_cache()]
    if llama_cache := path_from_environment("LLAMA_CACHE"):
        folders.append(llama_cache)
    return folders


def _lm_studio_folders() -> list[Path]:
    """List the folder that LM Studio's settings name for downloads, or else its usual one."""
    home = _lm_studio_home()
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        chosen = json.loads(_read_text_if_any(home / "settings.json"))["downloadsFolder"]
        if chosen and b"\0" not in os.fsencode(chosen):
            return [Path(os.path.expanduser(chosen))]
    return [home / "models"]


def _lm_studio_home() -> Path:
    """Find LM Studio's own folder by the file that points to it, or else in its usual places."""
    if pointer := _read_text_if_any(_user_home() / ".lmstudio-home-pointer"):
        return Path(pointer)
    homes = [_user_home() / ".lmstudio", _user_home() / ".cache" / "lm-studio"]
    for home in homes:
        if os.path.isdir(home):
            return home
    return homes[0]


def _ollama_folders() -> list[Path]:
    """List the folder that OLLAMA_MODELS names, or else the user's and the system service's."""
    if chosen := path_from_environment("OLLAMA_MODELS"):
        return [chosen]
    folders = [_user_home() / ".ollama" / "models"]
    if os.path.isdir(_OLLAMA_SERVICE_FOLDER):
        folders.append(_OLLAMA_SERVICE_FOLDER)
    return folders


def _read_text_if_any(file: Path) -> str:
    with suppress(OSError, ConfigError):
        return read_text(file).strip().replace("\0", "")
    return ""
