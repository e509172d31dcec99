"""GGUF files in a plain folder, in the Hugging Face cache, or in LM Studio's store."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import NamedTuple

from proxy.config.findings import Skipped
from proxy.machine.files import text_of
from proxy.models import filenames
from proxy.models.stores.found import Found, Inspector, Unfit, size_of
from proxy.models.stores.places import FOLDER, LM_STUDIO, Store

_DEEPEST = 6
_UNFINISHED = re.compile(
    r"(\.gguf.*\.(part|partial|crdownload|download|tmp)|\.incomplete|\.downloadInProgress)$"
)


class _File(NamedTuple):
    path: Path
    repository: str
    """Empty in a plain folder."""
    within: PurePath
    """Its repository, or else the store."""


def walk(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder once, with the names of its files."""
    seen = set[str]()
    for name, folders, files in os.walk(root, followlinks=True):
        folder, real = Path(name), os.path.realpath(name)
        if real in seen or len(folder.parts) - len(root.parts) > _DEEPEST:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(filter(_is_usable, folders))
        yield folder, sorted(filter(_is_usable, files))


def hub_repository(folder: Path) -> tuple[str, Path] | None:
    """Its name and its snapshot, for a folder below models--org--name/snapshots/<revision>."""
    if "snapshots" in folder.parts:
        for snapshot in (folder, *folder.parents):
            home = snapshot.parent.parent.name
            if snapshot.parent.name == "snapshots" and home.startswith("models--"):
                return _name_of(home), snapshot
    return None


def models_in(store: Store, inspector: Inspector) -> Iterator[Found | Skipped]:
    by_repository: defaultdict[str, list[_File]] = defaultdict(list)
    for folder, names in walk(store.folder):
        repository, top = _repository_of(folder, store)
        below = folder.relative_to(top)
        for name in names:
            if filenames.is_gguf(name) and filenames.is_first_part(name):
                by_repository[repository].append(_File(folder / name, repository, below / name))
            elif _UNFINISHED.search(name):
                yield Skipped(_shown(folder / name, store), "its download is unfinished")
        if "config.json" in names and any(name.endswith(".safetensors") for name in names):
            advice = '"swapyard init FOLDER" writes a config for vLLM'
            yield Skipped(repository or _shown(folder, store), f"it is no GGUF model; {advice}")
    stems = Counter(filenames.stem(f.path.name) for files in by_repository.values() for f in files)
    for files in by_repository.values():
        yield from _models_among(files, store, inspector, stems)


def _models_among(
    files: list[_File], store: Store, inspector: Inspector, stems: Counter[str]
) -> Iterator[Found | Skipped]:
    """The files of one repository, or all that are in none."""
    versions: defaultdict[PurePath, list[_File]] = defaultdict(list)
    for file in _current(files) if files[0].repository else files:
        versions[file.within].append(file)
    models: dict[PurePath, Found] = {}
    projectors: dict[PurePath, Path] = {}
    for within, (file, *older) in versions.items():
        try:
            if not filenames.stem(within.name).strip():
                raise Unfit("it has no name")
            if filenames.companion_marker(within.name) == "mmproj":
                inspector.summary_of(file.path)
                projectors[within] = file.path
            else:
                models[within] = _in_its_folder(file, older, store, inspector, stems)
        except Unfit as reason:
            yield Skipped(_label(file), str(reason))
    paths = sorted(models)
    if repository := files[0].repository:
        in_main = {within for within, (file, *_) in versions.items() if _is_in_main(file)}
        pairs = _pairs_in_a_repository(paths, sorted(projectors), in_main)
        models = _named_in_a_repository(repository, {within: models[within] for within in paths})
    else:
        beside = filenames.Projectors(sorted(projectors), paths)
        pairs = {within: beside.in_a_folder(within) for within in paths}
    for within, chosen in pairs.items():
        projector, model = projectors[chosen] if chosen else None, models[within]
        yield replace(model, projector=projector, size=model.size + size_of(projector))
    for within in sorted(projectors.keys() - pairs.values()):
        yield Skipped(_label(versions[within][0]), "it is a projector, and no model")


