import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_prstl.inputs import limits
from torch_prstl.logic.formula import (
    RELATIONS,
    Always,
    And,
    Constant,
    Eventually,
    FormulaError,
    Historically,
    Implies,
    Minimise,
    Name,
    Not,
    Once,
    Or,
    Predicate,
    Threshold,
    Until,
    walk,
)
from torch_prstl.logic.parser import parse

# beartype draws from `random` when it checks the nodes that the strategies build.
pytestmark = pytest.mark.filterwarnings("ignore:Do not use the `random` module")

a, b, c = map(Name, "abc")
seeded = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("a | b & c", Or(a, And(b, c))),
        ("a & b -> c | a", Implies(And(a, b), Or(c, a))),
        ("a -> b -> c", Implies(a, Implies(b, c))),
        ("a U[0,1] b U[2,3] c", Until(0, 1, a, Until(2, 3, b, c))),
        ("!a U[0,1] b & c", And(Until(0, 1, Not(a), b), c)),
        ("F[0,1] a U[0,2] G[1,3] b", Until(0, 2, Eventually(0, 1, a), Always(1, 3, b))),
        ("P=1 [a] -> b", Implies(Threshold("=", 1.0, a), b)),
        ("(a & b) & (c & a)", And(a, b, c, a)),
        ("Pmax [a & b]", And(a, b)),
        ("Pmin(a | b)", Minimise(Or(a, b))),
        ("true & False", And(Constant(True), Constant(False))),
    ],
)
def test_precedence_and_grouping(text, formula):
    assert parse(text) == formula


@pytest.mark.parametrize(
    ("canonical", "spellings"),
    [
        ("!a", ["not a", "~a", "¬a", "NOT(a)", " ! a\n"]),
        ("a & b", ["a and b", "a&&b", "a∧b", "a AND b", "a\u00a0&\tb"]),
        ("a | b", ["a or b", "a||b", "a∨b"]),
        ("a -> b", ["a implies b", "a=>b", "a⇒b", "a→b", "a->b"]),
        ("F[0,3] a", ["eventually[0,3] a", "F[0:3]a", "F [ 0 , 3 ] (a)", "F[0,3.0] a"]),
        ("G[1,3] a", ["always[1:3] a", "globally [1,3] a"]),
        ("a U[1,2] b", ["a until[1,2] b", "(a)U[1:2](b)"]),
        ("P>=0.9 [a]", ["P>=0.9(a)", "P ≥ .9 [a]", "P>=9e-1[a]"]),
        ("P<=0.5 [a]", ["P≤0.5[a]"]),
        ("P=1 [a]", ["P==1.0 [a]"]),
        ("F[0,5] a", ["F_[0,5] a", "ev_[0, 5](a)", "◇[0,5] a", "<>[0,5] a", "F_{[0,5]} a", 'F<=5 "a"', "F<6 a"]),
        ("G[0,5] a", ["alw_[0,5] a", "always_[0,5] a", "□_[0,5]a", "[][0,5] a", "Pmax=? [ G<=5 a ]", "P=?[G[0,5]a]"]),
        ("G F a", ["[]<>a", "□◇a", "alw (ev (a))", "always(eventually(a));", "G[0,inf] F[0,∞) a", "G>=0 F a"]),
        ("F[3,inf] a", ["F>=3 a", "F>2 a", "eventually[3:inf] a"]),
        ("F[1,1] a", ["X a", "next a", "next(a)", "○a", "F=1 a"]),
        ("O[1,4] H a", ["once[1:4] historically a", "once_[1,4] (hist (a))"]),
        ("a U b", ["a until b", "a stronguntil b", '"a" U "b"']),
        ("a U[0,5] b", ["a until_[0,5] b", "a U<=5 b", "a U_[0,5] b"]),
        ("(a U b) | G a", ["a W b", "a unless b", "a weakuntil b"]),
        ("(a U[1,2] b) | G[1,2] a", ["a W[1,2] b"]),
        ("!(!a U !b)", ["a R b", "a V b", "a release b"]),
        ("(a -> b) & (b -> a)", ["a <-> b", "a<=>b", "a iff b", "a ↔ b"]),
        ("!((a -> b) & (b -> a))", ["a xor b"]),
        ("Pmin [F a]", ["Pmin=? [ F a ]"]),
        ("F[0,5] a & G[0,5] b", ["Pmax=? [ F[0,5] a & G[0,5] b ]", "Pmax=? [ (F<=5 a) & (G<=5 b) ]"]),
        ("x > 3", ["x>3", "3 < x", "x[t] > 3.0", "(x > +3e0)"]),
        ("x != -0.5", ["x ≠ -.5", "x !== -0.5"]),
        ("x > 0 & x <= 3", ["0 < x <= 3"]),
        ("G (distance(a) >= 10)", ["G distance( a ) ≥ 10", "[] 10 <= distance(a)"]),
        ("F (x < -3) -> a", ["F x<-3->a", "F -3 > x -> a"]),
    ],
)
def test_spellings_of_other_tools(canonical, spellings):
    assert {str(parse(text)) for text in spellings} == {canonical}


