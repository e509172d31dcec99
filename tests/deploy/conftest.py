import subprocess
import tarfile

import pytest

CONTAINERS = """
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
tmp_dir = "{0}/tmp"
"""
STORAGE = """
[storage]
driver = "vfs"
graphroot = "{0}/graph"
runroot = "{0}/run"
"""


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    """Runs podman, with a store of its own that holds one empty image."""
    folder = tmp_path_factory.mktemp("podman")

    def run(*words, check=True):
        result = subprocess.run(["podman", *map(str, words)], capture_output=True, text=True)
        assert not (check and result.returncode), result.stdout + result.stderr
        return result.stdout.strip()

    with pytest.MonkeyPatch.context() as patch:
        for name, text in ("CONTAINERS_CONF", CONTAINERS), ("CONTAINERS_STORAGE_CONF", STORAGE):
            (folder / name).write_text(text.format(folder))
            patch.setenv(name, str(folder / name))
        with tarfile.open(folder / "empty.tar", "w") as image:
            image.add(folder / "CONTAINERS_CONF", "empty")
        run("import", folder / "empty.tar", "localhost/empty")
        yield run
        run("rm", "--all", "--force", "--time", 0)
        run("rmi", "--all", "--force")
