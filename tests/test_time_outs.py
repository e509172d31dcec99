"""The suite itself ends, however it was started and whatever its tests wait for."""

import subprocess
import sys
from pathlib import Path

from tests.support.yard import posix_only

TESTS = """
import asyncio, signal, subprocess, pytest

def test_interrupts():
    with subprocess.Popen(["sleep", "300"]) as child:
        child.send_signal(signal.SIGINT)
    assert child.returncode == -signal.SIGINT

@pytest.fixture
def child():
    with subprocess.Popen(["sleep", "300"]) as child:
        yield child

@pytest.mark.timeout(0.5)
async def test_waits(child):
    await asyncio.Event().wait()
"""


@posix_only
def test_in_a_background_job_children_take_ctrl_c_and_no_wait_outlasts_a_time_out(tmp_path):
    (tmp_path / "test_it.py").write_text(TESTS)
    plugins = "pytest_timeout", "pytest_asyncio.plugin", "tests.support.time_outs"
    command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", sys.executable, "-m", "pytest", "-rA"]
    command += ["--disable-plugin-autoload", "--assert=plain", "--asyncio-mode=auto", tmp_path]
    command += [f"-p{plugin}" for plugin in plugins]
    root = Path(__file__).parents[1]
    result = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=100)
    outcomes = [line.split()[0] for line in result.stdout.splitlines() if "py::test_" in line]
    assert outcomes == ["PASSED", "FAILED"], result.stdout + result.stderr
