import itertools
import math
import random
from fractions import Fraction

import naive
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_prstl as prstl
from torch_prstl.logic import windows
from torch_prstl.logic.chain import ChainAlgebra
from torch_prstl.logic.chance import complement, from_probability
from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.product import ProductAlgebra

MU = [0.8, 0.7, 0.5, 0.6, 0.6, 0.7]


def evaluate(text, dtype=torch.float64, **signals):
    return prstl.probability(text, {name: torch.tensor(values, dtype=dtype) for name, values in signals.items()})


@pytest.mark.parametrize(
    ("text", "steps", "row"),
    [
        ("mu", 6, MU),
        ("F[0,3] mu", 6, [0.988, 0.976, 0.976, 0.952, 0.88, 0.7]),
        ("G[0,1] F[0,3] mu", 6, [0.964, 0.953, 0.929, 0.838, 0.616, 0.7]),
        ("mu", 4, MU[:4]),
        ("F[0,3] mu", 4, [0.988, 0.94, 0.8, 0.6]),
        ("G[0,1] F[0,3] mu", 4, [0.929, 0.752, 0.48, 0.6]),
    ],
)
def test_table_one(text, steps, row):
    assert evaluate(text, mu=MU[:steps]).tolist() == pytest.approx(row, abs=5e-4)


def test_horizons_of_the_papers_missions():
    assert [prstl.load_mission(name).formula.horizon for name in ("surveillance", "search")] == [70, 90]


@pytest.mark.parametrize(
    ("text", "signals", "t", "expected"),
    [
        ("p U[1,2] q", {"p": [0, 1, 1, 1], "q": [0, 0, 1, 0]}, 0, 1),
        ("!a U[0,1] a", {"a": [0, 1]}, 0, 1),
        ("a U[1,2] b", {"a": [1, 1], "b": [0, 1]}, 0, 1),
        ("F[0,50] a", {"a": [0.5, 0.5]}, 0, 0.75),
        ("F[2,2] a", {"a": [0.1, 0.2, 0.3, 0.4]}, 1, 0.4),
        ("P=1 [a] -> b", {"a": [1 - 1e-9], "b": [0]}, 0, 1),
        ("G[0,4] a", {"a": [0.9, 0.8, 0.7]}, 0, 0.504),
        ("!F[0,4] !a", {"a": [0.9, 0.8, 0.7]}, 0, 0.504),
        ("G[5,6] a", {"a": [0.1]}, 0, 1),
        ("F[5,6] a | a U[5,6] a", {"a": [0.9]}, 0, 0),
        ("Pmin [F[0,1] a]", {"a": [0.5, 0.5]}, 0, 0.75),
    ],
)
def test_cases_that_other_tools_get_wrong(text, signals, t, expected):
    assert evaluate(text, **signals)[t] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("P=1 [F[0,999] a]", 0),
        ("P<1 [F[0,999] a]", 1),
        ("P>0 [G[0,999] a]", 1),
        ("P>0 [F[0,5] G[0,990] a]", 1),
        ("P=1 [G[0,5] F[0,990] a]", 0),
        ("P=1 [true U[0,999] a]", 0),
        ("P>=0.75 [F[0,1] a]", 1),
        ("P>0.75 [F[0,1] a]", 0),
        ("P>0 [G[0,999] a U[0,1] G[0,999] a]", 1),
        ("P<1 [F[0,999] a U[0,1] F[0,999] a]", 1),
        ("P<1 [F[0,999] a & true]", 1),
        ("P<1 [G[0,5] (true U[0,999] a)]", 1),
        ("P>0 [F[0,5] (false U[0,1] G[0,999] a)]", 1),
    ],
)
def test_thresholds_are_exact_in_float32(text, expected):
    assert evaluate(text, torch.float32, a=[0.5] * 1000)[0] == expected


def test_results_reach_0_and_1_only_when_certain():
    assert evaluate("F[0,99] a", torch.float32, a=[0.5] * 100)[0] < 1
    assert evaluate("G[0,5] F[0,990] a", torch.float32, a=[0.5] * 1000)[0] < 1
    assert evaluate("G[0,999] a", torch.float32, a=[0.5] * 1000)[0] > 0
    assert evaluate("F[0,9] a", torch.float32, a=[1e-25] * 10)[0].item() == pytest.approx(1e-24, rel=1e-4, abs=0)
    assert evaluate("true U[0,9] a", a=[1e-25] * 2)[0].item() == pytest.approx(2e-25, rel=1e-9, abs=0)


