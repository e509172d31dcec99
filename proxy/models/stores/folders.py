"""GGUF files in a plain folder, in the Hugging Face cache, or in LM Studio's store."""

import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path, PurePath
from typing import NamedTuple

from proxy.config.findings import Skipped
from proxy.machine.files import text_of
from proxy.models import filenames
from proxy.models.gguf import PART
from proxy.models.projectors import pair
from proxy.models.stores.found import FoundModel, Inspector, Unusable, size_of
from proxy.models.stores.places import FOLDER, LM_STUDIO, Store

NEEDS_VLLM = 'it is no GGUF model; "swapyard init FOLDER" writes a config for vLLM'
UNFINISHED_PULL = ".swapyard.incomplete"
UNFINISHED_TAG = ":unfinished"
_DEEPEST = 6
_UNFINISHED = re.compile(
    r"(\.gguf.*\.(part|partial|crdownload|download|tmp)|\.incomplete|\.downloadInProgress)$"
)
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_UNDECODED_BYTE = re.compile(r"[\ud800-\udfff]")
_TOKENIZER_FILE = re.compile(r"tokenizer|^vocab\.|^tekken\.json$|\.(model|tiktoken)$")
_PARAMETER_COUNT = re.compile(r"\b[\d.]+[bm]\b")
"""This matches a model's size in a file's name, such as 7b or 135m."""


class Repository(NamedTuple):
    """A repository's name, such as org/model, and a folder that holds one revision of it."""

    name: str
    folder: Path


class _File(NamedTuple):
    """A GGUF file in a store. Of a split model, it is the first part."""

    path: Path
    repository: str
    """This is empty for a file that is in no repository."""
    relative_path: PurePath
    """This leads to the file from its repository's folder, or else from the store's."""


