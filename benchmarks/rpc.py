"""llama.cpp's RPC servers, which it takes for GPUs, with sizes of our choice."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

# A server tells the machine's RAM as its size.
_OTHER_RAM = """
long __sysconf(int); long atol(const char *); char *getenv(const char *);
long sysconf(int name) { return name == %d ? atol(getenv("PAGES")) : __sysconf(name); }
"""


@contextmanager
def rpc_devices(programs: Path, sizes_by_port: Mapping[int, int]) -> Iterator[str]:
    """Gives the value for `--rpc`. It needs glibc and a C compiler."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        library, code = f"{folder}/ram.so", _OTHER_RAM % os.sysconf_names["SC_PHYS_PAGES"]
        build = ["cc", "-shared", "-fPIC", "-xc", "-", "-o", library]
        subprocess.run(build, input=code, text=True, check=True)
        for port, size in sizes_by_port.items():
            env = {"LD_PRELOAD": library, "PAGES": str(size // os.sysconf("SC_PAGE_SIZE"))}
            server = subprocess.Popen(
                [programs / "ggml-rpc-server", "-H", "127.0.0.1", "-p", str(port), "-t", "1"],
                env=os.environ | env,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            stack.callback(server.wait)
            stack.callback(server.kill)
            while not psutil.Process(server.pid).net_connections("tcp"):
                assert server.poll() is None, "an RPC server did not start"
                time.sleep(0.01)
        yield ",".join(f"127.0.0.1:{port}" for port in sizes_by_port)
