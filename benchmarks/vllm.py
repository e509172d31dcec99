"""A config entry for real vLLM, as docs/architecture.md sets it up."""

import os
from typing import Any

from proxy.config.writing import quoted


def vllm(**settings: Any) -> dict[str, Any]:
    python, model = os.environ["SWAPYARD_VLLM_PYTHON"], os.environ["SWAPYARD_VLLM_MODEL"]
    command = quoted(python, "-m", "vllm.entrypoints.openai.api_server", "--model", model)
    flags = "--served-model-name served --dtype float32 --max-model-len 2048 --enforce-eager"
    env = "HF_HUB_OFFLINE=1 VLLM_NO_USAGE_STATS=1 VLLM_CPU_KVCACHE_SPACE=1 OMP_NUM_THREADS=1"
    env += " VLLM_CPU_OMP_THREADS_BIND=nobind VLLM_HOST_IP=127.0.0.1 GLOO_SOCKET_IFNAME=lo"
    cmd = f"{command} {flags} --host 127.0.0.1 --port ${{PORT}}"
    return {"cmd": cmd, "env": env.split(), "useModelName": "served", **settings}