@pytest.mark.parametrize(
    "name",
    ["Fred", "Goal", "P1", "notary", "order", "U2", "android", "trueish", "Pmaxi", "_x", "F", "G", "P", "U", "e1",
     "x", "X", "next", "once", "O", "H", "W", "R", "S", "xor", "iff", "since", "distance", "ev", "alw",
     "inf", "F_", "GF",
     "café", "цель", "目标", "लक्ष्य", "เป้าหมาย", "می\u200cرود", "μ1"],
)  # fmt: skip
def test_names(name):
    word = Name(name)
    assert parse(f"F[0,1] {name} U[0,2] {name} => {name}") == Implies(Until(0, 2, Eventually(0, 1, word), word), word)
    assert parse(f"{name} until[0,1] G[0,1]{name} and not {name}") == Until(0, 1, word, Always(0, 1, word)) & ~word
    assert parse(f"G ({name} > 3 | {name})") == Always(0, math.inf, Predicate(name, ">", 3) | word)


def test_an_accent_is_the_same_however_typed():
    assert parse("cafe\u0301 & caf\u00e9").names == ("caf\u00e9",)


@pytest.mark.parametrize(
    ("text", "column", "cause"),
    [
        ("F[2,1] a", 3, "ends before it starts"),
        ("G[0,1] a b", 10, "found 'b'"),
        ("P>1.5 [a]", 3, "from 0 to 1"),
        ("F[-1,2] a", 3, "0 or more"),
        ("F[0,2.5] a", 5, "whole numbers"),
        ("F[0,1e99] a", 5, "limit"),
        ("P [a]", 1, "relation"),
        ("(a & b", 7, "')'"),
        ("a & b)", 6, "found ')'"),
        ("P>0 [a)", 7, "']'"),
        ("a &", 4, "the formula ends"),
        ("a $ b", 3, "'$'"),
        ("a # b", 3, "'#'"),
        ("ab\u200b", 3, "zero width space"),
        ("a ⊕ b", 3, "circled plus"),
        ("a & Pmin [b]", 5, "only at the top"),
        ("Pmax [Pmin [a]]", 7, "only at the top"),
        ("Pmax [a] & b", 10, "only at the top"),
        ("  ", 1, "empty"),
        ("a S b", 3, "since is not supported; write O q"),
        ("a since[0,3] b", 3, "since is not supported"),
        ("prev a", 1, "write O[1,1] p"),
        ("rise(a)", 1, "write p & H[1,1] !p"),
        ("abs(x) < 3", 1, "-3 < x < 3"),
        ("x + y > 3", 3, "arithmetic"),
        ("x -1 > 3", 3, "arithmetic"),
        ("2*x > 3", 2, "arithmetic"),
        ("x > y", 3, "two signals"),
        ("out = always(a)", 5, "only the right side"),
        ("x[t-1] > 3", 1, "O[1,1]"),
        ("always[0:5s] a", 1, "time units"),
        ("F[0,5) a", 1, "open intervals"),
        ("F(0,5] a", 1, "open intervals"),
        ("F[0,T] a", 1, "two whole numbers"),
        ("X[3] a", 1, "F[n,n]"),
        ("GF a", 1, "as in G F"),
        ("AG a", 1, "path quantifiers"),
        ('R{"time"}=? [F a]', 1, "rewards"),
        ("ltl p { []a }", 1, "braces"),
        ("distance(a)", 1, "distance(a) > 10"),
        ("distance(a, b) > 3", 1, "from the agent to one"),
        ("near(a)", 1, "no operator or function near"),
        ("x > 1e99", 1, "within"),
        ('Pmax=? [ F "a" & "b" ]', 16, "PRISM binds &"),
        ("Pmax=? [ a | b U c ]", 12, "PRISM binds |"),
    ],
)
def test_errors_point_at_the_column(text, column, cause):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    assert str(caught.value).startswith(f"column {column}:")
    assert cause in str(caught.value)


