"""Ollama's store: a manifest for each name, whose layers lie among the blobs."""

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from proxy.config.findings import Skipped
from proxy.models.stores.folders import walk
from proxy.models.stores.found import Found, Inspector, Unfit, size_of
from proxy.models.stores.ollama_options import sampling_fields
from proxy.models.summary import Summary

_INDEXES = ("manifests-v2", "manifests")
"""Newer versions of Ollama prefer the first, and keep the second for older ones."""
_ITS_HOSTS = ("registry.ollama.ai", "ollama.com")
_FOR_LLAMA_CPP = "llamacpp"
_ITS_OWN_COPY = re.compile(f"{_FOR_LLAMA_CPP}:[0-9a-f]{{64}}")
_LAYER = "application/vnd.ollama.image."
_LONGEST_TEXT = 2**20
_UNKNOWN_TO_LLAMA_CPP = (
    *("gptoss", "qwen25vl", "deepseekocr", "glmocr", "glm4moelite", "olmo3", "nemotron_h_omni"),
    "mllama",
)
_CONVERTED_ITS_OWN_WAY = (
    *(
        "gemma3",
        "gemma3n",
        "gemma4",
        "gemma-embedding",
        "mistral3",
        "llama4",
        "qwen35",
        "qwen35moe",
    ),
    *("qwen3vl", "qwen3vlmoe", "qwen3next", "lfm2", "laguna", "nemotron_h_moe"),
)
_ALSO_CONVERTED = ("embeddinggemma", "snowflake-arctic-embed2")
_ADVICE = '"swapyard pull" can fetch the same model from Hugging Face'
_NO_EXAMPLES = "its Modelfile's MESSAGE lines are not used"
_NO_TEMPLATE = "its file has no chat template, so llama.cpp uses ChatML in place of Ollama's"


class _Layer(msgspec.Struct, rename="camel"):
    media_type: str
    digest: str
    size: int = 0


class _Manifest(msgspec.Struct):
    layers: list[_Layer] | None = None
    runner: str = ""
    manifests: "list[_Manifest] | None" = None
    """In place of layers: a variant for each runner."""
    digest: str = ""
    """Of a variant that lies in a blob of its own."""


def is_a_store(folder: Path) -> bool:
    has_names = any(os.path.isdir(folder / index) for index in _INDEXES)
    return has_names and os.path.isdir(folder / "blobs")


def models_in(root: Path, inspector: Inspector) -> Iterator[Found | Skipped]:
    seen = set[str]()
    for name, manifest, in_library in chain.from_iterable(_names_in(root / i) for i in _INDEXES):
        if name not in seen and not _ITS_OWN_COPY.fullmatch(name):
            seen.add(name)
            try:
                yield _model(name, manifest, root, inspector, in_library=in_library)
            except Unfit as reason:
                yield Skipped(name, str(reason))


def _names_in(index: Path) -> Iterator[tuple[str, Path, bool]]:
    """Each with its manifest, and whether it is from Ollama's own library."""
    for folder, tags in walk(index):
        parts = folder.relative_to(index).parts
        for tag in tags if len(parts) == 3 else ():
            usual = 0 if parts[0] not in _ITS_HOSTS else 2 if parts[1] == "library" else 1
            yield f"{'/'.join(parts[usual:])}:{tag}", folder / tag, usual == 2


def _manifest_in(file: Path) -> _Manifest:
    try:
        return msgspec.json.decode(_content(file), type=_Manifest)
    except (ValueError, RecursionError):
        raise Unfit("its manifest cannot be read") from None


def _best_variant(manifest: _Manifest, root: Path) -> _Manifest:
    """Ollama fetches only the variant that it runs, so the others' blobs may be missing."""
    for variant in sorted(manifest.manifests or (), key=lambda v: v.runner != _FOR_LLAMA_CPP):
        with suppress(Unfit):
            whole = (
                variant if variant.layers else _manifest_in(_blob(_Layer("", variant.digest), root))
            )
            if [
                _blob(its, root) for its in whole.layers or () if its.media_type == _LAYER + "model"
            ]:
                return _Manifest(whole.layers, whole.runner or variant.runner)
    return manifest


def _model(
    name: str, manifest: Path, root: Path, inspector: Inspector, *, in_library: bool
) -> Found:
    chosen = _best_variant(_manifest_in(manifest), root)
    layers = chosen.layers or []

    def blobs(kind: str) -> list[Path]:
        return [_blob(layer, root) for layer in layers if layer.media_type == _LAYER + kind]

    if not (weights := blobs("model")):
        raise Unfit("it has no GGUF weights here, as it runs in the cloud or on another engine")
    summary = inspector.weights(weights[0])[0]
    cause = _why_llama_cpp_cannot_load(summary, name, in_library=in_library)
    if cause and chosen.runner != _FOR_LLAMA_CPP:
        raise Unfit(f"llama.cpp cannot load it, as {cause}; {_ADVICE}")
    projector = next(iter(blobs("projector")), None)
    lacks_a_template = not (summary.is_partial or summary.template or summary.embeds)
    has_examples = any(layer.media_type == _LAYER + "messages" for layer in layers)
    return Found(
        key=f"ollama:{name}",
        names=[name, f"ollama/{name}"],
        aliases=[name.removesuffix(":latest")],
        file=weights[0],
        size=size_of(weights[0]) + size_of(projector),
        summary=summary,
        projector=projector,
        adapters=blobs("adapter"),
        defaults=_defaults(blobs("params")),
        system_prompt=b"".join(map(_content, blobs("system")[-1:])).decode(errors="replace"),
        caveat="; ".join([_NO_TEMPLATE] * lacks_a_template + [_NO_EXAMPLES] * has_examples),
    )


def _why_llama_cpp_cannot_load(summary: Summary, name: str, *, in_library: bool) -> str:
    architecture = summary.architecture
    if architecture in _UNKNOWN_TO_LLAMA_CPP:
        return f'only Ollama knows the architecture "{architecture}"'
    if summary.has_an_encoder:
        return "Ollama has put its encoder for images or sound into the same file"
    # A model that was made from one of the library's has its file, which has no Jinja template.
    is_ollamas = in_library or not (summary.template or summary.is_partial)
    if is_ollamas and (architecture in _CONVERTED_ITS_OWN_WAY or name.startswith(_ALSO_CONVERTED)):
        return f'Ollama lays its "{architecture}" files out in a way of its own'
    return ""


def _blob(layer: _Layer, root: Path) -> Path:
    if not re.fullmatch(r"sha256[:-][0-9a-fA-F]{64}", layer.digest):
        raise Unfit("its manifest names a blob that cannot be one")
    blob = root / "blobs" / layer.digest.replace(":", "-")
    if not os.path.isfile(blob) or size_of(blob) < layer.size:
        raise Unfit("its download is unfinished, or a blob of it is missing")
    return blob


def _defaults(params: list[Path]) -> dict[str, Any]:
    with suppress(ValueError, RecursionError, IndexError):
        return sampling_fields(msgspec.json.decode(_content(params[-1]), type=dict[str, Any]))
    return {}


def _content(file: Path) -> bytes:
    if not os.path.isfile(file):
        raise Unfit(f"{file.name} is no file")
    try:
        with file.open("rb") as opened:
            return opened.read(_LONGEST_TEXT).removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise Unfit(f"it cannot be read: {error.strerror}") from None
