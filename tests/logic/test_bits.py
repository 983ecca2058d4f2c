"""The semantics on bits, against the semantics on numbers."""

import numpy as np
import pytest
import torch

import torch_prstl as prstl
from torch_prstl.logic import bits
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.verdicts import bounded_verdict

NAMES, TRACES = ("a", "b", "c"), 64


def text_of(rng, depth):
    if depth == 0:
        return "!" * rng.integers(2) + rng.choice(NAMES)
    one, other, first = text_of(rng, depth - 1), text_of(rng, rng.integers(depth)), rng.choice([0, 0, 1, 3])
    window = f"[{first},{first + rng.integers(7)}]"
    unary = [f"{operator}{window} {one}" for operator in "FGOH"]
    return rng.choice(
        [*unary, f"!({one} & {other})", f"({one} | {other})", f"({other} U{window} {one})", f"!({one} U {other})"]
    )


def case(seed):
    rng = np.random.default_rng(seed)
    formula, length = prstl.parse(text_of(rng, rng.integers(1, 4))), int(rng.integers(1, 20))
    flags = torch.from_numpy(rng.random((3, length, TRACES)) < rng.uniform(0.1, 0.9, (3, 1, TRACES)))
    words = bits.packed(flags)
    trace = bits.Trace(lambda number: words[number // 2] ^ -(number % 2), words[0])
    return formula, Progression(NAMES, length - 1).of(formula), flags.transpose(1, 2).float(), trace


def verdict_at(formula, signals, last, length=None):
    """With the steps after `last` unknown."""
    signals = torch.nn.functional.pad(signals, (0, (length or signals.shape[-1]) - signals.shape[-1]))
    known = torch.arange(signals.shape[-1]) <= last
    bounds = torch.stack([signals * known, signals.where(known, 1.0)], 1)
    return bounded_verdict(formula, dict(zip(NAMES, bounds, strict=True)), bounds[0])


@pytest.mark.parametrize("seeds", np.arange(150).reshape(3, -1).tolist())
def test_outcomes_and_the_steps_that_decide_them_are_those_of_the_verdicts(seeds, unchecked_shapes):
    for seed in seeds:
        formula, term, signals, trace = case(seed)
        length, expected = signals.shape[-1], prstl.probability(formula, dict(zip(NAMES, signals, strict=True))) == 1
        assert torch.equal(bits.unpacked(bits.holds(term, trace, 0, length)).T, expected), formula
        now = seed % length
        holds, when = bits.decided(term, trace, now)
        is_open = torch.stack([~torch.logical_or(*verdict_at(formula, signals, last)) for last in range(now, length)])
        assert torch.equal(holds, expected[:, 0]) and when.tolist() == is_open.sum(0).tolist(), formula


def test_a_trace_that_goes_on_is_false_only_where_it_is_already_violated(unchecked_shapes):
    for seed in range(60):
        formula, _, signals, trace = case(seed)
        length = signals.shape[-1]
        found = bits.holds(Progression(NAMES).of(formula), trace._replace(goes_on=True))
        violated = verdict_at(formula, signals, length - 1, length + 40).violated
        # Windows that look back from beyond the end are given the benefit of the doubt too.
        assert not (~bits.unpacked(found)[0] & ~violated).any(), formula
        assert any(word in str(formula) for word in "OH") or torch.equal(~bits.unpacked(found)[0], violated), formula


@pytest.mark.parametrize("length", [1, 2, 7, 8, 33])
def test_the_first_true_step_is_found(length):
    flags = torch.rand(3, length, 128, generator=torch.Generator().manual_seed(length)) < 0.1
    assert torch.equal(bits.unpacked(bits.packed(flags)), flags)
    assert bits.first_true(bits.packed(flags)).tolist() == (flags.cumsum(1) == 0).sum(1).tolist()
