"""The Dockerfile, built on a base that is laid out like llama.cpp's GPU images."""

import subprocess
from pathlib import Path

import httpx
import pytest

from tests.support.real import user
from tests.support.yard import CHAT, needs, until

pytestmark = [
    needs(False, "it downloads Debian, as root, to build an image; SWAPYARD_NO_SKIPS=1 runs it"),
    pytest.mark.xdist_group("image"),
    pytest.mark.timeout(900),
]
# Compiling llama-server would take ten minutes. This one is real llama.cpp too, and leaves a mark.
BASES_SERVER = """#!/bin/sh
echo "the base's own server, for $LLAMA_ARG_HOST"
exec swapyard engine "$@"
"""


@pytest.fixture(scope="module")
def image(podman, tmp_path_factory):
    folder = tmp_path_factory.mktemp("base")
    (server := folder / "llama-server").write_text(BASES_SERVER)
    hook = f'--customize-hook=install -D {server} "$1/app/llama-server"'
    packages = "--include=python3,python3-venv,ca-certificates"
    sources = [*Path("/etc/apt").glob("sources.list"), *Path("/etc/apt").glob("*/debian.sources")]
    base = folder / "base.tar"
    command = ["mmdebstrap", "--quiet", "--variant=apt", packages, hook, "", base, sources[-1]]
    subprocess.run(command, check=True, stdin=subprocess.DEVNULL)
    podman("import", "--change=ENV LLAMA_ARG_HOST=0.0.0.0", base, "localhost/base")
    base.unlink()
    trust = "--volume=/etc/ssl/certs:/etc/ssl/certs:ro"
    podman(
        *("build", "--pull=never", "--format=docker", "--network=host", "--layers=false", trust),
        "--env=PIP_CERT=/etc/ssl/certs/ca-certificates.crt",
        *("--build-arg=BASE_IMAGE=localhost/base", "--tag=swapyard", Path(__file__).parents[2]),
    )
    return "localhost/swapyard"


async def test_the_image_serves_a_model_with_its_bases_own_server(
    podman, image, only_loopback, weights
):
    run = "run", "--detach", "--pull=never", "--network=host", "--name=yard", "--memory=2g"
    podman(*run, f"--volume={weights}:/models/smol.gguf:ro", image, "--models", "/models")
    await until(lambda: "listening" in podman("logs", "yard"), timeout=60)
    async with httpx.AsyncClient(base_url="http://127.0.0.1:8080", timeout=60) as http:
        ask = {"model": "smol", "messages": user("Hello"), "max_tokens": 4}
        answer = await http.post(CHAT, json=ask)
        assert answer.json()["choices"][0]["message"]["content"]
        assert "the base's own server, for 127.0.0.1" in (await http.get("/logs")).text
        (ram,) = (await http.get("/api/state")).json()["memory"]
        assert ram["used"] < ram["total"] == 2 * 2**30
    podman("healthcheck", "run", "yard")
    podman("stop", "yard")
    assert podman("inspect", "--format", "{{.State.ExitCode}}", "yard") == "0"