def random_signals(seed, length, levels):
    rng = random.Random(seed)
    return {name: [rng.choice(levels) for _ in range(length)] for name in "ab"}


@settings(max_examples=300)
@given(
    naive.formulas(unbounded=True, atoms=["a > 0.5", "b = 1", "a != 0.5", "b <= 0.125"]),
    st.integers(0, 999),
    st.integers(1, 14),
)
def test_agrees_with_the_naive_evaluator(formula, seed, length):
    signals = random_signals(seed, length, [Fraction(eighths, 8) for eighths in (0, 1, 4, 4, 7, 8)])
    fast = evaluate(formula, **{name: list(map(float, values)) for name, values in signals.items()})
    assert fast.tolist() == pytest.approx([float(naive.value(formula, signals, t)) for t in range(length)], abs=1e-12)


@settings(max_examples=100)
@given(naive.formulas(thresholds=False, unbounded=True), st.integers(0, 999), st.integers(0, 9))
def test_cutting_at_a_time_equals_a_shorter_trace(formula, seed, last):
    signals = {name: torch.tensor(row).double() for name, row in random_signals(seed, 10, [0, 0.25, 0.5, 1]).items()}
    algebra = ProductAlgebra(
        {name: from_probability(p) for name, p in signals.items()}, signals["a"], torch.tensor(last)
    )
    short = prstl.probability(formula, {name: p[: last + 1] for name, p in signals.items()})
    assert Evaluator(algebra, 10).values(formula).probability()[0] == pytest.approx(float(short[0]), abs=1e-12)


@pytest.mark.parametrize("monoid", [windows.SUM, windows.PRODUCT, windows.LOG_SUM])
@pytest.mark.parametrize("width", [2, 8, 9, 41, 64, 75])
def test_compiled_window_folds_equal_eager_ones(monoid, width, monkeypatch):
    steps = 0.5 + torch.rand(2, 3, 80, dtype=torch.float64, generator=torch.Generator().manual_seed(width))
    eager = windows.fold(monoid, steps, width, 30)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(windows.fold(monoid, steps, width, 30), eager)


def test_compiled_complement_keeps_its_relative_accuracy(monkeypatch):
    log_p = -torch.logspace(-30, 1.9, 2000)
    exact = complement(log_p.double())
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(complement(log_p).double(), exact, rtol=1e-5, atol=0)


def test_gradients_are_right_inside_and_at_the_ends():
    formula = prstl.parse("G[0,2] (a U[0,2] b | F[1,3] a)")
    inputs = (
        0.1 + 0.8 * torch.rand(2, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    ).requires_grad_()
    assert torch.autograd.gradcheck(lambda both: prstl.probability(formula, {"a": both[0], "b": both[1]}), inputs)
    a = torch.tensor([0.0, 1.0, 0.5], requires_grad=True)
    prstl.probability("F[0,2] a", {"a": a})[0].backward()
    assert a.grad.tolist() == [0, 0.5, 0]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_keeps_dtype_broadcasts_and_leaves_inputs_alone(dtype):
    a, b = torch.full((3, 1, 4), 0.5, dtype=dtype), torch.full((2, 4), 0.5, dtype=dtype)
    result = prstl.probability("F[0,50] a & b", {"a": a, "b": b})
    assert (result.dtype, result.shape) == (dtype, (3, 2, 4))
    assert (a == 0.5).all()


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ({"a": [0.5]}, "no signal for b"),
        ({"a": [0.5], "b": [0.5, 0.5]}, "time dimension"),
        ({"a": [[0.5]] * 2, "b": [[0.5]] * 3}, "broadcast"),
        ({"a": [1.5], "b": [0.5]}, "signal a must hold probabilities"),
        ({"a": [0.5], "b": [math.nan]}, "signal b must hold probabilities"),
        ({"a": [-0.1, 1], "b": [0, 0]}, "runs from -0.1 to 1"),
        ({"a": 0.5, "b": 0.5}, "time dimension"),
    ],
)
def test_bad_signals_are_named(signals, message):
    with pytest.raises(prstl.FormulaError, match=message):
        prstl.probability("a & b", signals)


