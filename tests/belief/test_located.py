import math

import pytest
import torch
from flying import CPU, mission, start, target

import torch_prstl as prstl
from torch_prstl.models.generative import Noise
from torch_prstl.models.noise import episode_keys
from torch_prstl.simulation.hidden import HiddenWorld

POSE = [50, 50, 0]


def locating(error, std=4, **camera):
    changes = {"range": 40, "fov_deg": 360, "alpha": 0.5, "falloff": math.inf, "locates": error} | camera
    return mission(changes=start(*POSE), camera=changes, targets={"tom": target(50, 50, std)})


def after(flown, where, particles=4096):
    pilot = prstl.Pilot(flown, "random", particles=particles)
    pilot.step(POSE, {"tom": True}, where={"tom": where})
    return pilot, *(part[0] for part in pilot.belief("tom"))


@pytest.mark.parametrize(("error", "particles"), [(3, 4096), (0.2, 4096), (0.01, 256)])
def test_a_position_gives_the_normal_posterior_however_fine_it_is(error, particles):
    pilot, points, weights = after(locating(error, range=10 if error < 0.1 else 40), [54, 47], particles)
    gain = 16 / (16 + error**2)
    mean = weights @ points
    assert mean.tolist() == pytest.approx([50 + 4 * gain, 50 - 3 * gain], abs=0.3 * error)
    assert float((weights @ (points - mean).square()).mean().sqrt()) == pytest.approx(error * gain**0.5, rel=0.2)
    assert not pilot.recoveries.any()


def test_a_report_may_be_false_as_far_as_bayes_rule_says():
    _, points, weights = after(locating(1, false_alarm=0.5), [61, 50], 32768)
    true, false = 0.5 * math.exp(-121 / 34) / (math.tau * 17), 0.5 * 0.5 / (math.pi * 40**2)
    near = weights @ ((points - torch.tensor([60.4, 50])).norm(dim=1) < 3.5).float()
    assert float(near) == pytest.approx(true / (true + false), abs=0.04)


def test_a_report_far_from_every_particle_is_believed_and_one_without_a_position_is_plain():
    pilot, points, weights = after(locating(0.5, std=1), [75, 50])
    assert (int(pilot.recoveries), (weights @ points).tolist()) == (1, pytest.approx([75, 50], abs=0.1))
    _, points, weights = after(locating(0.5), [math.nan] * 2)
    assert float((weights @ (points - 50).square()).mean()) == pytest.approx(16, rel=0.05)


def test_the_simulator_errs_by_so_much_and_puts_false_reports_in_the_view():
    hidden = HiddenWorld([locating(2, fov_deg=90)], episode_keys([0], [0], CPU), 4000)
    luck = torch.rand(1, 1, 1, 4000, 2, generator=torch.Generator().manual_seed(0))
    noises = (Noise(luck[0], None, torch.full((1, 1, 1, 4000), draw), luck) for draw in (-1.0, 2.0))
    true, false = (hidden.model.observe(hidden.state, hidden.flying, noise).places[0, 0, 0] for noise in noises)
    assert (true - torch.cat(hidden.state.targets, 1)[0].T).std(0).tolist() == pytest.approx([2, 2], rel=0.05)
    dx, dy = (false - 50).T
    assert (dy.abs() <= dx + 1e-4).all()
    assert float(dx.hypot(dy).mean()) == pytest.approx(40 * 2 / 3, rel=0.03)


@pytest.mark.parametrize(
    ("error", "where", "cause"),
    [
        (None, {"tom": [1, 2]}, "camera.locates"),
        (1, [1, 2], "must map"),
        (1, {"tim": [1, 2]}, "no target 'tim'"),
        (1, {"tom": [1, 2, 3]}, "shape"),
        (1, {"tom": [1, math.inf]}, "finite"),
        (1, {"tom": [50, 950]}, "900 m from the agent"),
    ],
)
def test_a_bad_position_is_refused_and_changes_nothing(error, where, cause):
    pilot = prstl.Pilot(locating(error), "random", particles=8)
    with pytest.raises(ValueError, match=cause):
        pilot.step(POSE, {"tom": True}, where=where)
    assert pilot.time == 0
