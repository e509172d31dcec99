"""Ollama's store: a manifest for each name, whose layers lie among the blobs."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from proxy.config.findings import Skipped
from proxy.core.numbers import positive_count
from proxy.models.stores.folders import skipped_for_its_name, walk
from proxy.models.stores.found import FoundModel, Inspector, Unusable, size_of
from proxy.models.stores.ollama_options import sampling_fields
from proxy.models.summary import Summary

_MANIFEST_FOLDERS = ("manifests-v2", "manifests")
"""Newer versions of Ollama prefer the first, and keep the second for older ones."""
_OLLAMA_HOSTS = ("registry.ollama.ai", "ollama.com")
_LLAMA_CPP_RUNNER = "llamacpp"
_INTERNAL_COPY = re.compile(f"{_LLAMA_CPP_RUNNER}:[0-9a-f]{{64}}")
"""Ollama keeps copies for its own use under names like this."""
_MEDIA_TYPE_PREFIX = "application/vnd.ollama.image."
_LONGEST_TEXT = 2**20
_OLLAMA_ONLY_ARCHITECTURES = (
    *("gptoss", "qwen25vl", "deepseekocr", "glmocr", "glm4moelite", "olmo3", "nemotron_h_omni"),
    "mllama",
)
# Ollama converts these architectures, and the models of these names, in a way of its own.
_CONVERTED_ARCHITECTURES = (
    *("gemma3", "gemma3n", "gemma4", "gemma-embedding", "mistral3", "llama4", "qwen35"),
    *("qwen35moe", "qwen3vl", "qwen3vlmoe", "qwen3next", "lfm2", "laguna", "nemotron_h_moe"),
)
_CONVERTED_NAMES = ("embeddinggemma", "snowflake-arctic-embed2")
_ADVICE = '"swapyard pull" can fetch the same model from Hugging Face'
_NO_EXAMPLES = "its Modelfile's MESSAGE lines are not used"
_NO_TEMPLATE = "its file has no chat template, so llama.cpp uses ChatML in place of Ollama's"


class _Layer(msgspec.Struct, rename="camel"):
    media_type: str
    digest: str
    size: int = 0


class _Manifest(msgspec.Struct):
    """The layers that make up a model, or a list of its variants, each with layers of its own."""

    layers: list[_Layer] | None = None
    runner: str = ""
    manifests: "list[_Manifest] | None" = None
    """In place of layers, a manifest may have a variant for each runner."""
    digest: str = ""
    """A variant whose manifest lies in a blob of its own has that blob's digest."""


class _Listing(NamedTuple):
    """A model's name as Ollama shows it, and the file of its manifest."""

    name: str
    manifest_file: Path
    in_library: bool
    """Whether the model is from Ollama's own library."""


def is_a_store(folder: Path) -> bool:
    """Whether a folder is laid out as Ollama's store is."""
    has_manifests = any(os.path.isdir(folder / name) for name in _MANIFEST_FOLDERS)
    return has_manifests and os.path.isdir(folder / "blobs")


def models_in(root: Path, inspector: Inspector) -> Iterator[FoundModel | Skipped]:
    """Yield each model in the store at `root`, or the reason why it cannot be used."""
    seen: set[str] = set()
    for manifest_folder in _MANIFEST_FOLDERS:
        for listing in _listings_in(root / manifest_folder):
            if listing.name in seen or _INTERNAL_COPY.fullmatch(listing.name):
                continue
            seen.add(listing.name)
            if skipped := skipped_for_its_name(listing.name):
                yield skipped
                continue
            try:
                yield _read_model(listing, root, inspector)
            except Unusable as reason:
                yield Skipped(listing.name, str(reason))


def _listings_in(manifest_folder: Path) -> Iterator[_Listing]:
    """Yield each manifest, at host/namespace/model/tag. A name leaves out Ollama's defaults."""
    for folder, tags in walk(manifest_folder):
        parts = folder.relative_to(manifest_folder).parts
        if len(parts) != 3:
            continue
        host, namespace, model = parts
        in_library = host in _OLLAMA_HOSTS and namespace == "library"
        if in_library:
            name = model
        elif host in _OLLAMA_HOSTS:
            name = f"{namespace}/{model}"
        else:
            name = f"{host}/{namespace}/{model}"
        for tag in tags:
            yield _Listing(f"{name}:{tag}", folder / tag, in_library)


def _read_manifest(file: Path) -> _Manifest:
    try:
        return msgspec.json.decode(_read_small_file(file), type=_Manifest)
    except (ValueError, RecursionError):
        raise Unusable("its manifest cannot be read") from None


def _best_variant(manifest: _Manifest, root: Path) -> _Manifest:
    """Choose a variant whose weights are here, llama.cpp's first, or else the manifest itself.

    Ollama fetches only the variant that it runs, so the others' blobs may be missing.
    """
    variants = manifest.manifests or []
    for variant in sorted(variants, key=lambda variant: variant.runner != _LLAMA_CPP_RUNNER):
        with suppress(Unusable):
            resolved = variant
            if not variant.layers:
                resolved = _read_manifest(_find_blob(root, variant.digest))
            if _find_blobs(root, resolved, "model"):
                return _Manifest(resolved.layers, resolved.runner or variant.runner)
    return manifest


