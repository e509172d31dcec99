"""Models for real llama.cpp that cost less than SmolLM2, where their answers do not matter."""

import pytest

from tests.support.ggufs import write_hollow, write_shallow, write_tiny


@pytest.fixture(scope="session")
def shallow(tmp_path_factory, weights):
    return write_shallow(tmp_path_factory.mktemp("shallow") / "shallow.gguf", weights)


@pytest.fixture(scope="session")
def slow_writer(tmp_path_factory, weights):
    """Its many words make a long answer last for seconds, so that a test can see it under way."""
    return write_tiny(tmp_path_factory.mktemp("slow") / "slow.gguf", "gemma3", weights, words=49152)


@pytest.fixture(scope="session")
def dense(tmp_path_factory, weights):
    """It has 90 MiB in 30 layers, as SmolLM2 has."""
    file = tmp_path_factory.mktemp("dense") / "dense.gguf"
    return write_hollow(file, weights, 30, 512, 2560, 1)


@pytest.fixture(scope="session")
def moe(tmp_path_factory, weights):
    """It has 1,100 MiB, nearly all of them experts."""
    file = tmp_path_factory.mktemp("moe") / "moe.gguf"
    return write_hollow(file, weights, 16, 512, 512, 1, 132)
