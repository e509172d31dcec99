"""Files as people save them, and as nobody should."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.app.loading import load, load_text
from proxy.config import ConfigError, Files
from proxy.config.export import resolved_json
from proxy.config.writing import as_yaml
from tests.support.configs import ONE_MODEL, errors, loaded

CLEAN = """\
models:
  3.10:
    cmd: |
      run --port ${PORT} \\
        --name "é"
    aliases: [007, no, 1e3]
  007.0:
    cmd: >
      run
      ${PORT}
groups:
  on: {members: [3.10], swap: off}
"""


def from_bytes(tmp_path, data):
    (tmp_path / "c.yaml").write_bytes(data)
    return load(Files(tmp_path / "c.yaml"))


def test_names_stay_as_typed():
    config = loaded(CLEAN)
    assert sorted(config.ids) == ["007", "007.0", "1e3", "3.10", "no"]
    (group,) = config.swapper_plan
    assert (group.name, group.members, group.swap) == ("on", ["3.10"], False)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
)
def test_any_encoding_and_line_ending_gives_the_same_config(tmp_path, encoding, newline):
    config = from_bytes(tmp_path, CLEAN.replace("\n", newline).encode(encoding))
    assert resolved_json(config) == resolved_json(loaded(CLEAN))


def test_a_legacy_code_page_is_refused_rather_than_guessed(tmp_path):
    with pytest.raises(ConfigError, match=r"c.yaml:5: byte 0xe9 .* save the file as UTF-8"):
        from_bytes(tmp_path, CLEAN.encode("cp1252"))


@pytest.mark.parametrize(
    ("text", "error"),
    [
        (
            ONE_MODEL + "globalTTL: 1\nglobalTTL: 2",
            'c.yaml:3: "globalTTL" is repeated (first on line 2)',
        ),
        ("models:\n  a:\n\tcmd: run", "c.yaml:3: a tab indents this line"),
        ("models:\n  a:\n    cmd: |\n      run\n\t--flag", "c.yaml:5: a tab indents this line"),
        ("models:\n  a: b: c", "c.yaml:2: invalid YAML: mapping values are not allowed"),
        ("models: {}\n\x00", "c.yaml:2: holds a control character"),
        ("globalTTL:\xa05\n\nmodels:\n  a: 1", "c.yaml:1: a no-break space"),
        ("```yaml\nmodels:", "c.yaml:1: this is a Markdown fence"),
        ("models: *nothing", "c.yaml:1: *nothing names no anchor"),
        ("a: &loop [*loop]", "c.yaml:1: *loop names no anchor"),
    ],
)
def test_a_slip_in_the_yaml_gets_its_line_and_cause(text, error):
    assert errors(text)[0].startswith(error)


def doubling(line, levels=40):
    return "\n".join(line.format(n=n, before=n - 1) for n in range(1, levels))


@pytest.mark.timeout(20)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("#" * (4 * 2**20 + 1), "larger than 4 MB"),
        ("a: " + "[" * 100_000, "nested more than 64 deep"),
        ("a0: &a0 [x]\n" + doubling("a{n}: &a{n} [*a{before}]", 100), "nested more than 64 deep"),
        ("a0: &a0 [x]\n" + doubling("a{n}: &a{n} [*a{before}, *a{before}]"), "300,000 values"),
        (
            "models: {a: {cmd: '${m39}'}}\nmacros:\n  m0: x\n"
            + doubling("  m{n}: ${{m{before}}}${{m{before}}}"),
            "macros expand to more than 8 MB",
        ),
        (
            "models: {a: {cmd: '${m999}'}}\nmacros:\n  m0: x\n"
            + doubling("  m{n}: ${{m{before}}}", 1000),
            "nested more than 64 deep",
        ),
        (
            "s: &s " + "x" * 2**20 + "\nmodels: {a: {cmd: run, env: [" + "*s," * 5000 + "]}}",
            "16 MB of text",
        ),
    ],
    ids=["size", "nesting", "alias chain", "alias bomb", "macro bomb", "macro chain", "long alias"],
)
def test_a_file_without_bounds_gets_a_quick_refusal(tmp_path, text, message):
    with pytest.raises(ConfigError, match=message):
        from_bytes(tmp_path, text.encode())


def test_a_folder_merges_in_name_order_after_the_file(tmp_path):
    files = {
        "main.yaml": ONE_MODEL + "apiKeys: [one]\nmacros: {run: server}\nglobalTTL: 1",
        "d/20.yml": "models: {c: {cmd: '${run} ${PORT}'}}\napiKeys: [three]\nglobalTTL: 3",
        "d/10.yaml": "models: {b: {cmd: '${run} ${PORT}'}}\napiKeys: [two]",
        "d/notes.txt": "not: [yaml",
        "d/.10.yaml": "an editor's: [copy",
    }
    (tmp_path / "d").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    config = load(Files(tmp_path / "main.yaml", tmp_path / "d"))
    assert [(m.id, m.port, m.ttl) for m in config.models.values()] == [
        ("a", 5800, 3),
        ("b", 5801, 3),
        ("c", 5802, 3),
    ]
    assert [key.key for key in config.settings.api_keys] == ["one", "two", "three"]
    assert "20.yml:3: globalTTL: overrides" in config.warnings[0].text


@pytest.mark.parametrize("section", ["models", "groups", "profiles", "selectors", "peers"])
def test_a_thing_defined_in_two_files_is_an_error(section):
    with pytest.raises(ConfigError, match=f"two:1: {section}.x: is already defined at one:1"):
        load_text({"one": f"{section}: {{x: {{}}}}", "two": f"{section}: {{x: {{}}}}"})


def test_a_secret_from_the_environment_stays_out_of_errors():
    (error,) = errors(ONE_MODEL + "globalTTL: ${env.KEY}", KEY="hunter2-hunter2")
    assert error.endswith('got "${env.KEY}"')


WORDS = """
    models macros groups matrix routing router scheduler settings use sets vars cmd proxy env ttl
    aliases filters setParams setParamsByID members peers selectors targets strategy profiles pins
    hooks on_startup preload apiKeys key startPort memory sleep instances batching budget devices
    a b << fifo
"""
SCALARS = [
    "${PORT}",
    "${a}",
    "${env.X}",
    "${a}${b}",
    "a & b",
    "+a",
    "1",
    "-1",
    "1e400",
    "",
    "'",
    "\0",
]
TREES = st.recursive(
    st.none() | st.sampled_from([*SCALARS, *WORDS.split()]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(WORDS.split()), inner, max_size=4)
    ),
)


@settings(max_examples=400)
@given(st.dictionaries(st.sampled_from(WORDS.split()), TREES, max_size=4), TREES, TREES)
def test_any_tree_loads_or_is_refused_with_a_message(top, extra, macros):
    model = {"cmd": "run ${PORT} ${a}", **(extra if isinstance(extra, dict) else {})}
    text = as_yaml({"models": {"a": model}, "macros": {"a": macros, "b": "x"}} | top)
    try:
        config = load_text({"c": text}, {"X": "x"}, with_advice=True)
    except ConfigError as error:
        assert any(problem.is_error for problem in error.problems)
    else:
        assert resolved_json(config)["router"]
