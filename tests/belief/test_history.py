"""What a pilot may and may not say of a hidden predicate."""

import math

import pytest
import torch
from flying import mission, target

import torch_prstl as prstl

# The chance that a target with a standard deviation of 4 m is within 4 m of its mean.
NEAR = 1 - math.exp(-0.5)
CAMERA = {"range": 4.5, "fov_deg": 360, "alpha": 1, "falloff": math.inf}


def hovered(formula, seen=(None,) * 4, planner="random", **sections):
    flown = mission(formula, camera=CAMERA, targets={"a": target(50, 50, 4), "b": target(50, 50, 4)}, **sections)
    pilot = prstl.Pilot(flown, planner, particles=2048)
    for sighting in seen:
        assert not pilot.finished
        pilot.step([50, 50, 0], {"a": sighting, "b": None})
    return pilot


@pytest.mark.parametrize(
    ("formula", "seen", "chance"),
    [
        ("G[0,3] distance(a) > 4", [None] * 4, 1 - NEAR),
        ("G[0,3] (distance(a) > 4 | distance(b) > 4)", [None] * 4, 1 - NEAR**2),
        ("F[0,1] distance(a) < 4 & G[0,3] true", [None, None, None, False], 0),
        ("F[0,1] distance(a) < 4 & G[0,3] true", [None, None, None, True], NEAR / (1 - math.exp(-(4.5**2) / 32))),
    ],
)
def test_a_flight_ends_with_a_chance_and_no_verdict_and_later_looks_revise_the_past(formula, seen, chance):
    pilot = hovered(formula, seen)
    assert (bool(pilot.finished), bool(pilot.succeeded), bool(pilot.hopeless)) == (True, False, False)
    assert float(pilot.probability) == float(pilot.forecast()) == pytest.approx(chance, abs=0.03)


def test_a_verdict_that_does_not_hang_on_the_hidden_truth_is_given():
    assert hovered("F[0,3] (a | distance(b) < 4)", [True]).succeeded
    assert hovered("G[0,3] (!a & distance(b) > 4)", [True]).hopeless


@pytest.mark.parametrize(
    "formula", ["F[0,3] a & G[0,3] distance(b) > 90", "F[0,3] a & G[0,3] x > 0", "F[0,3] a & G[0,3] !(x <= 0)"]
)
def test_a_flight_that_ends_early_vouches_for_no_predicate(formula):
    assert not hovered(formula, [True], stop="camera_off").finished


def test_a_risk_that_has_been_run_stays_in_the_tours_score_and_in_a_saved_pilot(tmp_path, unchecked_shapes):
    pilot = hovered(
        "G[0,5] distance(a) > 4",
        [None],
        "tour",
        agent={"start": {"x": 0, "y": 0, "heading_deg": 0}, "speed": 20, "turns_deg": [0]},
    )
    pilot.save(tmp_path / "pilot")
    for one in (pilot, prstl.Pilot.load(tmp_path / "pilot", pilot.mission)):
        one.step([90, 90, 0], None)
        assert torch.cat([one.probability, one.forecast(512)]).tolist() == pytest.approx([1 - NEAR] * 2, abs=0.03)