def test_the_caret_stands_under_the_fault():
    with pytest.raises(FormulaError) as caught:
        parse("a &\n目标 b\n| c")
    assert str(caught.value).splitlines()[1:] == ["  目标 b", "       ^"]
    assert str(caught.value).startswith("line 2, column 4")


@pytest.mark.parametrize(
    "build",
    [
        lambda: Eventually(2, 1, a),
        lambda: Always(-1, 1, a),
        lambda: Always(False, True, a),
        lambda: Until(0, limits.MAX_WINDOW + 1, a, b),
        lambda: Threshold(">", float("nan"), a),
        lambda: Threshold("!=", 0.5, a),
        lambda: Name("two words"),
        lambda: Name("and"),
        lambda: Predicate("x", "~", 1),
        lambda: Predicate("x y", "<", 1),
        lambda: Predicate("x", "<", float("nan")),
        lambda: Once(None, 3, a),
        lambda: Name(""),
        lambda: And(a),
        lambda: Not(Minimise(a)),
        lambda: a & Minimise(b),
        lambda: Not("a"),
        lambda: Name(5),
        lambda: Name("1a"),
        lambda: Constant(1),
        lambda: Threshold(">", -0.1, a),
        lambda: parse(5),
    ],
)
def test_formulas_built_in_python_are_checked(build, unchecked_shapes):
    with pytest.raises(FormulaError):
        build()


def test_numpy_numbers_print_as_plain_ones():
    assert str(Threshold(">", np.float64(0.25), a)) == "P>0.25 [a]"


@pytest.mark.parametrize("level", ["!{}", "G[0,1] {}", "P>0 [{}]", "a -> {}", "a U[0,1] {}"])
def test_the_deepest_formula_stays_clear_of_the_recursion_limit(level):
    text = "a"
    for _ in range(limits.MAX_FORMULA_DEPTH):
        text = level.format(text)
    formula = parse(text)
    assert parse(str(formula)) == formula == pickle.loads(pickle.dumps(formula))
    assert hash(formula) == hash(parse(text))
    assert formula.horizon <= limits.MAX_FORMULA_DEPTH
    with pytest.raises(FormulaError, match="nested past the limit"):
        parse(level.format(text))


def test_long_flat_formulas_and_idle_brackets_are_not_deep(unchecked_shapes):
    assert len(parse(" & ".join(f"a{n}" for n in range(3000))).parts) == 3000
    assert parse("(" * 1000 + "a" + ")" * 1000) == a


def test_size_limits(unchecked_shapes):
    with pytest.raises(FormulaError, match="characters"):
        parse("a" + " " * limits.MAX_FORMULA_CHARACTERS)
    with pytest.raises(FormulaError, match="column 1001: brackets are nested"):
        parse("(" * 5000)
    with pytest.raises(FormulaError, match=r"column 20001: .* operators and names"):
        parse("a&" * 50_000)
    doubled = a
    with pytest.raises(FormulaError, match="operators and names"):
        for _ in range(30):
            doubled = Implies(doubled, doubled)


windows = st.lists(st.integers(0, 99), min_size=2, max_size=2).map(sorted) | st.sampled_from(
    [(0, math.inf), (0, math.inf), (2, math.inf)]
)
words = st.sampled_from(["a", "F", "G", "P", "U", "é", "X", "W", "once", "xor", "S", "distance", "distance(U)"])
formulas = st.recursive(
    words.filter(str.isidentifier).map(Name)
    | st.builds(Predicate, words, st.sampled_from([*RELATIONS, "!="]), st.sampled_from([0, 0.5, -3, 1e-9, 1e20]))
    | st.booleans().map(Constant),
    lambda inner: st.one_of(
        inner.map(Not),
        *(st.builds(kind, inner, inner) for kind in (And, Or, Implies)),
        st.builds(
            lambda kind, window, x: kind(*window, x),
            st.sampled_from([Always, Eventually, Once, Historically]),
            windows,
            inner,
        ),
        st.builds(lambda window, x, y: Until(*window, x, y), windows, inner, inner),
        st.builds(Threshold, st.sampled_from(RELATIONS), st.floats(0, 1), inner),
    ),
    max_leaves=12,
)


