"""Which of a repository's files make up the model that was asked for."""

from collections.abc import Sequence
from pathlib import PurePosixPath

from proxy.models import filenames
from proxy.models.gguf import parts_of
from proxy.models.hub.client import HubFile, PullError, Reference


def files_for(reference: Reference, offered: Sequence[HubFile]) -> list[HubFile]:
    """Its first part, its other parts, and then its projector if it has one."""
    ggufs = {file.name: file for file in offered if filenames.is_gguf(file.path)}
    firsts = sorted(name for name in ggufs if filenames.is_first_part(name.name))
    markers = {name: filenames.companion_marker(name.name) for name in firsts}
    model = _model(reference, markers)
    projectors = [name for name in firsts if markers[name] == "mmproj"]
    wanted = [
        *parts_of(model),
        *filter(None, [filenames.Projectors(projectors, [model]).in_a_repository(model)]),
    ]
    for name in wanted:
        if name not in ggufs:
            raise PullError(f"{reference.repository} lacks the part {name}")
        if not ggufs[name].is_safe:
            raise PullError(
                f"the hub names a file {ggufs[name].path!r}, which is not safe to write"
            )
    return [ggufs[name] for name in wanted]


def _model(reference: Reference, markers: dict[PurePosixPath, str]) -> PurePosixPath:
    # Whole models may have such a word inside their name too.
    likely = [name for name, marker in markers.items() if not marker]
    others = [
        n for n, marker in markers.items() if marker != "mmproj" and not n.name.startswith(marker)
    ]
    if not (models := [*likely, *others]):
        raise PullError(
            f"{reference.repository} has no GGUF model; look for one whose name ends in -GGUF"
        )
    if not (tag := reference.tag.upper()):
        return filenames.usual_choice(likely or others)
    for prefix in "", "UD-":
        for model in models:
            names = [model.name, str(model)]
            names += [*map(filenames.stem, names), filenames.tag_of(model)]
            if prefix + tag in map(str.upper, names):
                return model
    tags = dict.fromkeys(filenames.tag_of(m) or filenames.stem(str(m)) for m in models)
    raise PullError(f"{reference.repository} has no {reference.tag}; it has {', '.join(tags)}")
