import pytest

from proxy.backends.commands.containers import container_command, with_label
from proxy.machine.system.command_lines import split
from tests.support.configs import warnings


@pytest.mark.parametrize(
    ("command", "runtime", "image"),
    [
        ("docker run@ --rm -it --name run -p 80:80 image run", "docker", "image"),
        (
            "sudo /usr/bin/podman --root /x container run@ --init image",
            "sudo /usr/bin/podman --root /x",
            "image",
        ),
        ("env A=1 nerdctl run@ --gpus=all --ipc host image --port 1", "env A=1 nerdctl", "image"),
        ("sh -c 'docker rm -f a; exec docker run@ --name a image && true'", "docker", "image"),
        (
            "sh -c 'A=0 podman --log-level=error run@ image'",
            "env A=0 podman --log-level=error",
            "image",
        ),
        (
            "bash -e -o pipefail -c 'if true; then docker run@ -e \"A=;\" image; fi'",
            "docker",
            "image",
        ),
        ("docker run@ -a stdout -p80:80 -eA=1 image", "docker", "image"),
        ("podman run@ --unsetenv-all image", "podman", "image"),
        ("env -u FOO podman run@ image", "env -u FOO podman", "image"),
        ("sh -c 'docker start -a kept || docker run@ --name kept image'", "docker", "kept"),
        ("docker start -ai kept", "docker", "kept"),
    ],
)
def test_a_runtimes_command_is_recognised_and_labelled(command, runtime, image):
    argv = split(command.replace("@", ""), "posix")
    found = container_command(argv)
    assert (found.runtime, found.image, found.is_detached) == (tuple(runtime.split()), image, False)
    assert with_label(argv, "k=v") == split(command.replace("@", " --label=k=v"), "posix")


@pytest.mark.parametrize(
    "command",
    [
        "ssh box docker run image",
        "docker compose run a",
        "docker exec a run",
        "sh -c 'echo docker run x'",
    ],
)
def test_what_only_looks_like_one_is_left_as_it_is(command):
    assert (
        container_command(split(command, "posix")),
        with_label(split(command, "posix"), "k"),
    ) == (
        None,
        split(command, "posix"),
    )


def test_a_command_that_detaches_is_warned_of():
    (warning,) = warnings("models: {a: {cmd: 'docker run -dit -p ${PORT}:80 image'}}")
    assert "leave out -d" in warning