@settings(max_examples=150)
@given(naive.formulas(widest=2, leaves=4), st.integers(0, 999), st.integers(0, 4))
def test_a_verdict_holds_for_every_continuation(formula, seed, unknown):
    length = formula.horizon + 1
    known = max(length - unknown, 0)
    past = {name: torch.tensor(row[:known]).bool() for name, row in random_signals(seed, length, [0, 1]).items()}
    futures = torch.tensor(list(itertools.product([False, True], repeat=2 * (length - known))), dtype=torch.bool)
    halves = futures.reshape(len(futures), 2, length - known).unbind(1)
    whole = {
        name: torch.cat([past[name].expand(len(futures), -1), half], 1) for name, half in zip("ab", halves, strict=True)
    }
    outcomes = prstl.probability(formula, whole)[:, 0]
    satisfied, violated = prstl.verdict(formula, past)
    assert not satisfied or outcomes.all()
    assert not violated or not outcomes.any()
    assert unknown or satisfied != violated


@pytest.mark.parametrize(
    ("text", "past", "expected"),
    [
        ("F[0,9] a", [0, 1], (True, False)),
        ("F[0,9] a", [0, 0], (False, False)),
        ("G[0,9] a", [1, 0], (False, True)),
        ("F a", [0, 0], (False, False)),
        ("F a", [0, 1], (True, False)),
        ("G a", [1, 1], (False, False)),
        ("G F[5,5] a", [1, 1], (False, False)),
        ("G (a -> F a)", [1, 0], (False, False)),
        ("G O a", [1, 0], (True, False)),
        ("G O[0,7] a", [1, 0], (False, False)),
        ("F H !a", [1], (False, True)),
        ("F[9,inf] O[9,9] a", [0, 1], (True, False)),
        ("G (a < 3)", [1, 2.5, 3], (False, True)),
        ("P<0.1 [F[0,9] a]", [0, 1], (False, True)),
        ("P<0.1 [F[0,9] a]", [0, 0], (False, False)),
    ],
)
def test_verdicts_come_as_early_as_they_can(text, past, expected):
    assert tuple(map(bool, prstl.verdict(text, {"a": past}))) == expected


@pytest.mark.parametrize("text", ["G[0,1] F[0,3] a", "F[0,1] G[1,3] a", "G[1,2] F[0,2] !a", "G[0,1] G[0,3] a"])
def test_chain_semantics_are_exact_for_two_overlapping_windows(text):
    formula, p = prstl.parse(text), torch.tensor(MU, dtype=torch.float64)
    traces = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6)), dtype=torch.float64)
    truth = (torch.where(traces > 0, p, 1 - p).prod(1) * prstl.probability(formula, {"a": traces})[:, 0]).sum()
    chain = Evaluator(ChainAlgebra(ProductAlgebra({"a": from_probability(p)}, p)), 6).values(formula)
    assert float(chain.chance.probability()) == pytest.approx(float(truth), abs=1e-12)


@settings(max_examples=200)
@given(naive.formulas(widest=3), st.integers(0, 999), st.booleans())
def test_chain_semantics_give_probabilities_and_are_boolean_on_0_and_1(formula, seed, boolean):
    length = formula.horizon + 1
    rows = random_signals(seed, length, [0, 1] if boolean else [0, 1e-30, 0.5, 1])
    signals = {name: torch.tensor(row).float() for name, row in rows.items()}
    algebra = ChainAlgebra(ProductAlgebra({name: from_probability(p) for name, p in signals.items()}, signals["a"]))
    result = float(Evaluator(algebra, length).values(formula).chance.probability())
    assert result == naive.value(formula, rows, 0) if boolean else 0 <= result <= 1


