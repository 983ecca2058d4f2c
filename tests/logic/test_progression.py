import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from naive import formulas, value

import torch_prstl as prstl
from torch_prstl.logic.progression import Progression, holds_forever, restricts
from torch_prstl.logic.terms import FALSE, TRUE, letter_of, truths

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
NAMES = ("a", "b")
TRACES = st.lists(st.sets(st.sampled_from([0, 1])), min_size=70, max_size=70)


def progressed(terms, term, trace):
    return [term := terms.after(term, time, letter_of(true, 2)) for time, true in enumerate(trace)]


def signals_of(trace):
    return {name: [int(at in true) for true in trace] for at, name in enumerate(NAMES)}


def test_a_remainder_is_decided_when_the_verdict_is_and_at_the_horizon_as_the_definition_says():
    @settings(max_examples=150)
    @given(formulas(widest=4, past=False), TRACES)
    def check(formula, trace):
        trace, terms = trace[: formula.horizon + 1], Progression(NAMES)
        left, signals = progressed(terms, terms.of(formula), trace), signals_of(trace)
        assert left[-1] is (TRUE if value(formula, signals, 0) else FALSE)
        half = len(trace) // 2
        if formula.names:
            verdict = prstl.verdict(formula, {name: torch.tensor(s[: half + 1]).bool() for name, s in signals.items()})
            assert (left[half] is TRUE, left[half] is FALSE) == (bool(verdict.satisfied), bool(verdict.violated))

    check()


def test_past_and_unbounded_operators_are_progressed_as_the_definition_says_on_a_trace_of_any_length():
    @settings(max_examples=200)
    @given(formulas(widest=4, unbounded=True), TRACES, st.integers(0, 14), st.sampled_from([0, 1, 2]))
    def check(inner, trace, end, ticks):
        trace, terms = trace[: end + 1], Progression(NAMES, end)
        for formula in (inner, prstl.Eventually(end // 2, end // 2, inner), prstl.Always(end // 2, math.inf, inner)):
            whole, holds = terms.of(formula), value(formula, signals_of(trace), 0)
            assert progressed(terms, whole, trace)[-1] is (TRUE if holds else FALSE)
            for eased in (
                (terms.safety_part(whole), terms.of(formula, ticks), terms.assuming(whole, 3)) if holds else ()
            ):
                assert progressed(terms, eased, trace)[-1] is TRUE

    check()


def test_what_is_remembered_is_no_more_than_can_still_matter():
    terms = Progression(NAMES, 30)
    for text, last in (("G (b -> O a)", TRUE), ("F[0,9] (b & H[0,20] !a)", FALSE)):
        assert progressed(terms, terms.of(prstl.parse(text)), [set(), {0}])[-1] is last
    recent = terms.of(prstl.parse("G (b -> O[0,3] a)"))
    often, once, long_ago, never = (
        progressed(terms, recent, [{0} if step in steps else set() for step in range(6)])[-1]
        for steps in ([2, 3, 4], [4], [1], [])
    )
    assert often is once is not never is long_ago
    assert (
        terms.shape(once) is terms.shape(progressed(terms, recent, [set()] * 5 + [{0}])[-1]) is not terms.shape(never)
    )


def test_a_rounded_g_begins_later_and_an_until_keeps_its_first_step():
    terms, trace = Progression(NAMES), [set(), set(), set(), {0}, *[{1}] * 9]
    for text in ("F[1,1] G[1,8] b", "F[1,1] (a U[2,8] b)"):
        assert progressed(terms, terms.of(prstl.parse(text), 2), trace)[-1] is TRUE


def test_bans_rounded_clocks_and_granted_names_are_never_stricter_than_the_formula():
    @settings(max_examples=150)
    @given(formulas(widest=6), TRACES, st.sampled_from([0, 1, 2]))
    def check(formula, trace, ticks):
        trace, terms = trace[: formula.horizon + 1], Progression(NAMES)
        whole = terms.of(formula)
        eased = terms.safety_part(whole), terms.of(formula, ticks), terms.assuming(whole, 3), terms.unconditional(whole)
        if value(formula, signals_of(trace), 0):
            assert all(FALSE not in progressed(terms, term, trace) for term in eased)

    check()


@pytest.mark.parametrize(
    ("formula", "trace", "broken_at"),
    [
        ("G[0,5] a", [{0}, {0}, set()], 2),
        ("!F[1,5] (a & b)", [{0, 1}, {0}, {1}, {0, 1}], 3),
        ("!a U[0,5] b", [set(), {0}], 1),
        ("!a U[0,2] b", [set()] * 5, None),
        ("!a U[0,5] b", [{1}, {0}], None),
        ("F[2,2] !a", [{0}] * 3, 2),
        ("F[0,2] !a", [{0}] * 4, None),
        ("G[0,5] (a -> G[1,2] !b)", [{0}, set(), {1}], 2),
        ("G[0,5] (a -> F[0,1] b)", [{0}] * 4, None),
        ("G[0,5] (a -> O b)", [set(), {0}], 1),
        ("G[0,5] (O[1,2] a -> !b)", [{0}, set(), {1}], 2),
        ("Pmin [F[0,5] a]", [set(), {0}], 1),
    ],
)
def test_a_ban_is_found_however_it_is_written(formula, trace, broken_at):
    terms = Progression(NAMES)
    left = progressed(terms, terms.safety_part(terms.of(prstl.parse(formula))), trace)
    assert (left.index(FALSE) if FALSE in left else None) == broken_at


def test_routes_with_the_same_future_have_the_same_remainder():
    terms = Progression(NAMES)
    patrol = terms.of(prstl.parse("G[0,9] F[0,5] a"))
    often, once, earlier = (
        progressed(terms, patrol, trace)[-1]
        for trace in ([{0}] * 3 + [set()], [set(), set(), {0}, set()], [{0}] + [set()] * 3)
    )
    assert often is once is not earlier
    assert terms.shape(once) is terms.shape(earlier)


def test_a_clock_of_two_ticks_has_its_deadlines_on_multiples_of_half_its_window():
    terms = Progression(NAMES)
    rounded = terms.of(prstl.parse("F[0,3] (a & F[0,8] b)"), 2)
    assert progressed(terms, rounded, [set(), {0}] + [set()] * 12).index(FALSE) == 12


def test_what_holds_if_nothing_changes():
    terms = Progression(NAMES)
    term = terms.of(prstl.parse("G[0,9] (a -> F[0,3] b) & F[0,9] !b"))
    assert [holds_forever(term, letter_of(true, 2)) for true in ([], [0], [1])] == [True, False, False]
    assert holds_forever(term, 3 * truths([0, 1]))


def test_a_formula_restricts_regions_only_by_its_bans():
    found = [restricts(prstl.parse(text), ["a"]) for text in ("G[0,3] a", "!a U[0,3] b", "F[0,3] a & G[0,3] !b")]
    assert found == [True, True, False]


@pytest.mark.parametrize(
    "text", ["F[0,150] a U[0,150] F[0,150] b", "G[0,40] a U[0,40] F[0,40] b", "!(G[0,40] a U[0,40] F[0,40] b)"]
)
def test_an_until_of_two_long_windows_stays_shallow(text):
    formula, terms = prstl.parse(text), Progression(NAMES)
    trace = [{0} if time % 140 < 75 else set() for time in range(formula.horizon + 1)]
    trace[-10].add(1)
    left = progressed(terms, terms.of(formula), trace)
    assert max(term.depth for term in left) <= 6
    assert left[-1] is (TRUE if value(formula, signals_of(trace), 0) else FALSE)
