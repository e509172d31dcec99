"""Config entries for real engines."""

from proxy.config.writing import quoted
from tests.support.yard import SWAPYARD


def llama(weights, *flags, **settings):
    command = quoted(SWAPYARD, "engine", "-m", weights, "-c", 2048, "-t", 1)
    return {"cmd": f"{command} {' '.join(map(str, flags))} --port ${{PORT}}", **settings}


def embedder(weights, *flags, **settings):
    return llama(weights, "--embeddings", "--pooling", "mean", *flags, **settings)


def user(text):
    return [{"role": "user", "content": text}]
