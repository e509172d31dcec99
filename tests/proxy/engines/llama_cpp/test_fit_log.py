import pytest

from proxy.backends import backend_for
from proxy.backends.llama_cpp_fit import may_skip_its_fit, variables_to_repeat
from proxy.engines.llama_cpp.fit_log import fit_in
from tests.support.fuzzing import damaged, fuzz

OPENING = """
| memory breakdown [MiB] | total free self model context compute unaccounted |
|   - CUDA0 (A card) | 8000 = 7900 + (9000 = 8800 + 100 + 100) + -8900 |
projected to use 9000 MiB of device memory
"""
END = "successfully fit params\nfitting params to free memory took 3.50 seconds\n"


def trial(layers, partial, overflow, verdict=""):
    row = f"id=0, n_layer={layers:2}, n_part={partial:2}, overflow_type={overflow}, mem= 1 MiB"
    return f"memory for test allocation by device:\n{row}\n{verdict}\n"


DIVIDED = (
    OPENING
    + trial(0, 0, 4)
    + trial(9, 8, 4, "set ngl_per_device[0].n_layer=9")
    + trial(9, 3, 2, "set ngl_per_device[0].(n_layer, n_part, overflow_type)=(9, 3, UP)")
    + trial(9, 3, 3)
    + "  - CUDA0 (A card):  9 layers ( 3 overflowing),  6800 MiB used\n"
    + END
)


def flags(command="", **env):
    return backend_for(f"llama-server -m a.gguf {command}".split(), env, None)


def test_the_answer_is_the_last_division_that_was_taken():
    assert variables_to_repeat(fit_in(DIVIDED), flags()) == {
        "LLAMA_ARG_FIT": "off",
        "LLAMA_ARG_N_GPU_LAYERS": "9",
        "LLAMA_ARG_OVERRIDE_TENSOR": r"blk\.6\.ffn_(gate|down)=CPU,"
        r"blk\.(7|8)\.ffn_(gate|up|gate_up|down)_(ch)?exps=CPU",
    }


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("( 3 overflowing)", "( 4 overflowing)"),
        ("overflow_type=2", "overflow_type=7"),
        ("n_part=", "n_partial="),
        ("set ngl_per_device[", "took ["),
        ("successfully fit params", "encountered an error"),
        ("memory took", "memory needed"),
    ],
)
def test_a_log_that_is_not_wholly_understood_gives_no_answer(old, new):
    assert fit_in(DIVIDED.replace(old, new)) is None


def test_a_fit_that_gave_up_before_the_users_flags_changes_nothing():
    log = OPENING + "failed to fit params: n_gpu_layers already set by user to 99\n"
    fit = fit_in(log + END.partition("\n")[2])
    assert variables_to_repeat(fit, flags("-ngl 99")) == {"LLAMA_ARG_FIT": "off"}


def test_no_fit_is_repeated_against_the_users_own_word():
    assert variables_to_repeat(fit_in(DIVIDED), flags("-ngl auto")) is None
    own = flags("--fit on"), flags(LLAMA_ARG_FIT="on"), flags("--rpc 127.0.0.1:1")
    assert [may_skip_its_fit(each, each) for each in (flags(), *own)] == [True, False, False, False]


@pytest.mark.parametrize(("words", "may_skip"), [("", True), ("--sleep-idle-seconds 9", False)])
def test_an_engine_that_loads_again_by_itself_keeps_its_own_fit(words, may_skip):
    backend = flags(words)
    assert may_skip_its_fit(backend, backend) == may_skip


@fuzz(damaged([DIVIDED.encode()]))
def test_a_damaged_log_gives_no_fit_or_one_that_can_be_repeated(log):
    if fit := fit_in(log.decode(errors="replace")):
        assert variables_to_repeat(fit, flags())["LLAMA_ARG_FIT"] == "off"
