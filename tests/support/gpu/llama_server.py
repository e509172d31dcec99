"""The embedded llama.cpp as `llama-server`, on the GPUs in the gpus.json that TEST_GPUS holds."""

import ctypes
import json
import os
from pathlib import Path

from xllamacpp import xllamacpp

from proxy.cli.engine import engine

folder = Path(os.environ["TEST_GPUS"])
ctypes.CDLL(xllamacpp.__file__, ctypes.RTLD_GLOBAL)
backend = ctypes.CDLL(str(folder / "backend.so"))
for name, description, mebibytes, is_integrated in json.loads((folder / "gpus.json").read_text()):
    size = ctypes.c_size_t(mebibytes * 2**20)
    backend.add_gpu(name.encode(), description.encode(), size, ctypes.c_bool(is_integrated))
backend.register_gpus.restype = ctypes.c_bool
assert backend.register_gpus(bytes(folder / "ledger")), "ggml's interface has changed"
engine()