def _in_its_folder(
    file: _File, older: Sequence[_File], store: Store, inspector: Inspector, stems: Counter[str]
) -> Found:
    """It goes by its file's name, or by its path where two files have the same."""
    summary, size = inspector.weights(file.path)
    stem = filenames.stem(file.path.name)
    paths = [_shown(each.path.with_name(stem), store) for each in (file, *older)]
    short = stem if stems[stem] == 1 else paths[0]
    names = [short, _shown(file.path, store), file.path.as_posix()]
    is_plain = store.kind == FOLDER
    aliases = [stem, *paths] if is_plain else []
    key = f"{store.kind}:{file.repository}/{file.within}" if file.repository else str(file.path)
    return Found(key, names, aliases, file.path, size, summary, name_in_its_folder=short * is_plain)


def _pairs_in_a_repository(
    models: Sequence[PurePath], projectors: Sequence[PurePath], in_main: set[PurePath]
) -> dict[PurePath, PurePath | None]:
    """Each model's projector. A model of the main revision takes none of an older one."""
    every = filenames.Projectors(projectors, models)
    current = filenames.Projectors((path for path in projectors if path in in_main), models)
    pairs = {}
    for model in models:
        candidates = current if model in in_main else every
        pairs[model] = candidates.in_a_repository(model)
    return pairs


def _named_in_a_repository(repository: str, models: dict[PurePath, Found]) -> dict[PurePath, Found]:
    if not models:
        return {}
    tag_counts = Counter(map(filenames.tag_of, models))
    named = {
        within: _in_a_repository(model, repository, within, tag_counts)
        for within, model in models.items()
    }
    usual = filenames.usual_choice(list(models))
    named[usual] = replace(named[usual], passing_alias=repository)
    return named


def _in_a_repository(
    model: Found, repository: str, within: PurePath, tag_counts: Counter[str]
) -> Found:
    """It goes by the name that llama.cpp's -hf takes, such as org/Tiny-GGUF:Q4_1."""
    tag = filenames.tag_of(within)
    tags = [tag, tag.removeprefix("UD-")] if tag and tag_counts[tag] == 1 else []
    tags += [filenames.stem(within.name), filenames.stem(within.as_posix())]
    names = [f"{repository}:{tag}" for tag in tags]
    return replace(
        model,
        names=[*names, f"{model.key.partition(':')[0]}/{names[0]}", model.file.as_posix()],
        aliases=[*names[:-2], *model.aliases],
    )


def _repository_of(folder: Path, store: Store) -> tuple[str, Path]:
    if found := hub_repository(folder):
        return found
    parts = folder.relative_to(store.folder).parts
    if store.kind == LM_STUDIO and len(parts) >= 2:
        return "/".join(parts[:2]), store.folder.joinpath(*parts[:2])
    return "", store.folder


def _current(files: list[_File]) -> list[_File]:
    """The newest first, less those that the repository has since renamed."""
    in_main = {file: _is_in_main(file) for file in files}
    paths = {file.within for file in files if in_main[file]}
    kinds = set(map(_kind_of, paths)) - {None}
    kept = [file for file in files if file.within in paths or _kind_of(file.within) not in kinds]
    return sorted(kept, key=lambda file: (not in_main[file], -_changed(file.path)))


def _kind_of(path: PurePath) -> tuple[str, ...] | None:
    """A repository has one file of each quantisation, or one for each size of its model."""
    tag = filenames.tag_of(path)
    sizes = re.findall(r"\b[\d.]+[bm]\b", path.name.lower())
    return (tag, filenames.companion_marker(path.name), *sizes) if tag else None


def _is_in_main(file: _File) -> bool:
    snapshot = file.path.parents[len(file.within.parts) - 1]
    is_main = text_of(snapshot.parent.parent / "refs" / "main") == snapshot.name
    return is_main and os.path.exists(file.path)


def _changed(file: Path) -> float:
    with suppress(OSError):
        return file.stat().st_mtime
    return 0


def _name_of(home: str) -> str:
    return home.removeprefix("models--").replace("--", "/")


def _label(file: _File) -> str:
    return f"{file.repository}/{file.within.as_posix()}".removeprefix("/")


def _shown(path: Path, store: Store) -> str:
    return path.relative_to(store.folder).as_posix()


def _is_usable(name: str) -> bool:
    return name.isprintable() and not name.startswith(".")