def walk(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Yield each folder from `root` down with its files' names, once however many links it has."""
    seen: set[str] = set()
    for name, subfolders, files in os.walk(root, followlinks=True):
        folder = Path(name)
        real_path = os.path.realpath(name)
        depth = len(folder.parts) - len(root.parts)
        if real_path in seen or depth > _DEEPEST:
            subfolders.clear()
            continue
        seen.add(real_path)
        subfolders[:] = sorted(filter(_is_visible, subfolders))
        yield folder, sorted(filter(_is_visible, files))


def hub_repository(folder: Path) -> Repository | None:
    """Find the repository of a folder that lies in models--org--name/snapshots/<revision>."""
    if "snapshots" not in folder.parts:
        return None
    for snapshot in (folder, *folder.parents):
        top = snapshot.parent.parent
        if snapshot.parent.name == "snapshots" and top.name.startswith("models--"):
            return Repository(_repository_name(top), snapshot)
    return None


def unfinished_name(repository_folder: Path) -> str:
    """Name what the stopped pulls of one repository have left in the cache."""
    return f"{_repository_name(repository_folder)}{UNFINISHED_TAG}"


def _repository_name(repository_folder: Path) -> str:
    return repository_folder.name.removeprefix("models--").replace("--", "/")


def holds_safetensors_model(file_names: Sequence[str]) -> bool:
    """Whether a folder with these files is a model in Hugging Face's layout."""
    return "config.json" in file_names and any(name.endswith(".safetensors") for name in file_names)


def why_not_for_vllm(folder: Path, file_names: Sequence[str]) -> str:
    """Give the reason why a folder of safetensors is no model by itself, or else an empty text."""
    if os.path.exists(folder.parent / "model_index.json"):
        return "it is a part of a diffusion pipeline, and no model"
    settings = {}
    if os.path.isfile(folder / "config.json"):  # A pipe would keep us waiting.
        with suppress(ValueError, TypeError, RecursionError):
            settings = dict(json.loads(text_of(folder / "config.json")))
    if not settings.keys() & {"model_type", "architectures"}:
        return "it is no language model, as its config.json names no architecture"
    if not any(map(_TOKENIZER_FILE.search, file_names)):
        return "it is no whole language model, as it has no tokenizer"
    return ""


def skipped_for_its_name(name: str) -> Skipped | None:
    """Say why a name cannot stand in a command or an answer, if it cannot."""
    if _UNDECODED_BYTE.search(name):
        shown = os.fsencode(name).decode(errors="backslashreplace")
        return Skipped(shown, "its path has bytes that are not UTF-8; rename it")
    if _CONTROL_CHARACTER.search(name):
        return Skipped(name, "its path has a control character; rename it")
    return None


def models_in(store: Store, inspector: Inspector) -> Iterator[FoundModel | Skipped]:
    """Yield each GGUF model in a store, and a reason for each likely file that is none."""
    by_repository: defaultdict[str, list[_File]] = defaultdict(list)
    for folder, names in walk(store.folder):
        repository = _repository_of(folder, store)
        relative_folder = folder.relative_to(repository.folder)
        for name in names:
            reason = _why_not_whole(folder, name)
            if not reason and not (filenames.is_gguf(name) and filenames.is_first_part(name)):
                continue
            label = _name_if_skipped(folder / name, store)
            if skipped := skipped_for_its_name(label):
                yield skipped
            elif reason:
                yield Skipped(label, reason)
            else:
                file = _File(folder / name, repository.name, relative_folder / name)
                by_repository[repository.name].append(file)
        if holds_safetensors_model(names):
            label = _path_in_store(folder, store)
            misnamed = skipped_for_its_name(label)
            if repository.name:
                label = PurePath(repository.name, relative_folder).as_posix()
            yield misnamed or Skipped(label, why_not_for_vllm(folder, names) or NEEDS_VLLM)
    stem_counts: Counter[str] = Counter()
    for files in by_repository.values():
        stem_counts.update(filenames.stem(file.path.name) for file in files)
    for files in by_repository.values():
        yield from _models_among(files, store, inspector, stem_counts)


def _name_if_skipped(file: Path, store: Store) -> str:
    if file.name.endswith(UNFINISHED_PULL):
        return unfinished_name(file.parent.parent)
    return _path_in_store(file, store)


def _why_not_whole(folder: Path, name: str) -> str:
    """Give the reason why a file's name shows it to be only some of a model, if it does."""
    if name.endswith(UNFINISHED_PULL):
        return 'its download is unfinished; "swapyard pull" goes on, and "swapyard rm" deletes it'
    if _UNFINISHED.search(name):
        return "its download is unfinished"
    if whole := filenames.whole_of_piece(name):
        return f'it is a piece of a file; join the pieces in order, as with cat, into "{whole}"'
    if not filenames.is_first_part(name):
        first = PART.sub(r"-00001-of-\2", name)
        if not os.path.lexists(folder / first):
            return f"{first} is missing"
    return ""


def _models_among(
    files: list[_File], store: Store, inspector: Inspector, stem_counts: Counter[str]
) -> Iterator[FoundModel | Skipped]:
    """Pair models with projectors, among the files of one repository or all that are in none."""
    repository = files[0].repository
    cut_tags = {}
    if repository:
        cut_tags = _cut_tags(files)
        files = _current_files(files, filenames.tag_of)
    # From here on, a file goes by its relative path, which is the same in every revision.
    revisions = _by_relative_path(files)
    models: dict[PurePath, FoundModel] = {}
    projectors: dict[PurePath, Path] = {}
    widths: dict[PurePath, int] = {}
    for path, (newest, *older) in revisions.items():
        try:
            if not filenames.stem(path.name).strip():
                raise Unusable("it has no name")
            if filenames.companion_marker(path.name) == "mmproj":
                widths[path] = inspector.inspect_file(newest.path).width
                projectors[path] = newest.path
            else:
                models[path] = _model_in(newest, older, store, inspector, stem_counts)
                widths[path] = models[path].summary.width
        except Unusable as reason:
            yield Skipped(_label(newest), str(reason))

    models = {path: models[path] for path in sorted(models)}
    if repository:
        in_main = {path for path, (newest, *_) in revisions.items() if _is_in_main(newest)}
        pairs = _pair_in_repository(list(models), sorted(projectors), widths, in_main)
        models = _name_all_after_repository(models, repository, cut_tags)
    else:
        pairs = pair(list(models), sorted(projectors), widths, in_repository=False)

    for path, model in models.items():
        if projector_path := pairs.get(path):
            projector = projectors[projector_path]
            yield replace(model, projector=projector, size=model.size + size_of(projector))
        else:
            yield model
    for path in sorted(projectors.keys() - pairs.values()):
        yield Skipped(_label(revisions[path][0]), "it is a projector, and no model")


def _by_relative_path(files: Sequence[_File]) -> dict[PurePath, list[_File]]:
    groups: defaultdict[PurePath, list[_File]] = defaultdict(list)
    for file in files:
        groups[file.relative_path].append(file)
    return groups


def _model_in(
    file: _File,
    older: Sequence[_File],
    store: Store,
    inspector: Inspector,
    stem_counts: Counter[str],
) -> FoundModel:
    """Make a model of a file, named after that file, or after its path if another has that name.

    `older` are its copies in earlier revisions. Raises `Unusable`.
    """
    summary, size = inspector.inspect_model(file.path)
    stem = filenames.stem(file.path.name)
    stem_paths = [_path_in_store(copy.path.with_name(stem), store) for copy in (file, *older)]
    short_name = stem if stem_counts[stem] == 1 else stem_paths[0]
    key = str(file.path)
    if file.repository:
        key = f"{store.kind}:{file.repository}/{file.relative_path}"
    model = FoundModel(
        key=key,
        names=[short_name, _path_in_store(file.path, store), file.path.as_posix()],
        aliases=[],
        file=file.path,
        size=size,
        summary=summary,
    )
    if store.kind == FOLDER:
        return replace(model, aliases=[stem, *stem_paths], cache_name=short_name)
    return model


def _pair_in_repository(
    models: Sequence[PurePath],
    projectors: Sequence[PurePath],
    widths: Mapping[PurePath, int],
    in_main: set[PurePath],
) -> dict[PurePath, PurePath]:
    """Find each model's projector. A model of the main revision takes none of an older one."""
    of_any_revision = pair(models, projectors, widths, in_repository=True)
    current = [path for path in projectors if path in in_main]
    of_main = pair(models, current, widths, in_repository=True)
    pairs = {}
    for model in models:
        candidates = of_main if model in in_main else of_any_revision
        if model in candidates:
            pairs[model] = candidates[model]
    return pairs


def _name_all_after_repository(
    models: dict[PurePath, FoundModel], repository: str, cut_tags: Mapping[PurePath, str]
) -> dict[PurePath, FoundModel]:
    """Name a repository's models after it, and give its bare name to the usual quantisation.

    A model is first named by its tag in `cut_tags`, as earlier releases named it, so that those
    names and its saved conversations stay its own. Its whole tag then takes that name's place.
    """
    if not models:
        return {}
    whole = {path: filenames.tag_of(path) for path in models}
    cut = {path: cut_tags.get(path, "") for path in models}
    by_whole_tag = _names_by_tag(repository, whole)
    by_cut_tag = _names_by_tag(repository, cut)
    misread_tags = {cut[path] for path in models if cut[path] != whole[path]}
    named = {}
    for path, model in models.items():
        names = [
            *by_cut_tag[path],
            f"{repository}:{filenames.stem(path.name)}",
            f"{repository}:{filenames.stem(path.as_posix())}",
        ]
        store_kind = model.key.partition(":")[0]
        if path not in cut_tags:  # It was left out, so its twin in another store may have these.
            names = [f"{store_kind}/{name}" for name in names]
        was_misread = whole[path] and cut[path] in misread_tags
        named[path] = replace(
            model,
            names=[*names, f"{store_kind}/{names[0]}", model.file.as_posix()],
            aliases=[*by_cut_tag[path], *by_whole_tag[path], *model.aliases],
            better_id=f"{repository}:{whole[path]}" if was_misread else "",
        )
    usual = filenames.usual_choice([path for path in models if path in cut_tags] or [*models])
    named[usual] = replace(named[usual], repository_alias=repository)
    return named


def _names_by_tag(repository: str, tags: Mapping[PurePath, str]) -> dict[PurePath, list[str]]:
    """Give each file whose tag is its alone the names that -hf takes, such as org/Tiny:Q4_1."""
    counts = Counter(tags.values())
    names: dict[PurePath, list[str]] = {path: [] for path in tags}
    for path, tag in tags.items():
        if tag and counts[tag] == 1:
            names[path] = [f"{repository}:{tag}", f"{repository}:{filenames.plain_tag(tag)}"]
    return names


def _repository_of(folder: Path, store: Store) -> Repository:
    """Find the repository that a folder lies in. Outside any, it is the store, with no name."""
    if repository := hub_repository(folder):
        return repository
    parts = folder.relative_to(store.folder).parts
    if store.kind == LM_STUDIO and len(parts) >= 2:
        publisher, model = parts[:2]
        return Repository(f"{publisher}/{model}", store.folder / publisher / model)
    return Repository("", store.folder)


def _cut_tags(files: list[_File]) -> dict[PurePath, str]:
    """Give the tag that earlier releases saw in each file, of those that they did not leave out."""
    paths = [file.relative_path for file in _current_files(files, filenames.cut_tag_of)]
    return {path: filenames.cut_tag_of(path) for path in paths}


def _current_files(files: list[_File], tag_of: Callable[[PurePath], str]) -> list[_File]:
    """Sort a repository's files, those of the main revision first and then the newest.

    An older file that the main revision has under another name is left out.
    """
    in_main = {file for file in files if _is_in_main(file)}
    main_paths = {file.relative_path for file in in_main}
    main_variants = {_variant_of(path, tag_of(path)) for path in main_paths} - {None}
    kept = [
        file
        for file in files
        if file.relative_path in main_paths
        or _variant_of(file.relative_path, tag_of(file.relative_path)) not in main_variants
    ]
    return sorted(kept, key=lambda file: (file not in in_main, -_modified_time(file.path)))


def _variant_of(path: PurePath, tag: str) -> tuple[str, ...] | None:
    """Give what identifies a file in its repository even if it is renamed, or None if nothing does.

    A repository has one file of each quantisation, or one for each size of its model.
    """
    if not tag:
        return None
    sizes = _PARAMETER_COUNT.findall(path.name.lower())
    return (tag, filenames.companion_marker(path.name), *sizes)


def _is_in_main(file: _File) -> bool:
    """Whether the file exists, and lies in the snapshot that its repository's refs/main names."""
    snapshot = file.path.parents[len(file.relative_path.parts) - 1]
    is_main = text_of(snapshot.parent.parent / "refs" / "main") == snapshot.name
    return is_main and os.path.exists(file.path)


def _modified_time(file: Path) -> float:
    with suppress(OSError):
        return file.stat().st_mtime
    return 0


def _label(file: _File) -> str:
    """Name a file for the user, by its repository, if it has one, and its path in there."""
    return f"{file.repository}/{file.relative_path.as_posix()}".removeprefix("/")


def _path_in_store(path: Path, store: Store) -> str:
    return path.relative_to(store.folder).as_posix()


def _is_visible(name: str) -> bool:
    return not name.startswith(".")
