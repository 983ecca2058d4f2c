import math

import pytest
import torch
from flying import CPU, mission, target

from torch_prstl.belief.filter import Belief, Evidence
from torch_prstl.belief.renewal import recover, resample
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.world import build_world
from torch_prstl.runtime.tensors import map_tensors

COUNT, KEYS = 20_000, episode_keys([0], [0], CPU)
AREA = {"x": [-20, 100], "y": [30, 90]}
EVEN = {"camera.falloff": math.inf}


def look(changes, pose, seen):
    world = build_world([mission(changes=changes, area=dict(AREA))], CPU)
    return world, Evidence(torch.tensor(pose).float()[:, None].unbind(), torch.tensor([[seen]]), torch.tensor([[True]]))


def heap(state, alive=COUNT):
    """Particles in one state, of which the first `alive` share the weight."""
    points = tuple(torch.full((1, 1, COUNT), float(part)) for part in state)
    return Belief(points, (torch.arange(COUNT) < alive)[None, None] / alive)


def resampled(belief, spread, changes=None, pose=(500, 0, 0), seen=False):
    belief, pair = map_tensors(torch.clone, belief), torch.tensor([0])
    resample((look(changes, pose, seen),), belief, pair, torch.tensor([[float(spread)]]), KEYS, torch.tensor([[3]]))
    return belief


def recovered(changes, pose, seen, state=(0, 40), lost=True):
    area = torch.tensor([list(AREA.values())]).float()
    belief = recover((look(changes, pose, seen),), heap(state), torch.tensor([[lost]]), area, KEYS, 3)
    return torch.cat(belief.points, 1)[0], belief.weights[0, 0]


@pytest.mark.parametrize(("spread", "speed", "scatter"), [(10, 0, 5), (10, 3, 4), (10, 6, 0), (99, 0, 20 / 3)])
def test_copies_scatter_by_the_gap_between_particles_less_their_own_motion(spread, speed, scatter):
    belief = resampled(heap((50, 60), alive=4), spread, {"targets.tom": target(50, 60, speed=speed)})
    points = torch.cat(belief.points, 1)[0]
    assert belief.weights.unique().tolist() == pytest.approx([1 / COUNT])
    assert points.mean(1).tolist() == pytest.approx([50, 60], abs=0.15)
    assert points.cov().flatten().tolist() == pytest.approx([scatter**2, 0, 0, scatter**2], abs=0.03 * scatter**2)
    assert (points == torch.tensor([[50], [60]])).all(0).sum() == (4 if scatter else COUNT)


def test_a_healthy_belief_is_not_resampled():
    healthy = heap((50, 60), alive=COUNT * 3 // 4)
    assert torch.equal(resampled(healthy, 10).weights, healthy.weights)


def test_copies_enter_a_view_that_saw_nothing_only_as_often_as_it_misses():
    changes = {**EVEN, "camera.fov_deg": 180, "camera.alpha": 0.6}
    x = resampled(heap((50, 60), alive=4), 10, changes, pose=(50.001, 60, 0)).points[0]
    assert [(x < 50).float().mean(), (x > 50).float().mean()] == pytest.approx([0.5, 0.5 * 0.4], abs=0.01)


def test_copies_that_were_seen_move_freely_within_the_view_and_keep_their_cover():
    changes = {**EVEN, "camera.fov_deg": 180, "camera.alpha": 0.6, "targets.tom.cover": {"share": 0.5, "steps": 4}}
    x, _, hidden = resampled(heap((50, 60, 0), alive=4), 10, changes, pose=(49.999, 60, 0), seen=True).points
    assert [(x < 49.99).float().mean(), (x > 50).float().mean(), hidden.sum()] == pytest.approx([0, 0.5, 0], abs=0.01)


def test_after_a_sighting_a_lost_belief_fills_the_view_evenly_and_is_not_hidden():
    changes = {**EVEN, "targets.tom.cover": {"share": 0.5, "steps": 4}}
    (x, y, hidden), weights = recovered(changes, (40, 50, 0.6), True, state=(0, 40, 1))
    offset = torch.complex(x - 40, y - 50)
    assert weights.tolist() == pytest.approx([1 / COUNT] * COUNT, abs=1e-8)
    assert offset.abs().square().histc(4, 0, 400).tolist() == pytest.approx([COUNT / 4] * 4, rel=0.04)
    assert (offset.angle() - 0.6).rad2deg().histc(4, -30, 30).tolist() == pytest.approx([COUNT / 4] * 4, rel=0.04)
    assert not hidden.any()


def test_a_dim_camera_restarts_a_belief_only_as_far_out_as_it_sees():
    (x, y), weights = recovered({"camera.falloff": 16}, (40, 50, 0.6), True)
    square = (x - 40) ** 2 + (y - 50) ** 2
    assert [square.max(), weights @ square] == pytest.approx([12**2, 16], rel=0.04)


def test_after_a_miss_a_lost_belief_fills_the_area_evenly():
    (x, y), weights = recovered({}, (500, 0, 0), False)
    assert torch.cat([x.histc(3, -20, 100), y.histc(3, 30, 90)]).tolist() == pytest.approx([COUNT / 3] * 6, rel=0.04)
    assert weights.sum() == pytest.approx(1)


@pytest.mark.parametrize(("place", "inside"), [((-20, 30), 0.25), ((100, 90), 0.25), ((500, 0), 1)])
def test_a_restarted_belief_keeps_to_the_area_unless_the_view_holds_none_of_it(place, inside):
    _, weights = recovered({**EVEN, "camera.fov_deg": 360}, (*place, 0), True)
    assert (weights > 0).float().mean() == pytest.approx(inside, abs=0.01)


@pytest.mark.parametrize(("alpha", "lost"), [(0, True), (0.9, False)], ids=["impossible", "not lost"])
def test_other_beliefs_stay(alpha, lost):
    points, weights = recovered({"camera.alpha": alpha}, (40, 50, 0), True, lost=lost)
    assert (points.unique(dim=1).tolist(), float(weights.sum())) == ([[0], [40]], pytest.approx(1))


def test_even_a_very_unlikely_sighting_restarts_a_belief():
    (x, _), weights = recovered({"camera.alpha": 1e-9}, (40, 50, 0), True)
    assert (x.min() >= 40, float(weights.sum())) == (True, pytest.approx(1))
