import naive
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_prstl as prstl
from torch_prstl.logic.parts import mission_parts


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("F[0,3] (a & b)", {"1": "F[0,3] (a & b)"}),
        (
            "a & G[1,3] (b & G[0,2] (c & d))",
            {"1": "a", "2.1": "G[1,3] b", "2.2": "G[1,3] G[0,2] c", "2.3": "G[1,3] G[0,2] d"},
        ),
        ("G[0,3] !(a | !b)", {"1.1": "G[0,3] !a", "1.2": "G[0,3] b"}),
        ("Pmin [F[0,3] (a | b)]", {"1.1": "G[0,3] !a", "1.2": "G[0,3] !b"}),
        ("G[0,3] (a -> b & c)", {"1.1": "G[0,3] (a -> b)", "1.2": "G[0,3] (a -> c)"}),
        ("!(a -> b)", {"1.1": "a", "1.2": "!b"}),
        ("!F[0,3] a & G[0,3] (b & b)", {"1": "!F[0,3] a", "2": "G[0,3] (b & b)"}),
        ("P>0.5 [a & b]", {"1": "P>0.5 [a & b]"}),
    ],
)
def test_conjunctions_in_any_spelling_are_split(text, parts):
    assert {number: str(part) for number, part in mission_parts(prstl.parse(text))} == parts


def test_a_conjunct_of_very_many_parts_stays_whole():
    wholes = (prstl.parse(f"G[0,3] !({' | '.join(f'r{index}' for index in range(count))})") for count in (64, 65))
    assert [len(mission_parts(safety)) for safety in wholes] == [64, 1]


@given(naive.formulas(widest=3, leaves=8), st.integers(0, 999), st.integers(1, 12))
def test_the_whole_is_violated_exactly_when_a_part_is(formula, seed, length):
    traces = torch.rand(2, 32, length, generator=torch.Generator().manual_seed(seed)) < 0.6
    signals = dict(zip("ab", traces, strict=True))
    parts = [prstl.verdict(part, signals) for _, part in mission_parts(formula)]
    whole = prstl.verdict(formula, signals)
    assert torch.equal(whole.violated, torch.stack([part.violated for part in parts]).any(0))
    assert torch.equal(whole.satisfied, torch.stack([part.satisfied for part in parts]).all(0))
