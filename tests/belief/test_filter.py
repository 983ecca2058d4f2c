import logging
import math

import numpy as np
import pytest
import torch
from flying import mission, target

import torch_prstl as prstl
from torch_prstl.belief import filter
from torch_prstl.belief.filter import Belief, degenerate, systematic, thinned
from torch_prstl.models.noise import episode_keys


def pilot_for(targets, particles=1024, changes=None):
    return prstl.Pilot(mission("G[0,200] F[0,200] tom", changes, targets=targets), "random", particles=particles)


def belief(pilot):
    points, weights = pilot.belief("tom")
    return points[0], weights[0]


def test_agrees_with_an_exact_grid_filter():
    pitch, speed = 0.25, 5 * 0.25 * math.sqrt(2)  # diagonal moves are 5 cells, and straight ones 7.07
    centres = (np.arange(400) + 0.5) * pitch
    x, y = np.meshgrid(centres, centres, indexing="ij")
    grid = np.exp(-((x - 50) ** 2 + (y - 50) ** 2) / (2 * 6**2))
    moves = [(0, 0), (7, 0), (-7, 0), (0, 7), (0, -7), (5, 5), (5, -5), (-5, 5), (-5, -5)]
    pilot = pilot_for({"tom": target(50, 50, 6, speed)}, 60_000)
    looks = [(35, 50, 0, False), (41, 50, 0, False), (47, 38, 1.2, True), (60, 60, -2.2, False), (62, 45, 3, True)]
    for step, (at_x, at_y, heading, seen) in enumerate(looks):
        if step:
            grid = sum(np.roll(grid, move, (0, 1)) for move in moves)
        offset = (x - at_x + 1j * (y - at_y)) * np.exp(-1j * heading)
        chance = 0.9 * np.exp(-(abs(offset) ** 2) / 800) * (abs(offset) <= 20) * (abs(np.angle(offset)) <= math.pi / 6)
        grid = grid * (chance if seen else 1 - chance)
        grid /= grid.sum()
        pilot.step([at_x, at_y, heading], {"tom": seen})
        points, weights = belief(pilot)
        counted = np.histogram2d(*points.numpy().T, bins=20, range=[[0, 100]] * 2, weights=weights.numpy())[0]
        assert abs(counted - grid.reshape(20, 20, 20, 20).sum((1, 3))).sum() / 2 < 0.025


def test_an_unexplained_sighting_moves_the_belief_into_the_view_and_says_so(caplog):
    pilot = pilot_for({"tom": target(80, 80)})
    with caplog.at_level(logging.WARNING):
        pilot.step([10, 10, 0], {"tom": True})
    points, weights = belief(pilot)
    offset = points[weights > 0] - 10
    assert pilot.recoveries.tolist() == [1]
    assert "no particle explained" in caplog.text
    assert weights.sum() == pytest.approx(1)
    assert offset.norm(dim=1).max() <= 20.001
    assert (offset[:, 1].abs() <= offset[:, 0] * math.tan(math.pi / 6) + 1e-3).all()


def test_an_impossible_miss_spreads_the_belief_outside_the_view():
    pilot = pilot_for({"tom": target(50, 50, 1)}, changes={"camera.alpha": 1, "camera.falloff": math.inf})
    pilot.step([38, 50, 0], {"tom": False})
    points, weights = belief(pilot)
    assert pilot.recoveries.tolist() == [1]
    assert weights.sum() == pytest.approx(1)
    assert weights[(points - 50).norm(dim=1) < 4].sum() == 0


def test_a_static_target_keeps_distinct_particles():
    pilot = pilot_for({"tom": target(50, 50, 15)})
    for step in range(30):
        angle = 2.4 * step
        pilot.step([70 - 17 * math.cos(angle), 60 - 17 * math.sin(angle), angle], {"tom": True})
    points, weights = belief(pilot)
    assert len(points[weights > 0].unique(dim=0)) > 400
    assert ((weights @ points) - torch.tensor([70, 60])).norm() < 2


