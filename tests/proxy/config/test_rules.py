import json
import re
import shlex
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from proxy.backends.commands import words as commands
from tests.support.configs import ONE_MODEL, TWO_MODELS, errors, loaded, warnings
from tests.support.yard import posix_only

FIT = TWO_MODELS + "selectors: {pick: {strategy: fit, targets: [%s]}}"
EXAMPLE = Path(__file__).parents[3] / "config.example.yaml"


@pytest.mark.parametrize("router", ["group", "matrix"])
def test_the_example_loads_as_it_is_with_either_router(router):
    config = loaded(EXAMPLE.read_text().replace("use: group", f"use: {router}"))
    assert (config.swapper_name, config.warnings) == (router, ())


def test_defaults_are_llama_swaps():
    config = loaded(ONE_MODEL)
    model = config.models["a"]
    assert (model.port, model.ttl, model.unload_timeout, model.start_timeout) == (5800, 0, 10, 120)
    assert model.with_port(model.settings.proxy) == "http://localhost:5800"
    assert model.settings.check_endpoint == "/health"
    assert list(model.settings.timeouts.model_dump().values())[:6] == [30, 30, 0, 10, 1, 90]
    assert (config.settings.log_level, config.settings.log_to_stdout) == ("info", "proxy")
    assert config.settings.metrics_max_in_memory == 1000


def test_a_model_falls_back_on_global_times():
    models = loaded("""
        globalTTL: 1h30m
        unloadTimeout: 250ms
        models:
          a: {cmd: "run ${PORT}", ttl: -1, unloadTimeout: 0}
          b: {cmd: "run ${PORT}", ttl: 0, unloadTimeout: 3}
    """).models
    assert [(m.ttl, m.unload_timeout) for m in models.values()] == [(5400, 0.25), (0, 3)]


def test_ports_go_in_sorted_order_to_commands_that_ask_for_one():
    models = loaded("""
        startPort: 9000
        macros: {port: "--port ${PORT}"}
        models:
          z: {cmd: "run ${port}"}
          b: {cmd: "run\\n# ${PORT}", proxy: "http://127.0.0.1:1"}
          A: {cmd: "run ${PORT}"}
    """).models
    assert {model.id: model.port for model in models.values()} == {"A": 9000, "b": None, "z": 9001}


@posix_only
def test_a_command_splits_as_posix_says_without_its_comment_lines():
    model = loaded(r"""
        models:
          a:
            cmd: |
              run ${PORT} \
                # ${unknown} and ${env.UNSET}
                --kwargs '{"a": "b c"}' "x \"y\" \$z \n" a\ b '' C:\x#y
    """).models["a"]
    assert model.argv[2:] == ("--kwargs", '{"a": "b c"}', 'x "y" $z \\n', "a b", "", "C:x#y")


def test_a_models_macro_overrides_a_global_one_even_inside_another():
    models = loaded(
        """
        macros: {ctx: 4096, t: 1.0, run: "${env.BIN} -c ${ctx} -t ${t} ${MODEL_ID} ${PORT}"}
        models:
          a: {cmd: "${run}"}
          b: {cmd: "${run}", macros: {ctx: 8192, t: "0.70"}}
        """,
        BIN="srv",
    ).models
    assert models["a"].argv == ("srv", "-c", "4096", "-t", "1", "a", "${PORT}")
    assert models["b"].argv == ("srv", "-c", "8192", "-t", "0.70", "b", "${PORT}")


def test_a_value_that_is_one_macro_keeps_its_type():
    settings = (
        loaded("""
        macros: {n: 5, quoted: "5", flag: true, word: on}
        models:
          a:
            cmd: run ${PORT}
            ttl: ${n}
            unlisted: ${word}
            metadata: {all: ["${n}", "${quoted}", "${flag}", "${word}", "n=${n}", no, 0.5, ~]}
    """)
        .models["a"]
        .settings
    )
    assert (settings.ttl, settings.unlisted) == (5, True)
    assert settings.metadata["all"] == [5, "5", True, "on", "n=5", "no", 0.5, None]


