"""Models, laid out as other programs leave them."""

import hashlib
import json
import os
import sys

from tests.support.ggufs import write_gguf

COMMIT = "c" * 40


class Home:
    def __init__(self, folder, monkeypatch):
        self.folder, self.hub = folder / "home", folder / "cache" / "huggingface" / "hub"
        self.ollama, self.lm_studio = (
            self.folder / ".ollama/models",
            self.folder / ".lmstudio/models",
        )
        self.folder.mkdir()
        monkeypatch.setenv("HOME", str(self.folder))
        monkeypatch.setenv("USERPROFILE", str(self.folder))
        monkeypatch.setenv("OLLAMA_MODELS", str(self.ollama))
        monkeypatch.chdir(self.folder)

    def content(self, **header):
        return write_gguf(self.folder / ".draft", **{"context_length": 4096, **header}).read_bytes()

    def in_hub(self, repository, path, content=None, commit=COMMIT, **header):
        top = self.hub / f"models--{repository.replace('/', '--')}"
        content = self.content(**header) if content is None else content
        blob = _put(top / "blobs" / hashlib.sha256(content).hexdigest(), content)
        link = top / "snapshots" / commit / path
        link.parent.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":  # As its library does where links are forbidden.
            blob.replace(link)
        else:
            link.symlink_to(os.path.relpath(blob, link.parent))
        _put(top / "refs" / "main", commit.encode())
        return link

    def in_lm_studio(self, path, content=None, **header):
        return _put(self.lm_studio / path, self.content(**header) if content is None else content)

    def in_ollama(self, path, **layers):
        """`path` is below manifests/, and each layer is its content."""
        listed = []
        for kind, content in layers.items():
            digest = hashlib.sha256(content).hexdigest()
            _put(self.ollama / "blobs" / f"sha256-{digest}", content)
            media = f"application/vnd.ollama.image.{kind}"
            listed.append({"mediaType": media, "digest": f"sha256:{digest}", "size": len(content)})
        path = path if path.count("/") == 3 else f"registry.ollama.ai/library/{path}"
        return _put(self.ollama / "manifests" / path, json.dumps({"layers": listed}).encode())


def _put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path
