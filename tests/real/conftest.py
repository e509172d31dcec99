"""Models for real llama.cpp that cost less than SmolLM2, where their answers do not matter."""

import pytest

from tests.support.ggufs import write_hollow, write_shallow


@pytest.fixture(scope="session")
def shallow(tmp_path_factory, weights):
    return write_shallow(tmp_path_factory.mktemp("shallow") / "shallow.gguf", weights)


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
