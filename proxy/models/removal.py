"""Deleting a model from the Hugging Face cache, and from nowhere else. Every call blocks.

There a model's file is a link in a snapshot. It leads to a blob of its repository, which may in
turn be a link to a blob that the whole cache shares.
"""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import Timeout

from proxy.config import Config, ModelSpec
from proxy.machine.files import text_of
from proxy.models.files import files_at, named_paths
from proxy.models.fingerprint import fingerprinted_files
from proxy.models.gguf import PART
from proxy.models.hub.pull import lock_for
from proxy.models.stores.folders import UNFINISHED_PULL, Repository, hub_repository, unfinished_name
from proxy.models.stores.places import HUGGING_FACE, LM_STUDIO, OLLAMA, hub_cache

_MOST_LINKS = 16


class CannotRemove(Exception):
    """A model is not deleted, for the reason in the message."""


class Removal(NamedTuple):
    """The links and files that deleting one model takes away."""

    repository_folder: Path
    files: list[Path]
    """These are the files as the user knows them, and `paths` adds the blobs behind them."""
    paths: list[Path]
    """The model's own link comes first, so that a removal which is cut short leaves no model."""
    size: int

    def carry_out(self) -> None:
        """Delete the files, and the folders that are then empty. Raises `CannotRemove`."""
        for path in self.paths:
            try:
                path.unlink(missing_ok=True)
            except OSError as error:
                raise CannotRemove(f"{path} cannot be deleted: {error.strerror}") from None
        _tidy(self.repository_folder)


def why_it_is_not_ours(model: ModelSpec) -> str | None:
    """Say whose a model's files are, unless they lie in the cache that `pull` fills."""
    if not model.found:
        return "the config lists it, so its files are yours to delete"
    if model.found.store == OLLAMA:
        return 'it lies in the store of Ollama, whose own "ollama rm" deletes it'
    if model.found.store == LM_STUDIO:
        return "it lies in the store of LM Studio, which can delete it"
    weights = named_paths(model)[0]
    if model.found.store != HUGGING_FACE or not hub_repository(weights.parent):
        return f"it lies in a folder of your own, so {weights} is yours to delete"
    return None


def may_pass_on(name: str, model: str) -> bool:
    """Whether a name is a model's bare repository, which its next quantisation would inherit.

    A deletion by that name that is sent again would then take another model.
    """
    return "/" in name and model.startswith(f"{name}:")


def plan_removal(model: ModelSpec, config: Config) -> Removal:
    """Work out what deleting a model would take away. Raises `CannotRemove`."""
    if reason := why_it_is_not_ours(model):
        raise CannotRemove(reason)
    weights = named_paths(model)[0]
    repository = hub_repository(weights.parent)
    assert repository
    folder = repository.folder.parent.parent.resolve()
    in_use = _paths_in_use(config, repository, excluding=model)
    if user := in_use.get(_located(weights)):
        raise CannotRemove(f'the model "{user}" may use the same file')

    all_links = list(_files_below(folder / "snapshots"))
    own_files = [_located(file) for path in named_paths(model) for file in files_at(path)]
    if own_files[0] not in all_links:
        raise CannotRemove(f"a link leads to it from the cache, so {weights} is yours to delete")
    links = [file for file in own_files if file in all_links]
    links = [link for link in links if link not in in_use]
    copies = [copy for link in links for copy in _older_copies(link)]
    links += [copy for copy in copies if copy in all_links and copy not in in_use]

    other_links = [link for link in all_links if link not in links]
    other_links += [blob for blob in folder.parent.glob("*/blobs/*") if blob.parents[1] != folder]
    kept = {step for link in other_links for step in _steps_from(link)} | in_use.keys()
    paths = [step for link in links for step in _steps_from(link) if _is_cached(step, folder)]
    paths = [path for path in dict.fromkeys(paths) if path not in kept]
    paths += _blobs_behind_hard_links(folder, paths, kept)
    return Removal(folder, links, paths, _size_freed(paths))


def remove_unfinished(name: str) -> int:
    """Delete what the stopped pulls of that name have left, and give its size in bytes.

    Raises `CannotRemove`.
    """
    for folder in hub_cache().glob("models--*"):
        if name.casefold() == unfinished_name(folder).casefold():
            paths = sorted(folder.glob(f"blobs/*{UNFINISHED_PULL}"))
            if not paths:
                raise CannotRemove("no pull of it is unfinished")
            removal = Removal(folder, paths, paths, _size_freed(paths))
            with ExitStack() as locks:
                for path in paths:
                    lock = lock_for(folder, path.name.removesuffix(UNFINISHED_PULL))
                    try:
                        locks.enter_context(lock.acquire(timeout=0))
                    except Timeout:
                        raise CannotRemove("a pull of it is still running") from None
                removal.carry_out()
            return removal.size
    raise CannotRemove("it is not in the cache that swapyard pulls into")


