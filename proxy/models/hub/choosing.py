"""Which of a repository's files make up the model that was asked for."""

from collections.abc import Sequence
from pathlib import PurePosixPath

from proxy.machine.downloads import DownloadError
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.hub.client import HubFile, Reference


def files_for(reference: Reference, offered: Sequence[HubFile]) -> list[HubFile]:
    """Choose the files to fetch: the model's parts in order, and then its projector if it has one.

    Raises `DownloadError`.
    """
    ggufs = {file.name: file for file in offered if filenames.is_gguf(file.path)}
    first_parts = sorted(path for path in ggufs if filenames.is_first_part(path.name))
    markers = {path: filenames.companion_marker(path.name) for path in first_parts}
    model = _choose_model(reference, markers)
    wanted = parts_of(model)
    projectors = [path for path in first_parts if markers[path] == "mmproj"]
    if projector := filenames.Projectors(projectors, [model]).find_in_repository(model):
        wanted.append(projector)
    for path in wanted:
        if path not in ggufs:
            raise DownloadError(f"{reference.repository} lacks the part {path}")
        if not ggufs[path].is_safe:
            raise DownloadError(
                f"the hub names a file {ggufs[path].path!r}, which is not safe to write"
            )
    return [ggufs[path] for path in wanted]


def _choose_model(reference: Reference, markers: dict[PurePosixPath, str]) -> PurePosixPath:
    """Choose the file that the reference's tag names, or the usual one if it has no tag.

    `markers` has each file with the word, if any, that makes it look like a model's companion.
    """
    likely = [path for path, marker in markers.items() if not marker]
    # Whole models may have such a word inside their name too, though not at its beginning.
    possible = [
        path
        for path, marker in markers.items()
        if marker and marker != "mmproj" and not path.name.startswith(marker)
    ]
    models = [*likely, *possible]
    if not models:
        raise DownloadError(
            f"{reference.repository} has no GGUF model; look for one whose name ends in -GGUF"
        )
    if not reference.tag:
        return filenames.usual_choice(likely or possible)
    tag = reference.tag.upper()
    for wanted in (tag, f"UD-{tag}"):
        for model in models:
            if wanted in _tags_that_name(model):
                return model
    tags = dict.fromkeys(filenames.tag_of(model) or filenames.stem(str(model)) for model in models)
    raise DownloadError(f"{reference.repository} has no {reference.tag}; it has {', '.join(tags)}")


def _tags_that_name(model: PurePosixPath) -> list[str]:
    """List in upper case all that a user may write after the colon to ask for this file."""
    tags = [
        model.name,
        str(model),
        filenames.stem(model.name),
        filenames.stem(str(model)),
        filenames.tag_of(model),
    ]
    return [tag.upper() for tag in tags]
