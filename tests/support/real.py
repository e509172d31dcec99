"""Config entries for real engines."""

import os

from proxy.config.writing import quoted
from tests.support.yard import SWAPYARD


def llama(weights, *flags, **settings):
    command = quoted(SWAPYARD, "engine", "-m", weights, "-c", 2048, "-t", 1)
    return {"cmd": f"{command} {' '.join(map(str, flags))} --port ${{PORT}}", **settings}


def embedder(weights, *flags, **settings):
    return llama(weights, "--embeddings", "--pooling", "mean", *flags, **settings)


def vllm(**settings):
    python, model = os.environ["SWAPYARD_VLLM_PYTHON"], os.environ["SWAPYARD_VLLM_MODEL"]
    command = quoted(python, "-m", "vllm.entrypoints.openai.api_server", "--model", model)
    flags = "--served-model-name served --dtype float32 --max-model-len 2048 --enforce-eager"
    env = "HF_HUB_OFFLINE=1 VLLM_NO_USAGE_STATS=1 VLLM_CPU_KVCACHE_SPACE=1 OMP_NUM_THREADS=1"
    env += " VLLM_CPU_OMP_THREADS_BIND=nobind VLLM_HOST_IP=127.0.0.1 GLOO_SOCKET_IFNAME=lo"
    cmd = f"{command} {flags} --host 127.0.0.1 --port ${{PORT}}"
    return {"cmd": cmd, "env": env.split(), "useModelName": "served", **settings}


def user(text):
    return [{"role": "user", "content": text}]
