"""The flags with which a command takes the placing of a model into its own hands."""

import pytest

from proxy.backends.llama_cpp_fit import variables_to_see_the_fit
from proxy.config.writing import as_yaml
from tests.support.configs import loaded


def llama(flags="", env=()):
    model = {"cmd": f"llama-server --port ${{PORT}} -m m.gguf {flags}", "env": list(env)}
    return loaded(as_yaml({"models": {"m": model}})).models["m"].backend


@pytest.mark.parametrize(
    ("flags", "env"), [("-ncffn 4", []), ("--n-cpu-ffn 4", []), ("", ["LLAMA_ARG_N_CPU_FFN=4"])]
)
def test_dense_layers_on_the_cpu_leave_nothing_to_fit(flags, env):
    backend = llama(flags, env)
    assert (backend.keeps_a_part_on_the_cpu(32), backend.fit_margin) == (True, None)


def test_disabled_turns_the_fit_off():
    assert llama("--fit enabled").fit_margin
    assert llama("--fit disabled").fit_margin is None


def test_a_verbose_log_is_left_as_it_is():
    assert variables_to_see_the_fit(llama())
    assert not variables_to_see_the_fit(llama("--log-verbose"))
