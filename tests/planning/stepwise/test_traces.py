import math

import pytest
import torch
from flying import mission, target

from torch_prstl.planning.stepwise.traces import predicted_scores
from torch_prstl.planning.task import Task


def forecast(formula, a, b=(0.0,) * 4):
    task = Task.of(mission(formula, targets={"a": target(9, 9), "b": target(9, 9)}))
    misses = (-torch.tensor([[a, b]], dtype=torch.float64)).log1p()[..., : task.horizon + 1]
    return float(predicted_scores(task, misses).exp())


@pytest.mark.parametrize(
    ("formula", "score"),
    [
        ("P>0.5 [F[0,1] a]", math.exp(-0.28e-4)),
        ("P>0.9 [F[0,1] a]", 0.72e-4),
        ("P<0.9 [F[0,1] a]", math.exp(-0.72e-4)),
        ("P<0.5 [F[0,1] a]", 0.28e-4),
        ("!P>0.5 [F[0,1] a]", 0.28e-4),
        ("!P>0.9 [F[0,1] a]", math.exp(-0.72e-4)),
        ("P=1 [F[0,1] a]", 0.72e-4),
        ("P<1 [a]", math.exp(-0.3e-4)),
        ("P=1 [a]", 0.3),
        ("P>=1 [a]", 0.3),
    ],
)
def test_a_broken_threshold_keeps_a_ten_thousandth_of_its_chance(formula, score):
    assert forecast(formula, [0.3, 0.6, 0, 0]) == pytest.approx(score, rel=1e-9)


@pytest.mark.parametrize(
    ("a", "score"),
    [
        ([0.3, 0.6, 0.5, 0], (1 - 0.3 * 0.8) * (1 - 0.7 * 0.6 * 0.1) * (1 - 0.7 * 0.4 * 0.5 * 0.6)),
        ([1, 0.6, 0, 0], (1 - 0.8) * (1 - 0.6 * 0.1)),
    ],
    ids=["to come", "one is past"],
)
def test_a_duty_falls_due_at_the_first_sighting_to_come(a, score):
    assert forecast("G[0,2] (P=1 [a] -> F[1,1] b)", a, [0, 0.2, 0.9, 0.4]) == pytest.approx(score)


def test_a_duty_with_a_compound_trigger_falls_due_at_every_step():
    score = forecast("G[0,1] (!a -> b)", [0.3, 0.6, 0, 0], [0.5, 0.2, 0, 0])
    assert score == pytest.approx((1 - 0.7 * 0.5) * (1 - 0.4 * 0.8))