@pytest.mark.parametrize("text", ["F[0,2] a & F[0,2] b", "!(G[0,2] a | G[0,1] b)", "F[0,2] a | b", "!(G[0,2] a & b)"])
def test_chain_semantics_multiply_the_true_chances_of_each_step_given_the_one_before(text):
    p = torch.tensor([MU[:5], MU[1:]], dtype=torch.float64)
    traces = torch.tensor(list(itertools.product([0.0, 1.0], repeat=10)), dtype=torch.float64).view(-1, 2, 5)
    chances = torch.where(traces > 0, p, 1 - p).prod(2).prod(1)
    first, second, third = prstl.probability(text, {"a": traces[:, 0], "b": traces[:, 1]}).T[:3]
    expected = (chances @ (first * second)) * (chances @ (second * third)) / (chances @ second)
    algebra = ChainAlgebra(ProductAlgebra({"a": from_probability(p[0]), "b": from_probability(p[1])}, p[0]))
    chain = Evaluator(algebra, 5).values(prstl.parse(f"G[0,2] ({text})"))
    assert float(chain.chance.probability()) == pytest.approx(float(expected), abs=1e-12)


def test_gradients_pass_a_threshold_as_it_was_decided_and_reach_past_the_end():
    a, b = torch.tensor([[0.5, 0.25, 0.5], [0.9, 0.1, 0.9]]).requires_grad_().unbind()
    result = prstl.probability("P>0.5 [b] & true & (b U[0,5] a)", {"a": a, "b": b})
    assert torch.autograd.grad(result[2], a, retain_graph=True)[0].tolist() == [0, 0, 1]
    assert torch.autograd.grad(result[1], a)[0].tolist() == [0, 0, 0]


def test_traces_without_steps_or_names_have_a_result_of_their_own_shape():
    empty = torch.zeros(2, 0)
    assert prstl.probability("F[0,3] a", {"a": empty}).shape == (2, 0)
    assert prstl.probability("true", {"a": [0, 0], "b": [0]}).tolist() == [1, 1]
    assert prstl.probability("a", {"a": [True]}).dtype == torch.float32
    with pytest.raises(prstl.FormulaError, match="at least one signal"):
        prstl.probability("true", {})


@pytest.mark.parametrize(("ulps", "equal"), [(-12, False), (-3, True), (3, True), (12, False)])
def test_a_threshold_forgives_only_rounding(ulps, equal):
    assert evaluate("P=0.25 [a]", a=[0.25 * (1 + ulps * 2**-52)]) == equal
    assert evaluate("P=1e-100 [a]", a=[1e-100 * (1 + 150 * ulps * 2**-52)]) == equal


def test_one_signal_that_needs_a_gradient_is_enough():
    a = torch.tensor([0.5], requires_grad=True)
    prstl.probability("a & b", {"a": a, "b": torch.tensor([0.25])}).backward()
    assert a.grad == 0.25


def test_a_chain_keeps_a_chance_too_faint_for_a_float():
    p = torch.full((203,), 0.5)
    chain = Evaluator(ChainAlgebra(ProductAlgebra({"a": from_probability(p)}, p)), 203)
    log_p = float(chain.values(prstl.parse("F[0,2] G[0,200] a")).chance.yes())
    # At least one run of 201 heads, and at most the three that could be.
    assert 201 * math.log(0.5) - 1e-3 <= log_p <= math.log(3) + 201 * math.log(0.5) + 1e-3


def test_a_predicate_reads_real_numbers_or_else_its_own_chances():
    far = {"distance(a)": [12, 10, math.inf], "x": torch.tensor([2**24 + 1, 0, -5])}
    assert prstl.probability("distance(a) > 10", far).tolist() == [1, 0, 1]
    assert prstl.probability(f"x > {2**24} | x = -5", far).tolist() == [1, 0, 1]
    assert prstl.probability("G distance(a) > 10", {"distance(a) > 10": [0.5, 0.25]}).tolist() == pytest.approx(
        [0.125, 0.25]
    )
    with pytest.raises(prstl.FormulaError, match="x must hold numbers"):
        prstl.probability("x > 0", {"x": [math.nan]})
    with pytest.raises(prstl.FormulaError, match="no signal for y;"):
        prstl.probability("y > 0", far)


def test_the_past_has_gradients():
    a = torch.tensor([0.5, 0.2, 0.0], requires_grad=True)
    prstl.probability("O[1,2] a", {"a": a})[2].backward()
    assert a.grad.tolist() == pytest.approx([0.8, 0.5, 0])