def test_an_env_macro_works_unquoted_in_a_flow_list_and_is_never_yaml():
    config = loaded(ONE_MODEL + "apiKeys: [${env.KEY}, b]", KEY='a:"${x}",#')
    assert [key.key for key in config.settings.api_keys] == ['a:"${x}",#', "b"]


def test_anchors_and_merge_keys_work():
    models = loaded("""
        base: &base {cmd: "run ${PORT} ${MODEL_ID}", ttl: 1, name: base}
        more: &more {ttl: 2, description: more}
        models:
          a: *base
          b: {name: own, <<: [*more, *base]}
    """).models
    assert (models["a"].argv[2], models["b"].argv[2]) == ("a", "b")
    assert (models["b"].ttl, models["b"].settings.name) == (2, "own")


def test_every_error_comes_at_once_with_its_line():
    assert errors("""
        logLevel: loud
        models:
          qwen:
            cmd: run ${PORT} ${typo}
            ttl: five
            aliases: {a: b}
          bare:
            name: no command
        groups:
          one: {members: [qwen, bare]}
          two: {members: [qwen]}
    """) == [
        "c.yaml:1: logLevel: expected 'debug', 'info', 'warn', 'warning' or 'error', got \"loud\"",
        "c.yaml:4: models.qwen.cmd: unknown macro ${typo}",
        'c.yaml:5: models.qwen.ttl: expected a duration such as 300 or "5m", got "five"',
        "c.yaml:6: models.qwen.aliases: expected a list, got a mapping",
        "c.yaml:7: models.bare.cmd: is required",
        'c.yaml:11: groups.two.members.0: "qwen" is already in the group "one"',
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no model"),
        ("- a", "at the top level"),
        ("models: [a]", "expected a mapping"),
        ("models: {a: }", "cmd: is required"),
        ("models: {a: {cmd: ''}}", "cannot be empty"),
        ("models: {a: {cmd: run}}", "has no ${PORT}"),
        ("models: {a: {cmd: run, proxy: 'http://h:${PORT}'}}", "uses ${PORT}, but cmd does not"),
        ("models: {a: {cmd: run, proxy: 'localhost:1'}}", "expected a URL"),
        ("models: {a: {cmd: 'run ${PORT} ${PID}'}}", "only in cmdStop"),
        ("models: {a: {cmd: 'run ${PORT} \"x'}}", "never closed"),
        ("models: {a: {cmd: 'run ${PORT}', env: [X]}}", "expected NAME=value"),
        ("models: {a: {cmd: 'run ${PORT} ${env.X}'}}", "variable X is not set"),
        ("models: {a: {cmd: 'run ${PORT} ${m}', macros: {m: '${m}'}}}", "use each other"),
        (ONE_MODEL + "macros: {PORT: 1}", "reserved"),
        (ONE_MODEL + "macros: {'a b': 1}", "1-63 of"),
        (ONE_MODEL + "macros: {m: [1]}", "expected text"),
        (ONE_MODEL + "macros: {unused: '${env.X}'}", "variable X is not set"),
        (ONE_MODEL + "apiKeys: ['']", "cannot be empty"),
        (ONE_MODEL + "apiKeys: [{key: k, model: [a]}]", 'did you mean "models"'),
        (ONE_MODEL + "apikeys: [k]", 'did you mean "apiKeys"'),
        (ONE_MODEL + "maxBodySize: lots", "expected a size"),
        ("models: {a: {cmd: run, proxy: 'http://h:1', instances: 2}}", "share one port"),
        ("models: {a: {cmd: 'run ${HOST} ${PORT}', ray: {gpus: 1}}}", "needs cluster.ray.address"),
        ("models: {a: {cmd: 'run ${HOST} ${PORT}'}}", "needs ray"),
        ("models: {a: {cmd: 'run ${PORT} ${INSTANCE}'}}", "needs instances"),
        ("models: {a: {cmd: 'run ${PORT}', sleep: {sleep: [/x]}}}", "both sleep and wake"),
        (
            FIT % "{model: a, tokens: [0, 10]}, {model: b, tokens: [20, 30]}",
            "takes 11 to 19 tokens",
        ),
        (FIT % "{model: a, inputs: [4, 4]}, {model: b, inputs: [8, 8]}", "a single input"),
        (FIT % "{model: a, inputs: [1, 4]}, b", "each needs a range"),
        (ONE_MODEL + "selectors: {s: {strategy: pin, targets: [s]}}", "is a selector"),
        (ONE_MODEL + "profiles: {p: {pins: {a: b}}}", 'no model "b"'),
        (ONE_MODEL + "defaultModel: b", 'no model "b"'),
        (TWO_MODELS.replace("b: {", "b: {aliases: [x], "), '"x" already names the model "a"'),
        (ONE_MODEL + "groups: {g: {}}\nmatrix: {sets: {s: a}}", 'beside "groups"'),
        (ONE_MODEL + "groups: {g: {}}\nrouting: {router: {use: group}}", "older spelling"),
        (ONE_MODEL + "matrix: {sets: {s: a & nope}}", 'sets.s: there is no model "nope"'),
        (ONE_MODEL + "matrix: {sets: {s: +t, t: +s}}", "include each other"),
        (ONE_MODEL + "matrix: {sets: {s: a}, evict_costs: {a: 0}}", "greater than 0"),
        (ONE_MODEL + "routing: {router: {use: matrix}}", "is required when"),
        (ONE_MODEL + "routing: {router: {use: groups}}", 'did you mean "group"'),
        (ONE_MODEL + "routing: {router: {use: 'nowhere:X'}}", "cannot import"),
        (ONE_MODEL + "routing: {scheduler: {use: 'json:loads'}}", "schedulers.Scheduler"),
    ],
)
def test_a_mistake_gets_one_error_that_names_it(text, message):
    (error,) = errors(text)
    assert message in error