def _read_model(listing: _Listing, root: Path, inspector: Inspector) -> FoundModel:
    """Put a model together from the layers in its manifest. Raises `Unusable`."""
    manifest = _best_variant(_read_manifest(listing.manifest_file), root)
    weights = _find_blobs(root, manifest, "model")
    if not weights:
        raise Unusable("it has no GGUF weights here, as it runs in the cloud or on another engine")
    summary, _ = inspector.inspect_model(weights[0])
    cause = _why_llama_cpp_cannot_load(summary, listing)
    if cause and manifest.runner != _LLAMA_CPP_RUNNER:
        raise Unusable(f"llama.cpp cannot load it, as {cause}; {_ADVICE}")
    projectors = _find_blobs(root, manifest, "projector")
    projector = projectors[0] if projectors else None
    parameters = _parameters(root, manifest)
    return FoundModel(
        key=f"ollama:{listing.name}",
        names=[listing.name, f"ollama/{listing.name}"],
        aliases=[listing.name.removesuffix(":latest")],
        file=weights[0],
        size=size_of(weights[0]) + size_of(projector),
        summary=summary,
        projector=projector,
        adapters=_find_blobs(root, manifest, "adapter"),
        defaults=sampling_fields(parameters),
        context=positive_count(parameters.get("num_ctx")) or 0,
        system_prompt=_system_prompt(root, manifest),
        caveat=_caveat(summary, manifest),
    )


def _why_llama_cpp_cannot_load(summary: Summary, listing: _Listing) -> str:
    """Give the reason why only Ollama can load a model's file, or an empty text if none."""
    architecture = summary.architecture
    if architecture in _OLLAMA_ONLY_ARCHITECTURES:
        return f'only Ollama knows the architecture "{architecture}"'
    if summary.has_an_encoder:
        return "Ollama has put its encoder for images or sound into the same file"
    # A model that was made from one of the library's has its file, which has no Jinja template.
    is_library_file = listing.in_library or _lacks_a_template(summary)
    differs = architecture in _CONVERTED_ARCHITECTURES or listing.name.startswith(_CONVERTED_NAMES)
    if is_library_file and differs:
        return f'Ollama lays its "{architecture}" files out in a way of its own'
    return ""


def _lacks_a_template(summary: Summary) -> bool:
    """Whether a file is known to have no chat template, which a partial summary cannot tell."""
    return not summary.template and not summary.is_partial


def _caveat(summary: Summary, manifest: _Manifest) -> str:
    """Tell the user how the model will behave otherwise than in Ollama, if it will."""
    caveats = []
    if _lacks_a_template(summary) and not summary.embeds:
        caveats.append(_NO_TEMPLATE)
    if _layers_of_type(manifest, "messages"):
        caveats.append(_NO_EXAMPLES)
    return "; ".join(caveats)


def _parameters(root: Path, manifest: _Manifest) -> dict[str, Any]:
    """Read the parameters of a model's Modelfile."""
    blobs = _find_blobs(root, manifest, "params")
    if blobs:
        with suppress(ValueError, RecursionError):
            return msgspec.json.decode(_read_small_file(blobs[-1]), type=dict[str, Any])
    return {}


def _system_prompt(root: Path, manifest: _Manifest) -> str:
    blobs = _find_blobs(root, manifest, "system")
    if not blobs:
        return ""
    return _read_small_file(blobs[-1]).decode(errors="replace")


def _layers_of_type(manifest: _Manifest, layer_type: str) -> list[_Layer]:
    media_type = _MEDIA_TYPE_PREFIX + layer_type
    return [layer for layer in manifest.layers or () if layer.media_type == media_type]


def _find_blobs(root: Path, manifest: _Manifest, layer_type: str) -> list[Path]:
    """Find the file of each layer of a type, such as "model". Raises `Unusable` if one lacks it."""
    layers = _layers_of_type(manifest, layer_type)
    return [_find_blob(root, layer.digest, layer.size) for layer in layers]


def _find_blob(root: Path, digest: str, least_size: int = 0) -> Path:
    """Find the file with that digest. Raises `Unusable` if it is missing or too short."""
    if not re.fullmatch(r"sha256[:-][0-9a-fA-F]{64}", digest):
        raise Unusable("its manifest names a blob that cannot be one")
    blob = root / "blobs" / digest.replace(":", "-")
    if not os.path.isfile(blob) or size_of(blob) < least_size:
        raise Unusable("its download is unfinished, or a blob of it is missing")
    return blob


def _read_small_file(file: Path) -> bytes:
    """Read the first mebibyte of a regular file, less any byte order mark. Raises `Unusable`."""
    if not os.path.isfile(file):
        raise Unusable(f"{file.name} is no file")
    try:
        with file.open("rb") as opened:
            return opened.read(_LONGEST_TEXT).removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise Unusable(f"it cannot be read: {error.strerror}") from None