def test_a_hundred_misses_leave_finite_weights():
    pilot = pilot_for({"tom": target(50, 50, 1)}, 256)
    for _ in range(100):
        pilot.step([38, 50, 0], {"tom": False})
    points, weights = belief(pilot)
    assert points.isfinite().all()
    assert weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("pose", "seen", "looked", "changes"),
    [
        ([0, 0, math.pi], {"tom": False}, None, False),
        ([38, 50, 0], None, None, False),
        ([38, 50, 0], {"tom": None}, None, False),
        ([38, 50, 0], {"tom": False}, [False], False),
        ([38, 50, 0], {"tom": False}, [True], True),
    ],
)
def test_only_a_picture_of_likely_ground_changes_the_belief(pose, seen, looked, changes):
    pilot = pilot_for({"tom": target(50, 50, 8)})
    pilot.step([50, 30, 1], {"tom": False})
    before = belief(pilot)
    pilot.step(pose, seen, looked)
    assert all(map(torch.equal, before, belief(pilot))) != changes


def test_a_possible_false_alarm_far_away_leaves_the_belief():
    pilot = pilot_for({"tom": target(80, 80)}, changes={"camera.false_alarm": 0.05})
    pilot.step([10, 10, 0], {"tom": True})
    points, weights = belief(pilot)
    assert (weights @ points).tolist() == pytest.approx([80, 80], abs=0.1)
    assert pilot.recoveries.tolist() == [0]


def test_a_miss_makes_cover_more_likely_by_bayes_rule():
    pilot = pilot_for({"tom": {**target(50, 50, 0.1), "cover": {"share": 0.5, "steps": 10}}}, 20_000)
    pilot.step([40, 50, 0], {"tom": False})
    points, weights = belief(pilot)
    assert weights @ points[:, 2] == pytest.approx(1 / (2 - 0.9 * math.exp(-100 / 800)), abs=0.01)


def test_the_mean_and_spread_are_weighted():
    cloud = Belief((torch.tensor([[[1.0, 4]]]), torch.tensor([[[2.0, 6]]])), torch.tensor([[[0.2, 0.8]]]))
    assert [float(part) for part in (*cloud.mean(), cloud.spread())] == pytest.approx([3.4, 5.2, 2])


@pytest.mark.parametrize(("alive", "expected"), [(4, True), (6, False)])
def test_a_belief_degenerates_below_half_its_particles(alive, expected):
    weights = (torch.arange(10) < alive)[None, None] / alive
    assert bool(degenerate(Belief((weights, weights), weights))) == expected


@pytest.mark.parametrize(("offset", "chosen"), [(0.0, [1, 1, 2, 2]), (0.5, [1, 2, 2, 4]), (1.0, [1, 2, 2, 4])])
def test_systematic_draws_are_evenly_spaced_and_never_of_no_weight(offset, chosen):
    assert systematic(torch.tensor([[[0, 0.6, 1, 0, 0.4, 0]]]), offset, 4).flatten().tolist() == chosen


def test_thinning_turns_weights_into_copies():
    x = torch.tensor([[[1.0, 2, 3]]])
    few = thinned(Belief((x, -x), torch.tensor([[[0.15, 0.15, 0.7]]])), 4)
    assert torch.cat([*few.points, few.weights]).flatten(1).tolist() == [[1, 3, 3, 3], [-1, -3, -3, -3], [0.25] * 4]


def test_the_first_look_is_at_the_prior_itself():
    pilot = pilot_for({"tom": target(50, 50, 8, speed=5)}, 16)
    before = belief(pilot)
    assert before[1].tolist() == [1 / 16] * 16
    pilot.step([0, 0, 0], None)
    assert torch.equal(belief(pilot)[0], before[0])


def test_priors_are_sampled_a_few_rows_at_a_time_to_the_same_effect(monkeypatch):
    missions, keys = [mission()] * 5, episode_keys([0] * 5, range(5), torch.device("cpu"))
    whole, sizes, sample = filter.initial_belief(missions, keys, 8), [], filter.sample_targets
    monkeypatch.setattr(filter, "DRAWS_AT_ONCE", 64)
    monkeypatch.setattr(filter, "sample_targets", lambda some, noise: sizes.append(len(noise)) or sample(some, noise))
    torch.testing.assert_close(filter.initial_belief(missions, keys, 8)[:2], whole[:2], rtol=0, atol=0)
    assert sizes == [2, 2, 1]
