"""A library in place of Vulkan's loader has GPUs that no vendor's tool and no name would tell."""

import json
import subprocess

import pytest

from tests.support.ggufs import write_gguf
from tests.support.gpu.machine import needs_a_compiler
from tests.support.yard import linux_only, swapyard

pytestmark = [needs_a_compiler, linux_only]
LOADER = r"""
#include <stdlib.h>
#include <string.h>
typedef struct { int ids[4], type; char name[256]; } Properties;
static Properties devices[] = {{{}, 4, "llvmpipe"}, {{}, 1, "Acme Vision"}, {{}, 2, "Acme Card"}};
int vkCreateInstance(void) { if (getenv("DRIVER_CRASHES")) abort(); return 0; }
int vkEnumeratePhysicalDevices(void *instance, unsigned *count, void **handles) {
    for (*count = 0; *count < 3; ++*count) handles[*count] = &devices[*count];
    return 0;
}
void vkGetPhysicalDeviceProperties(Properties *device, Properties *out) { *out = *device; }
"""


@pytest.fixture(autouse=True)
def loader(home, monkeypatch):
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-o", home.folder / "libvulkan.so.1", "-"]
    subprocess.run(command, input=LOADER.encode(), check=True)
    monkeypatch.setenv("LD_LIBRARY_PATH", str(home.folder))
    write_gguf(home.lm_studio / "o/r/m.gguf", 2**20, context_length=4096)


def test_an_idle_card_that_only_vulkan_knows_is_named(tools):
    tools.llama_server()
    assert "Acme Card lies idle" in swapyard("ls").stdout


def test_vulkan_says_what_is_integrated_where_an_older_engine_does_not(tools):
    tools.llama_server("Vulkan:Acme Vision:8", "Vulkan:Acme Card:8")
    assert list(json.loads(swapyard("plan", "--json").stdout)["devices"]) == ["ram", "gpu1"]


def test_a_driver_that_crashes_takes_nothing_with_it(tools, monkeypatch):
    tools.llama_server()
    monkeypatch.setenv("DRIVER_CRASHES", "1")
    result = swapyard("ls")
    assert (result.returncode, "idle" in result.stdout) == (0, False)