def _paths_in_use(
    config: Config, repository: Repository, *, excluding: ModelSpec
) -> dict[Path, str]:
    """Give each link and file that another model needs, with that model's id."""
    return {
        step: other.id
        for other in config.models.values()
        if other.id != excluding.id
        for file in (*fingerprinted_files(other), *_files_named_as_on_the_hub(other, repository))
        for step in _steps_from(file)
    }


def _files_named_as_on_the_hub(model: ModelSpec, repository: Repository) -> Iterator[Path]:
    """Yield the files of a repository that a model's engine may take from the cache, as for -hf."""
    for backend in model.backends:
        for hub_name in backend.hub_names:
            name, _, tag = hub_name.removesuffix(":latest").partition(":")
            if name.casefold() == repository.name.casefold():
                for snapshot in repository.folder.parent.iterdir():
                    yield from _files_for_tag(snapshot, tag)


def _files_for_tag(snapshot: Path, tag: str) -> list[Path]:
    """List every file that llama.cpp might take for a tag or a file's name, and the projectors.

    With no tag it takes Q4_K_M. If there is none, its choice differs between builds.
    """
    files = {file.relative_to(snapshot).as_posix(): file for file in _files_below(snapshot)}
    stem = PART.sub("", tag).removesuffix(".gguf") or "Q4_K_M"
    names = [name for name in files if re.search(f"{re.escape(stem)}[.-]", name, re.IGNORECASE)]
    if not (tag or names):
        return list(files.values())
    return [file for name, file in files.items() if name in names or "mmproj" in name.lower()]


def _older_copies(link: Path) -> Iterator[Path]:
    """Yield the same path in other revisions, which would be served in this file's place.

    A revision that a branch or a tag names was fetched on purpose, and stays.
    """
    repository = hub_repository(link.parent)
    if not repository:
        return
    snapshots = repository.folder.parent
    named = {text_of(ref) for ref in _files_below(snapshots.parent / "refs")}
    for snapshot in snapshots.iterdir():
        if snapshot != repository.folder and snapshot.name not in named:
            yield snapshot / link.relative_to(repository.folder)


def _located(path: Path) -> Path:
    """Give the one true path of a file, or of a link itself and not of what it leads to."""
    return Path(os.path.realpath(path.parent), path.name)


def _steps_from(path: Path) -> list[Path]:
    """List a path, and each link and file that it leads to."""
    steps = [_located(path)]
    while os.path.islink(steps[-1]) and len(steps) < _MOST_LINKS:
        steps.append(_located(steps[-1].parent / steps[-1].readlink()))
    return steps


def _is_cached(path: Path, repository_folder: Path) -> bool:
    shared_blobs = repository_folder.parent / "blobs"
    return path.is_relative_to(repository_folder) or path.is_relative_to(shared_blobs)


def _blobs_behind_hard_links(folder: Path, paths: list[Path], kept: set[Path]) -> list[Path]:
    """Find the blobs of which `paths` are the last hard links, as Windows has in place of links."""
    unwanted = _identities(paths).keys() - _identities(kept).keys()
    blobs = [blob for blob in _files_below(folder / "blobs") if blob not in paths]
    return [blob for blob in blobs if _identities([blob]).keys() & unwanted]


def _size_freed(paths: list[Path]) -> int:
    return sum(_identities(paths).values())


def _identities(paths: Iterable[Path]) -> dict[tuple[int, int], int]:
    """Give the size of each regular file by its device and inode, which hard links share."""
    sizes = {}
    for path in paths:
        if os.path.isfile(path) and not os.path.islink(path):
            status = path.stat()
            sizes[status.st_dev, status.st_ino] = status.st_size
    return sizes


def _files_below(folder: Path) -> Iterator[Path]:
    """Yield the files and the links to files under a folder, without following a folder's link."""
    for parent, _, names in os.walk(folder):
        for name in names:
            yield Path(parent, name)


def _tidy(repository_folder: Path) -> None:
    """Remove what is left of emptied snapshots, which huggingface_hub would take for damage."""
    if any(repository_folder.glob("blobs/*.incomplete")):
        return  # A download may be running, and needs its empty snapshot and its ref.
    snapshots = repository_folder / "snapshots"
    _remove_empty_folders(snapshots)
    for ref in _files_below(repository_folder / "refs"):
        if not os.path.isdir(snapshots / text_of(ref)):
            with suppress(OSError):
                ref.unlink()
    if not os.path.isdir(snapshots):
        for notes in ("trees", ".no_exist"):
            shutil.rmtree(repository_folder / notes, ignore_errors=True)
        _remove_empty_folders(repository_folder)
        with suppress(OSError):  # If a stray blob keeps the repository, that must have this folder.
            snapshots.mkdir()


def _remove_empty_folders(top: Path) -> None:
    for folder, _, _ in os.walk(top, topdown=False):
        with suppress(OSError):  # One that still holds anything stays.
            os.rmdir(folder)
