"""A real Ray cluster, in a network namespace that has only loopback.

Ray looks for its own address by way of a public one, and listens on every interface.
"""

import os
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

HEAD = "127.0.0.10"  # Ray would replace 127.0.0.1 with an address of its own choice.


class Cluster:
    def __init__(self, port):
        self.address = f"{HEAD}:{port}"
        self.folder = Path(tempfile.mkdtemp(prefix="ray"))  # Short, as it holds Unix sockets.
        self.nodes = {}
        self._started = 0
        head = [
            "--head",
            f"--port={port}",
            "--include-dashboard=false",
            f"--temp-dir={self.folder}",
        ]
        self._start(HEAD, *head, "--num-cpus=0", "--num-gpus=0")

    def add_worker(self, host):
        """With one declared GPU, and a resource named for it."""
        resources = f'--resources={{"at-{host}": 10}}'
        self._start(host, f"--address={self.address}", "--num-cpus=1", "--num-gpus=1", resources)

    def kill(self, host):
        """As when a machine loses its Ray, though not its engines."""
        node = psutil.Process(self.nodes[host].pid)
        for process in [node, *node.children()]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.nodes.pop(host).wait()

    def close(self):
        """All that is in the namespace was started here, Ray's orphaned agents included."""
        namespace = os.readlink("/proc/thread-self/ns/net")
        assert namespace != os.readlink(f"/proc/{os.getppid()}/ns/net")
        for pid in set(psutil.pids()) - {os.getpid()}:
            with suppress(OSError):
                if os.readlink(f"/proc/{pid}/ns/net") == namespace:
                    os.kill(pid, signal.SIGKILL)
        for node in self.nodes.values():
            node.wait()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _start(self, host, *flags):
        self._started += 1
        first_port, log = 30000 + 200 * self._started, self.folder / f"node-{self._started}"
        command = [
            Path(sys.executable).with_name("ray"),
            "start",
            "--block",
            "--disable-usage-stats",
        ]
        command += [f"--node-ip-address={host}", "--object-store-memory=80000000", *flags]
        command += [f"--min-worker-port={first_port}", f"--max-worker-port={first_port + 199}"]
        with log.open("w") as output:
            self.nodes[host] = subprocess.Popen(command, stdout=output, stderr=output)
        while "--block" not in log.read_text():
            assert self.nodes[host].poll() is None, log.read_text()
            time.sleep(0.1)


@pytest.fixture(scope="module")
def cluster(only_loopback):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_health_check_period_ms": "1000",
            "RAY_health_check_initial_delay_ms": "1000",
            "RAY_gcs_rpc_server_reconnect_timeout_s": "10",
            "PYTHONUNBUFFERED": "1",
        }.items():
            patch.setenv(name, value)
        cluster = Cluster(6379)
        try:
            for host in ("127.0.0.2", "127.0.0.3"):
                cluster.add_worker(host)
            yield cluster
        finally:
            cluster.close()
