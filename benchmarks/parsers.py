"""What swapyard parses itself, at its usual size and at ten times that."""

import json
import struct
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import repeat
from unittest.mock import patch

from benchmarks import loads, rig
from benchmarks.results import Results
from proxy.app.loading import load_text
from proxy.engines.llama_cpp import log as llama_log
from proxy.engines.relay.events import EventReader
from proxy.gateway.body import form
from proxy.gateway.dialects.ollama import requests
from proxy.gateway.dialects.ollama.answers import Translation
from proxy.gateway.dialects.order import Rule
from proxy.gateway.dialects.rewriting import Quirks, rewrite
from proxy.gateway.dialects.routes import ROUTES
from proxy.machine.hardware import amd, reading
from proxy.machine.system import command_lines
from proxy.models import gguf
from proxy.models.hub.choosing import files_for
from proxy.models.hub.client import HubFile, Reference
from proxy.models.stores import ollama
from proxy.models.stores.found import Inspector
from proxy.router.replay.trace import from_csv

Work = Callable[[], object]


def words_in_a_gguf_header(count: int, folder: Path) -> Work:
    start = b"GGUF" + struct.pack("<IQQQ", 3, 0, 1, 1) + b"k" + struct.pack("<IIQ", 9, 8, count)
    (file := folder / "a.gguf").write_bytes(start + (struct.pack("<Q", 4) + b"word") * count)
    return partial(gguf.read, file)


def rows_of_a_trace(count: int, folder: Path) -> Work:
    (file := folder / "trace.csv").write_text("".join(f"{n},a,1.5\n" for n in range(count)))
    return partial(from_csv, file, load_text({"config": "models: {a: {cmd: 'x ${PORT}'}}"}))


def messages_for_ollama(count: int, _: Path) -> Work:
    body = json.dumps({"messages": [{"role": "user", "content": "word " * 200}] * count}).encode()

    def translate() -> object:
        asked = requests.parse(body, requests.Generation)
        return requests.as_chat(asked, asked.messages or [])

    return translate


def turns_of_messages(count: int, _: Path) -> Work:
    return _translation("/v1/messages", loads.as_messages(count))


def turns_of_responses(count: int, _: Path) -> Work:
    return _translation("/v1/responses", loads.as_responses(count))


def _translation(path: str, fields: dict[str, object]) -> Work:
    quirks = Quirks(frozenset([path]), frozenset(Rule))
    body = json.dumps(fields).encode()
    return partial(rewrite, body, ROUTES[path], quirks, (), was_refused=False)


def events_of_a_tool_call(count: int, _: Path) -> Work:
    delta = {"tool_calls": [{"index": 0, "function": {"arguments": " "}}]}
    stream = b"data: %b\n\n" % json.dumps({"choices": [{"delta": delta}]}).encode() * count

    def translate() -> object:
        translation = Translation("", is_chat=True, top_logprobs=0)
        return [*map(translation.translate_event, EventReader().feed(stream)), translation.rest()]

    return translate


def lines_of_a_dry_run(count: int, _: Path) -> Work:
    line = "|   - CUDA0 (A card) | 24000 = 23000 + (900 = 700 + 150 + 50) + 100 |\n"
    return partial(llama_log.dry_run, f"memory breakdown\n{line * count}projected to use")


def manifests_of_ollamas(count: int, folder: Path) -> Work:
    layer = {"mediaType": "application/vnd.ollama.image.model", "digest": f"sha256:{'a' * 64}"}
    (tags := folder / "manifests/registry.ollama.ai/library/a").mkdir(parents=True, exist_ok=True)
    for tag in range(count):
        (tags / str(tag)).write_text(json.dumps({"layers": [layer | {"size": 1}]}))
    return lambda: list(ollama.models_in(folder, Inspector(1)))


def cards_from_rocm_smi(count: int, _: Path) -> Work:
    card = {"Card series": "Radeon", "VRAM Total Memory (B)": "8589934592", "GPU use (%)": "7"}
    printed = json.dumps({f"card{n}": card for n in range(count)})
    return patch.object(reading, "run_tool", lambda *_: printed)(amd.read)


def files_on_the_hub(count: int, _: Path) -> Work:
    offered = [HubFile("file", f"model-{n}-Q4_K_M.gguf") for n in range(count)]
    return partial(files_for, Reference("org/model", ""), offered)


def parts_of_a_form(count: int, _: Path) -> Work:
    part = b'--B\r\nContent-Disposition: form-data; name="file"\r\n\r\n%b\r\n' % bytes(100_000)
    return partial(form.with_model, part * count + b"--B--", b"B", "a")


def words_of_a_windows_command(count: int, _: Path) -> Work:
    return partial(command_lines.split, '"C:\\my models\\a.gguf" ' * count, "windows")


USUAL = {
    words_in_a_gguf_header: 150_000,
    rows_of_a_trace: 13_000,
    messages_for_ollama: 100,
    turns_of_messages: 48,
    turns_of_responses: 48,
    events_of_a_tool_call: 500,
    lines_of_a_dry_run: 500,
    manifests_of_ollamas: 50,
    cards_from_rocm_smi: 8,
    files_on_the_hub: 50,
    parts_of_a_form: 5,
    words_of_a_windows_command: 50,
}


def measure(results: Results) -> None:
    results.section("Parsers, at ten times their usual input")
    for prepare, usual in USUAL.items():
        with rig.scratch() as folder:
            small, large = (min(repeat(prepare(n, folder), number=1)) for n in (usual, 10 * usual))
        name = f"{10 * usual:,} {prepare.__name__.replace('_', ' ')}: {large * 1000:.1f} ms"
        results.at_most(name, large / small, 20)