def test_a_matrix_var_wins_over_a_model_id():
    plan = loaded(
        TWO_MODELS + "matrix: {vars: {a: b}, sets: {s: a}, evict_costs: {a: 4}}"
    ).swapper_plan
    assert (plan.sets["s"].models, plan.evict_costs) == ({"b"}, {"b": 4})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            ONE_MODEL + "globalTtl: 5",
            'c.yaml:2: unknown key "globalTtl" is ignored; did you mean "globalTTL"?',
        ),
        ("models: {a: {cmd: 'run ${PORT} # why'}}", 'a "#" inside a line'),
        ("models: {a: {cmd: 'run ${PORT}', timeouts: {expectContinue: 2}}}", "has no effect"),
        ("models: {a: {cmd: 'run ${PORT}', filters: {stripParams: model}}}", "cannot be stripped"),
        (ONE_MODEL + "groups: {g: {members: [b]}}", 'no model "b"'),
        (ONE_MODEL + "hooks: {on_startup: {preload: [b]}}", 'no model "b"'),
        (ONE_MODEL + "routing: {scheduler: {settings: {fifo: {maxHolt: 1}}}}", '"maxHold"'),
        (ONE_MODEL + "routing: {router: {settings: {matrix: {sets: {s: a}}}}}", "are ignored"),
    ],
)
def test_what_is_ignored_gets_a_warning(text, message):
    (warning,) = warnings(text)
    assert message in warning


@posix_only
@given(st.lists(st.text("a '\"\\$#é\t", max_size=6), min_size=1))
def test_words_quoted_for_a_shell_split_back_into_themselves(words):
    assert commands.split(shlex.join(["run", *words])) == ["run", *words]


MACRO_TEXT = st.lists(
    st.sampled_from(["${a}", "${b}", "${c}", "$", "{", "}", "x", "${"]), max_size=4
).map("".join)


@given(st.fixed_dictionaries(dict.fromkeys("abc", MACRO_TEXT)), MACRO_TEXT)
def test_macros_expand_as_plain_recursion_would_or_are_refused(macros, text):
    def expand(text, depth=0):
        if depth > 3:
            raise KeyError("a cycle")
        return re.sub(r"\$\{(\w+)\}", lambda used: expand(macros[used[1]], depth + 1), text)

    config = json.dumps({"macros": macros, "models": {"m": {"cmd": "run ${PORT}", "name": text}}})
    try:
        expected = expand(text)
    except KeyError:
        assert errors(config)
    else:
        assert loaded(config).models["m"].settings.name == expected
