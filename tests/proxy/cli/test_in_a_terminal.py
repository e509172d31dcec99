"""The commands that ask questions, with a person at a terminal."""

import asyncio
import json
import os
import subprocess
from contextlib import suppress

import pytest

from tests.support.commands import error_of, output_of
from tests.support.hub import Hub
from tests.support.yard import SWAPYARD, until

LLAMA = "bartowski/Llama-3.2-3B-Instruct-GGUF"


@pytest.fixture
async def hub(yard, home, monkeypatch):
    hub = await Hub().start(yard.stack, monkeypatch)
    hub.repositories[LLAMA] = {f"l-{tag}.gguf": home.content() for tag in ("Q4_K_M", "Q8_0")}
    return hub


async def typed_into(arguments, dialogue):
    """Type each line once the screen has shown its cue, and give all that was shown."""
    ours, theirs = pytest.importorskip("pty").openpty()
    os.set_blocking(ours, False)
    screen = bytearray()

    def shows(cue, start):
        with suppress(BlockingIOError):
            screen.extend(os.read(ours, 4096))
        return cue.encode() in screen[start:]

    process = subprocess.Popen([SWAPYARD, *arguments], stdin=theirs, stdout=theirs, stderr=theirs)
    try:
        for cue, line in dialogue:
            start = len(screen)
            await until(lambda cue=cue, start=start: shows(cue, start), timeout=60)
            os.write(ours, f"{line}\n".encode())
        await until(lambda: shows("", 0) and process.poll() is not None)
        assert process.returncode == 0
    finally:
        process.kill()
        process.wait()
        os.close(ours)
        os.close(theirs)
        print(screen.decode())
    return screen.decode()


async def test_run_offers_to_pull_what_is_missing_and_its_chat_takes_commands(yard, hub):
    command = yard.command("found").removesuffix(" --port ${PORT}")
    await yard.start(discover={"stores": ["huggingface"], "cmd": command}, captureBuffer=1)
    lines = ["/?", "forget this", "/clear", "/set parameter temperature 0.5", "/set top_k=3"]
    lines += [
        "/set top_k",
        "/set seed x",
        '/set system Be "brief"',
        "/claer",
        "/set nothink",
        "one",
    ]
    dialogue = [("[Y/n]", "y"), ("Which one?", ""), *((">>> ", line) for line in lines)]
    dialogue += [(">>> ", '"""two'), ("... ", 'lines"""'), (">>> ", "/bye")]
    screen = await typed_into(["run", "--url", yard.url, "llama3.2"], dialogue)
    assert f"Loading {LLAMA}:Q4_K_M" in screen
    assert ("Starts anew" in screen, 'seed cannot be "x"' in screen) == (True, True)

    newest = (await yard.http.get("/api/activity")).json()["data"][0]["id"]
    sent = json.loads((await yard.http.get(f"/api/activity/{newest}")).json()["request"]["body"])
    contents = [message["content"] for message in sent.pop("messages")]
    assert contents == ['Be "brief"', "one", "foundfound", "two\nlines"]
    assert sent == {
        "model": f"{LLAMA}:Q4_K_M",
        "stream": True,
        "temperature": 0.5,
        "chat_template_kwargs": {"enable_thinking": False},
    }


async def test_with_nobody_to_ask_a_search_is_shown_and_nothing_is_fetched(hub, home):
    home.in_ollama("registry.ollama.ai/me/llama3.2/3b", model=home.content(architecture="gptoss"))
    assert f"swapyard pull {LLAMA}:Q4_K_M" in await asyncio.to_thread(output_of, "search", "llama")
    for name in "llama3.2", "me/llama3.2:3b":
        assert f"swapyard pull {LLAMA}:Q4_K_M" in await asyncio.to_thread(error_of, "pull", name)
    assert "has no GGUF model for" in await asyncio.to_thread(error_of, "pull", "nothing")
    assert hub.downloads == []
