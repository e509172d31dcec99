import asyncio
import json
import os
import platform
import random
import socket
import subprocess
import sys

import pytest

from proxy.engines.llama_cpp.programs import llama_command
from proxy.engines.llama_cpp.setup.releases import TESTED_TAG
from proxy.machine.caches import llama_cpp_folder
from tests.support.commands import in_process
from tests.support.ggufs import write_gguf
from tests.support.gpu.machine import LLAMA_SERVER, Device, needs_a_compiler
from tests.support.releases import Releases, tarball
from tests.support.yard import SWAPYARD, swapyard

pytestmark = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="its archives are for Linux"
)
CUDA = "ubuntu-cuda-12.8-x64.tar.gz"
VULKAN = "ubuntu-vulkan-x64.tar.gz"
CPU = "ubuntu-x64.tar.gz"


def server_that_lists(device="", only_if=":"):
    listing = f"  {device}: RTX 4090 (24564 MiB, 24000 MiB free)" if device else "  (none)"
    return f"#!/bin/sh\n{only_if} || exit 127\necho 'Available devices:'; echo '{listing}'\n"


def build(device="", only_if=":"):
    padding = random.Random(0).randbytes(50_000)
    return tarball({"llama-server": server_that_lists(device, only_if), "libggml.so": padding})


@pytest.fixture
async def releases(yard, home, tools, monkeypatch):
    tools.nvidia_smi(("NVIDIA GeForce RTX 4090", 24, 0))
    releases = await Releases().start(yard.stack, monkeypatch)
    releases.offer(CUDA, build("CUDA0", only_if='ls "${0%/*}/libcudart.so" >/dev/null'))
    releases.offer(CUDA, tarball({"libcudart.so": "code"}, top="other"), prefix="cudart-")
    releases.offer(VULKAN, build("Vulkan0"))
    releases.offer(CPU, build())
    return releases


async def setup(*arguments, answer=""):
    return await asyncio.to_thread(in_process, "setup", *arguments, input=answer)


def in_use():
    file = llama_cpp_folder() / "swapyard-build.txt"
    return file.read_text() if file.exists() else None


async def test_it_says_what_it_will_fetch_and_fetches_nothing_unasked(releases):
    for answer in "", "n\n":
        result = await setup(answer=answer)
        assert (result.returncode, releases.downloads, in_use()) == (1, [], None)
    assert all(part in result.stdout for part in ("RTX 4090", f"bin-{CUDA}", "a download of"))
    assert (await setup(answer="y\n")).returncode == 0
    assert in_use() == f"{TESTED_TAG} (cuda 12.8)"
    assert ((await setup("--yes")).returncode, len(releases.downloads)) == (0, 2)


async def test_a_build_that_does_not_list_the_gpu_gives_way_to_the_next(releases):
    releases.offer(CUDA, build("CUDA0", only_if="{ echo 'GLIBC_2.38 not found'; false; }"))
    result = await setup("--yes")
    assert "Not cuda: it does not run here: GLIBC_2.38 not found" in result.stdout
    assert in_use().endswith("(vulkan)")
    assert "GLIBC_2.38 not found" in swapyard("doctor").stdout


async def test_the_cpu_comes_last_and_never_replaces_a_build_that_sees_the_gpu(releases):
    releases.offer(VULKAN, build(), tag="b2")
    releases.offer(CPU, build(), tag="b2")
    result = await setup("--yes", "--build", "b2")
    assert "Not vulkan: it does not list a GPU" in result.stdout
    assert (in_use(), "will lie idle" in result.stdout) == ("b2 (cpu)", True)
    await setup("--yes", "--backend", "vulkan")
    result = await setup("--yes", "--build", "b2")
    assert (result.returncode, in_use()) == (1, f"{TESTED_TAG} (vulkan)")


async def test_undo_goes_back_and_forth(releases, tmp_path):
    assert "no earlier build" in (await setup("--undo")).stderr
    await setup("--yes", "--backend", "cpu")
    (tmp_path / "mine.tgz").write_bytes(build("CUDA0"))
    await setup("--from", tmp_path / "mine.tgz")
    for expected in "from mine.tgz", f"{TESTED_TAG} (cpu)", "from mine.tgz":
        assert in_use() == expected
        await setup("--undo")


async def test_a_download_that_breaks_off_resumes(releases):
    releases.cut_after = 20_000
    result = await setup("--yes", "--backend", "vulkan")
    assert (result.returncode, "go on from where it stopped" in result.stderr) == (1, True)
    releases.cut_after = None
    releases.downloads.clear()
    await setup("--yes", "--backend", "vulkan")
    assert ([start for _, start in releases.downloads], bool(in_use())) == ([20_000], True)


