import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.yard import linux_only

pytestmark = [linux_only, pytest.mark.timeout(400), pytest.mark.xdist_group("chaos")]


def chaos(yard, *flags):
    command = [sys.executable, "-m", "benchmarks", "chaos", "--start-port", str(yard.start_port)]
    return subprocess.run(
        [*command, *flags], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )


@pytest.mark.parametrize(("scheduler", "swapper"), [("fifo", "matrix"), ("adaptive", "budget")])
def test_a_short_chaos_run_breaks_nothing(yard, scheduler, swapper):
    result = chaos(yard, "--requests", "6000", "--scheduler", scheduler, "--swapper", swapper)
    assert result.returncode == 0, result.stdout + result.stderr


def test_planted_bugs_fail_their_checks(yard):
    bugs = ["open-scope", "stray-error", "evicts-nothing", "blamed-line", "kept-file", "traceback"]
    bugs += ["foreign-prompt", "loads-run-on"]
    flags = "--requests", "4000", "--scheduler", "fifo", "--swapper", "group"
    result = chaos(yard, *flags, *(f"--plant={bug}" for bug in bugs))
    assert result.returncode == 0, result.stdout + result.stderr
