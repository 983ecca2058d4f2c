import naive
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_prstl as prstl
from torch_prstl.logic import completion
from torch_prstl.logic.completion import first_lasting_step
from torch_prstl.logic.parts import mission_parts


@settings(max_examples=150)
@given(naive.formulas(unbounded=True, widest=6), st.integers(0, 1000))
def test_the_step_is_that_of_the_definition_and_the_latest_of_the_parts(formula, seed):
    generator = torch.Generator().manual_seed(seed)
    density = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9, 0.5])[:, None]
    signals = {name: torch.rand(6, 12, generator=generator) < density for name in "ab"}
    last = torch.randint(12, (6,), generator=generator)
    expected = [
        naive.done_step(formula, {name: trace[row, : end + 1].int().tolist() for name, trace in signals.items()})
        for row, end in enumerate(last.tolist())
    ]
    assert first_lasting_step(formula, signals, last).tolist() == expected
    parts = torch.stack([first_lasting_step(part.formula, signals, last) for part in mission_parts(formula)])
    assert torch.where((parts < 0).any(0), -1, parts.amax(0)).tolist() == expected


def test_a_long_trace_takes_few_evaluations(monkeypatch):
    calls, evaluate = [], completion._holds_at_every_cut
    monkeypatch.setattr(completion, "_holds_at_every_cut", lambda *given: calls.append(1) or evaluate(*given))
    times = torch.arange(20_001)[None]
    signals = {"tom": (times == 777) | (times == 9000), "fire": times < 0}
    assert first_lasting_step(prstl.parse("F tom & G !fire"), signals, torch.tensor([20_000])).tolist() == [777]
    assert len(calls) < 50
