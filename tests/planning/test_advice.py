from types import SimpleNamespace

import pytest
from flying import circle, mission, start, target

from torch_prstl.planning.advice import advise

HERE, THERE = {"regions.zone": circle(30, 10)}, {"regions.zone": circle(30, 75)}
POINT = {"targets.tom": target(30, 90, 1e-3)}
WALKER = {**POINT["targets.tom"], "motion": {"kind": "random_walk", "speed": 1, "drift": [3, -4]}}
OWN = SimpleNamespace(start=(0, 0, 0), controls=1, step=None, likelihood=None)


@pytest.mark.parametrize(
    ("formula", "changes", "expected"),
    [
        ("F[0,20] tom", {}, None),
        ("F[0,20] zone", THERE, "never mentions the target tom"),
        ("F[0,20] tom", THERE, "never mentions the region zone"),
        ("!tom U[1,20] tom", {}, "G[0,0] !tom & (!tom U[1,20] tom)"),
        ("!tom U[0,20] tom", {}, None),
        ("F[0,20] tom & G[1,9] !zone", HERE, "starts where zone is true, which the formula forbids from step 1"),
        ("F[0,20] tom & G[2,9] !zone", HERE, None),
        ("F[0,20] tom & F[0,9] !zone", HERE, None),
        ("F[0,20] tom & G[0,9] zone", HERE, None),
        ("F[0,20] tom & G[0,9] !zone", THERE, None),
        ("F[0,20] tom & F[0,9] zone", THERE, "zone is out of reach in its window, which ends at step 9"),
        ("F[0,20] tom & F[0,10] zone", THERE, None),
        ("F[0,9] tom & F[1,9] tom", POINT, "takes 10.0 steps"),
        ("F[0,3] tom", {}, "tom is out of reach"),
        ("F[0,6] tom", {}, None),
        ("F[0,3] tom", {**POINT, "wind": {"steady": [3, 4], "gust": 4 / 3}}, "takes 4.0 steps"),
        ("F[0,3] tom", {"targets.tom": WALKER}, "takes 5.0 steps"),
        ("F[0,3] zone", {**THERE, **start(90, 75, 0), "targets": {}}, "takes 9.2 steps"),
        ("tom", {"agent": OWN}, None),
        ("tom", {"camera": OWN}, None),
        ("tom", {"targets.tom.motion": OWN}, None),
    ],
)
def test_a_mission_gets_the_one_warning_that_it_deserves(formula, changes, expected):
    advice = advise(mission(formula, changes))
    assert len(advice) == (expected is not None)
    assert all(expected in line for line in advice)


def test_cut_windows_and_impossible_headings_are_warned_of():
    def said(formula):
        return [warning.partition("`")[2].partition("`")[0] for warning in advise(mission(formula, horizon=20))]

    assert said("G (tom -> F[0,5] tom) & F heading > 90 & F heading_deg > 270") == [
        "F[0,5] tom",
        "heading > 90",
        "heading_deg > 270",
    ]
    assert said("G[0,15] F[0,5] tom & F heading_deg > 170") == []
