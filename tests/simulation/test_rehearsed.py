"""Scores that are checked by rehearsal."""

import logging
import math

import pytest
import torch
from flying import fly, mission, start_pose, target

import torch_prstl as prstl
from torch_prstl.simulation import rehearsed

pytestmark = pytest.mark.usefixtures("unchecked_shapes", "rehearsals")


def chase(spread=7):
    """No blind route does well, but a drone that is told where its target is does."""
    camera = {"range": 60, "fov_deg": 360, "alpha": 0.9, "falloff": math.inf, "locates": 0.3}
    agent = {"start": {"x": 30, "y": 10, "heading_deg": 70}, "speeds": [0, 2, 6], "turns_deg": [0, 45, -45]}
    return mission("F[9,10] G[0,1] distance(a) < 4", camera=camera, agent=agent, targets={"a": target(38, 32, spread)})


def test_rehearsal_corrects_the_first_score_and_changes_no_flight(monkeypatch, caplog):
    checked = fly(chase(), episodes=24, beams=3)
    assert not caplog.records
    monkeypatch.setattr("torch_prstl.planning.tour.planner.rehearsals_for", lambda *_: 15)
    with caplog.at_level(logging.WARNING):
        rough = fly(chase(), episodes=24, beams=3)
    assert [record.message for record in caplog.records] == [rehearsed.ROUGH]
    assert torch.equal(checked.controls, rough.controls)
    errors = [abs(float(one.satisfaction[:, 0].mean() - one.success.float().mean())) for one in (checked, rough)]
    assert errors[0] < 0.12 and errors[1] > 0.2


def test_a_saved_pilot_keeps_its_correction(tmp_path):
    pilot, pose = prstl.Pilot(chase(), particles=64, beams=2), start_pose(chase())
    pilot.step(pose, None)
    pilot.save(tmp_path / "pilot.npz")
    again = prstl.Pilot.load(tmp_path / "pilot.npz", chase())
    assert again.step(pose, None) == pilot.step(pose, None)
    assert again.probability == pilot.probability and pilot._controller.exponent < 0.8


def test_a_route_that_is_nearly_sure_needs_no_rehearsal(monkeypatch):
    monkeypatch.setattr(rehearsed.RehearsedController, "_flown", None)
    assert fly(chase(0.2), episodes=1, beams=3).satisfaction[0, 0] > 0.9
