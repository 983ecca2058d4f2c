import pytest
import torch
from flying import CPU, mission, target

from torch_prstl.planning.stepwise.relevance import TrialSchedule, relevance
from torch_prstl.planning.task import Task


def schedule(formula):
    flown = mission(formula, targets={"a": target(9, 9), "b": target(9, 9)})
    return Task.of(flown), TrialSchedule(flown.formula, Task.of(flown), CPU)


@pytest.mark.parametrize(
    ("formula", "now", "times"),
    [
        ("F[0,30] a", 2, [3, 6, 10, 16, 30]),
        ("F[1,30] a", 25, [26, 29, 30, 30, 30]),
        ("F[2,6] a & F[0,20] b", 0, [1, 2, 4, 6, 7, 8, 14, 20]),
        ("F[2,6] a & F[0,20] b", 6, [7, 7, 10, 14, 20, 20, 20, 20]),
        (" & ".join(f"F[{k},{k}] a" for k in range(20, 37, 2)), 0, [1, 4, 8, 14, *range(20, 35, 2)]),
    ],
)
def test_trials_fall_just_ahead_and_at_the_edges_of_windows(formula, now, times):
    trials = schedule(formula)[1].at(now)
    assert trials.times.tolist() == times
    latest = [max([time for time in times if time <= step], default=times[0]) for step in range(len(trials.covering))]
    assert trials.times[trials.covering].tolist() == latest


@pytest.mark.parametrize(
    ("formula", "seen", "expected"),
    [
        ("F[3,5] a & F[0,8] b", False, "..+++..."),
        ("F[0,8] a & F[0,8] b", True, "........"),
        ("G[2,4] !a & F[0,8] b", False, "_XXX____"),
        ("F[0,8] a & G[4,5] !a", False, "+++XX+++"),
        ("F[2,3] !a & F[0,8] b", False, "_--_____"),
        ("F[0,4] a & G[0,4] (a -> F[0,4] b)", False, "++++____"),
        ("G[0,4] F[0,4] a", True, "...++++."),
    ],
)
def test_the_formula_says_when_a_sighting_matters(formula, seen, expected):
    # Steps 1 to 8: wanted, useful, decisive, fatal.
    signs = {"1000": ".", "1110": "+", "0000": "_", "0010": "-", "0011": "X"}
    task, trials = schedule(formula)
    past = torch.zeros(1, 2, 9)
    past[0, 0, 0] = seen
    now, *later = torch.stack(relevance(task, past, trials.at(0)), -1)[0, 0].int().tolist()
    assert not any(now)
    assert "".join(signs["".join(map(str, step))] for step in later) == expected
