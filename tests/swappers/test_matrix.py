import contextlib
import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swappers import MatrixSwapper, Resident
from swappers.expressions import ExpressionError, parse_sets
from tests.support.matrices import matrix

MODELS = "abcdefg"


def running(names):
    return dict.fromkeys(names, Resident())


def trees(references):
    leaves = st.sampled_from([*MODELS, *references])
    return st.recursive(
        leaves,
        lambda parts: st.tuples(st.sampled_from("&|"), st.lists(parts, min_size=2, max_size=3)),
        max_leaves=8,
    )


def text_of(tree):
    return tree if isinstance(tree, str) else f"({f' {tree[0]} '.join(map(text_of, tree[1]))})"


def expand(tree, sets):
    if isinstance(tree, str):
        return expand(sets[tree[1:]], sets) if tree.startswith("+") else [frozenset(tree)]
    parts = [expand(part, sets) for part in tree[1]]
    if tree[0] == "|":
        return [combination for part in parts for combination in part]
    return list(dict.fromkeys(frozenset().union(*picks) for picks in itertools.product(*parts)))


@settings(max_examples=600)
@given(
    sets=st.fixed_dictionaries({"x": trees([]), "y": trees(["+x"]), "z": trees(["+x", "+y"])}),
    costs=st.dictionaries(st.sampled_from(MODELS), st.integers(1, 3)),
    target=st.sampled_from(MODELS),
    loaded=st.sets(st.sampled_from(MODELS)),
)
def test_the_solver_equals_brute_force(sets, costs, target, loaded):
    allowed = [c for name in "xyz" for c in expand(sets[name], sets) if target in c] or [{target}]
    best = min(allowed, key=lambda kept: sum(costs.get(model, 1) for model in loaded - kept))
    swapper = matrix(costs, **{name: text_of(sets[name]) for name in "xyz"})
    assert set(swapper.eviction_for(target, running(loaded))) == loaded - best


def test_and_binds_tighter_than_or():
    assert matrix(s="a & b | c & d").eviction_for("c", running("abd")) == ["a", "b"]


def test_ten_billion_combinations_solve_without_expanding():
    groups = [[f"m{group}{choice}" for choice in range(10)] for group in range(10)]
    swapper = matrix(big=" & ".join(f"({' | '.join(group)})" for group in groups))
    everything = running(model for group in groups for model in group)
    kept = everything.keys() - swapper.eviction_for("m55", everything)
    assert kept == {"m55"} | {group[0] for group in groups if "m55" not in group}


def test_sets_that_double_each_other_solve_without_expanding():
    sets = {"s0": "a | b"} | {f"s{n}": f"+s{n - 1} & +s{n - 1}" for n in range(1, 60)}
    assert matrix(**sets).eviction_for("a", running("bc")) == ["c"]


def test_the_explanation_names_the_set():
    swapper = matrix({"b": 5}, first="a & b", second="a & c")
    assert 'set "first"' in swapper.explain("a", running("bc"))
    assert "runs alone" in swapper.explain("z", running("bc"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a &", "expected a model, found the end"),
        ("(a | b", 'expected ")"'),
        ("a b", 'found "b"'),
        ("+nowhere", 'no set "nowhere"'),
        ("a & +s", "include each other"),
        ("(" * 5000 + "a", "nested more than 64"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_expression_says_what_is_wrong(text, message):
    with pytest.raises(ExpressionError) as raised:
        parse_sets({"s": text}, str)
    assert message in str(raised.value)


@given(st.text("ab&|()+s \n", max_size=30))
def test_any_text_parses_or_is_refused(text):
    with contextlib.suppress(ExpressionError):
        assert parse_sets({"s": text}, str)["s"].models


@pytest.mark.parametrize(
    ("sets", "models", "target", "evicted"),
    [
        ({"s": "a & +auto:orphans"}, "abc", "b", ["c"]),
        ({"s": "a & b & +auto:orphans"}, "ab", "a", []),
        ({"none": "+auto:orphans", "s": "+none & a | b"}, "ab", "a", ["b"]),
        ({"auto:orphans": "b", "s": "a & +auto:orphans"}, "abc", "c", ["a", "b"]),
    ],
    ids=["any one", "none", "none, by another set", "the user's own set"],
)
def test_orphans_are_any_one_of_the_models_that_no_set_names(sets, models, target, evicted):
    swapper = MatrixSwapper(parse_sets(sets, str, models), {})
    assert swapper.eviction_for(target, running(models.replace(target, ""))) == evicted
