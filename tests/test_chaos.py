import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.yard import needs

PAIRINGS = [("fifo", "group"), ("adaptive", "matrix"), ("adaptive", "budget")]


@needs(sys.platform == "linux", "the benchmarks need Linux")
@pytest.mark.timeout(400)
@pytest.mark.parametrize(("scheduler", "swapper"), PAIRINGS)
def test_a_short_chaos_run_breaks_nothing(yard, scheduler, swapper):
    flags = ["--scheduler", scheduler, "--swapper", swapper, "--start-port", str(yard.start_port)]
    command = [sys.executable, "-m", "benchmarks", "chaos", "--requests", "5000", *flags]
    result = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