@seeded
@given(formulas | formulas.map(Minimise))
def test_text_parses_back_to_an_equal_formula(formula):
    assert parse(str(formula)) == formula


PIECES = [
    *"FGUP[](),:!&|<>=.-e019a ¬\n",
    "F[0,1]",
    "U[1,2]",
    "P>=0.5",
    "->",
    "Pmin",
    "Pmax",
    "=?",
    "_",
    "X ",
    "<>",
    "[]",
    "distance(",
    '"',
    "not",
    "true",
    "1e999",
]


@seeded
@given(formulas, st.integers(0, 60), st.integers(0, 3), st.lists(st.sampled_from(PIECES) | st.text(max_size=3)))
def test_any_text_parses_or_raises_our_error(formula, start, length, pieces):
    text = str(formula)[:start] + "".join(pieces) + str(formula)[start + length :]
    try:
        parsed = parse(text)
    except FormulaError as error:
        assert "column" in str(error)
        assert "expected ," not in str(error)
    else:
        assert parse(str(parsed)) == parsed


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("F & ", "column 4: expected a name or a formula, but the formula ends\n  F & \n     ^"),
        ("(F", "column 3: expected an operator such as & or ')', but the formula ends\n  (F\n    ^"),
        ("(P", "column 3: expected an operator such as & or ')', but the formula ends\n  (P\n    ^"),
        ("\ta $\n", "column 4: '$' has no meaning here\n   a $\n     ^"),
        ("a\n&\ne\u0301 $", "line 3, column 4: '$' has no meaning here\n  e\u0301 $\n    ^"),
        ("a" * 70 + "$" + "b" * 70, f"column 71: '$' has no meaning here\n  {'a' * 60}${'b' * 59}\n  {' ' * 60}^"),
        ("a " + "b" * 30, f"column 3: expected an operator such as &, but found '{'b' * 20}'\n  a {'b' * 30}\n    ^"),
    ],
    ids=range(7),
)
def test_a_message_shows_the_fault_in_its_surroundings(text, message):
    with pytest.raises(FormulaError) as caught:
        parse(text)
    assert str(caught.value) == message


def test_formulas_at_the_limits_are_built():
    assert Always(0, limits.MAX_WINDOW, a).horizon == limits.MAX_WINDOW
    assert len(And(*[a] * (limits.MAX_FORMULA_NODES - 1)).parts) == limits.MAX_FORMULA_NODES - 1
    with pytest.raises(FormulaError, match="operators and names"):
        And(*[a] * limits.MAX_FORMULA_NODES)


def test_brackets_that_close_do_not_count_toward_the_limit():
    assert len(parse("&".join(["(a)"] * (limits.MAX_OPEN_BRACKETS + 1))).parts) == limits.MAX_OPEN_BRACKETS + 1


@pytest.mark.parametrize("sign", "|&")
def test_a_chain_that_is_too_deep_is_pointed_at_by_its_first_sign(sign):
    with pytest.raises(FormulaError, match="column 3: operators are nested"):
        parse(f"a {sign} b {sign} {'!' * limits.MAX_FORMULA_DEPTH}c")


def test_python_operators_build_formulas_that_cannot_change():
    assert (~a | b & c) == parse("!a | b & c")
    for node in walk(parse("Pmin [!a & true -> P>0 [F[0,1] a U[0,1] b]]")):
        with pytest.raises(AttributeError):
            setattr(node, dataclasses.fields(node)[0].name, a)


@pytest.mark.parametrize(
    ("text", "horizon"),
    [
        ("a", 0),
        ("F[1,3] G[0,2] a | F[0,4] b", 5),
        ("F[0,4] a U[1,3] b", 6),
        ("a U[1,3] F[0,4] b", 7),
        ("a U[1,3] b", 3),
        ("F[0,4] O a", 4),
        ("F[0,4] H[2,9] F[0,3] a", 5),
        ("a U b", float("inf")),
    ],
)
def test_the_horizon_is_the_last_step_that_can_matter(text, horizon):
    assert parse(text).horizon == horizon
