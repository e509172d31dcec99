"""Which of a repository's files make up the model that was asked for."""

from collections.abc import Sequence
from pathlib import PurePosixPath

from proxy.machine.downloads import DownloadError
from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.hub.client import HubFile, Reference
from proxy.models.projectors import pair


def files_for(reference: Reference, offered: Sequence[HubFile]) -> list[HubFile]:
    """Choose the files to fetch: the model's parts in order, and then its projector if it has one.

    Raises `DownloadError`.
    """
    ggufs = {file.name: file for file in offered if filenames.is_gguf(file.path)}
    first_parts = sorted(path for path in ggufs if filenames.is_first_part(path.name))
    markers = {path: filenames.companion_marker(path.name) for path in first_parts}
    models = _models_among(markers)
    model = _choose_model(reference, models, markers)
    if model is None:
        raise DownloadError(_why_there_is_none(reference, models, offered))
    wanted = parts_of(model)
    projectors = [path for path in first_parts if markers[path] == "mmproj"]
    if projector := pair(models, projectors, {}, in_repository=True).get(model):
        wanted.append(projector)
    for path in wanted:
        if path not in ggufs:
            raise DownloadError(f"{reference.repository} lacks the part {path}")
        if not ggufs[path].is_safe:
            raise DownloadError(
                f"the hub names a file {ggufs[path].path!r}, which is not safe to write"
            )
    return [ggufs[path] for path in wanted]


def _models_among(markers: dict[PurePosixPath, str]) -> list[PurePosixPath]:
    """List the files that may be models, the likely ones first.

    `markers` has each file with the word, if any, that makes it look like a model's companion.
    """
    likely = [path for path, marker in markers.items() if not marker]
    # Whole models may have such a word inside their name too, though not at its beginning.
    possible = [
        path
        for path, marker in markers.items()
        if marker and marker != "mmproj" and not path.name.startswith(marker)
    ]
    return [*likely, *possible]


def _choose_model(
    reference: Reference, models: Sequence[PurePosixPath], markers: dict[PurePosixPath, str]
) -> PurePosixPath | None:
    """Choose the file that the reference's tag names, or the usual one if it has no tag."""
    if not models:
        return None
    if not reference.tag:
        return filenames.usual_choice([path for path in models if not markers[path]] or models)
    tag = reference.tag.upper()
    for tags_of in (_tags_that_name, _short_tags):
        for wanted in (tag, f"UD-{tag}"):
            for model in models:
                if wanted in tags_of(model):
                    return model
    return None


def _why_there_is_none(
    reference: Reference, models: Sequence[PurePosixPath], offered: Sequence[HubFile]
) -> str:
    """Tell the user what the repository has in place of the model that was asked for."""
    for file in offered:
        whole = filenames.whole_of_piece(file.path)
        if whole and reference.tag.upper() in ("", *_tags_that_name(PurePosixPath(whole))):
            return (
                f"{reference.repository} has {whole} only in pieces, which llama.cpp cannot read; "
                "fetch and join them yourself, or choose a smaller quantisation"
            )
    if not models:
        return f"{reference.repository} has no GGUF model; look for one whose name ends in -GGUF"
    tags = dict.fromkeys(filenames.tag_of(model) or filenames.stem(str(model)) for model in models)
    if any(file.path == reference.tag for file in offered):
        return f"{reference.tag} is no model; {reference.repository} has {', '.join(tags)}"
    return f"{reference.repository} has no {reference.tag}; it has {', '.join(tags)}"


def _short_tags(model: PurePosixPath) -> list[str]:
    """List the tags that ask for this file only if they are the whole tag of no other."""
    return [filenames.plain_tag(filenames.tag_of(model)), filenames.cut_tag_of(model)]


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