async def test_a_bad_download_or_tag_is_named_and_changes_nothing(releases):
    await setup("--yes", "--backend", "cpu")
    releases.corrupt = True
    assert "its checksum is wrong" in (await setup("--yes")).stderr
    assert 'has no release "b0"' in (await setup("--yes", "--build", "b0")).stderr
    assert in_use().endswith("(cpu)")


@pytest.mark.parametrize(
    ("on_path", "is_ours"), [(None, False), ("", True), ("MTL0", True), ("CUDA0", False)]
)
async def test_found_models_use_the_build_unless_one_on_the_path_sees_the_gpu(
    releases, tools, home, on_path, is_ours
):
    await setup("--yes")
    write_gguf(home.lm_studio / "o/r/m.gguf", context_length=4096)
    if on_path is not None:
        tools.add("llama-server", server_that_lists(on_path))
    (model,) = json.loads(swapyard("check", "--json").stdout)["models"].values()
    ours = str(llama_cpp_folder() / "llama-server")
    assert model["cmd"].split()[0] == (ours if is_ours else "llama-server")
    assert json.loads(swapyard("ls", "--json").stdout)["models"][0]["runs_on"] == "GPU"


@needs_a_compiler
async def test_a_configs_llama_server_means_the_build_and_runs_on_the_gpu(
    releases, gpus, yard, weights
):
    gpus.plug_in(Device("Vulkan0", "NVIDIA GeForce RTX 4090", 24564), on_path=False)
    releases.offer(VULKAN, tarball({"llama-server": LLAMA_SERVER}))
    yard.write(models={"a": {"cmd": f"llama-server -m {weights} -c 512 --port ${{PORT}}"}})
    await yard.launch()
    assert "swapyard setup" in (await yard.ask("a")).text
    await setup("--yes", "--backend", "vulkan")
    await yard.echo("a", path="/v1/completions", prompt="Hello", max_tokens=2)
    assert gpus.held("Vulkan0")[0] > weights.stat().st_size / 2


def at_a_terminal(typed, *arguments):
    ours, theirs = os.openpty()
    streams = dict.fromkeys(["stdin", "stdout", "stderr"], theirs)
    os.write(ours, typed.encode())
    subprocess.run([SWAPYARD, *arguments], **streams, timeout=100)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as terminal:
        return terminal.read(2**16).decode()


@pytest.mark.parametrize("answer", ["y", "n"])
async def test_a_terminal_is_offered_setup_once_for_an_idle_gpu(releases, home, answer):
    write_gguf(home.lm_studio / "o/r/m.gguf", context_length=4096)
    offer = 'Run "swapyard setup" now?'
    assert offer not in swapyard("run", "absent", "Hello", input="").stdout
    typed = f"{answer}\n{answer}\nn\n"  # The last answer declines to pull the model.
    shown = await asyncio.to_thread(at_a_terminal, typed, "run", "absent", "Hello")
    assert (offer in shown, bool(in_use())) == (True, answer == "y")
    assert offer not in await asyncio.to_thread(at_a_terminal, "n\n", "run", "absent", "Hello")


async def test_doctor_names_each_problem_with_its_cure_and_shows_no_key(releases, home, tools):
    tools.add("llama-server", server_that_lists())
    model = {"cmd": "llama-server --api-key engine-key -m ~/engine-key.gguf --port ${PORT}"}
    config = {
        "apiKeys": ["our-own-key"],
        "models": {"a": model},
        "discover": {"stores": ["ollama"]},
    }
    (home.folder / "config.yaml").write_text(json.dumps(config))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        shown = swapyard("doctor", "--listen", port).stdout
    facts, problems = shown.split("Problems")
    assert all(part in facts for part in ("RTX 4090: 24.0 GiB", "sees no GPU", "~/.ollama/models"))
    assert all(part in problems for part in ('"swapyard setup"', "--listen", "does not exist"))
    assert not any(secret in shown for secret in ("engine-key", "our-own-key", str(home.folder)))
    (home.folder / "config.yaml").write_text("apiKeys: {our-own-key: [")
    shown = swapyard("doctor").stdout
    assert ('"swapyard check" explains it' in shown, "our-own-key" in shown) == (True, False)


async def test_a_llama_cpp_on_the_path_that_sees_only_a_smaller_card_gives_way(releases, tools):
    await setup("--yes")
    tools.add("llama-server", server_that_lists("CUDA0").replace("24564", "2048"))
    assert llama_command() == [str(llama_cpp_folder() / "llama-server")]
