"""What a team's names, looks and separation mean, whoever flies it."""

import math

import pytest
import torch
from flying import circle, target
from mission_files import mission_data
from teams import drone, least_gap, team

import torch_prstl as prstl

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
STRAIGHT = torch.zeros(1, 3, 2, dtype=torch.long)
PADS = {"west": circle(40, 22, 2), "east": circle(60, 22, 2)}


@pytest.mark.parametrize(
    ("formula", "holds"),
    [
        ("F[0,3] (west & east)", 1),
        ("F[0,3] west@alpha", 1),
        ("F[0,3] west@bravo", 0),
        ("G[0,3] !east", 0),
        ("G[0,3] !east@alpha", 1),
        ("G[0,3] (x < 50 & x > 50)", 1),
        ("G[0,3] x@bravo < 50", 0),
        ("G[0,3] !(x > 50)", 0),
        ("F[0,3] distance(east)@alpha < 10", 0),
    ],
)
def test_a_name_is_true_of_any_drone_unless_it_names_one(formula, holds):
    assert prstl.route_probability(team(formula, targets={}, regions=PADS), STRAIGHT, samples=1)[0] == holds


def test_a_drone_that_has_dropped_out_makes_nothing_true():
    lost = team("F[0,3] east", [drone(40, 10), drone(60, 10, drops_out=1)], targets={}, regions=PADS)
    assert prstl.route_probability(lost, STRAIGHT, samples=1)[0] == 0


def test_two_cameras_look_independently_each_with_its_own_chance():
    camera = {"range": 50, "fov_deg": 360, "alpha": 0.5, "falloff": 1e9}
    drones, tom = [drone(40, 10), drone(60, 10, camera=camera | {"alpha": 0.2})], {"tom": target(50, 20)}
    for name, chance in {"tom": 1 - 0.5 * 0.8, "tom@bravo": 0.2, "(tom@alpha & tom@bravo)": 0.1}.items():
        mission = team(f"F[3,3] {name}", drones, camera=camera, targets=tom)
        assert prstl.route_probability(mission, STRAIGHT, samples=4096)[0] == pytest.approx(chance, abs=0.025)


def test_separation_is_judged_between_steps_as_a_fine_sampling_judges_it():
    drones = [drone(41, 50, 0), drone(59, 51, 180), drone(50, 30, 90)]
    mission = team("G[0,3] x > 0", drones, targets={}, separation=3)
    routes = torch.randint(3, (200, 3, 3), generator=torch.Generator().manual_seed(0))
    poses = [torch.tensor([[41, 50, 0], [59, 51, math.pi], [50, 30, math.pi / 2]]).expand(200, -1, -1)]
    for control in routes.unbind(1):
        x, y, heading = poses[-1].unbind(-1)
        turned = heading + torch.tensor([0, 1, -1])[control] * math.pi / 4
        poses.append(torch.stack([x + 6 * heading.cos(), y + 6 * heading.sin(), turned], -1))
    flown = torch.stack(poses, 1)
    apart = torch.tensor([least_gap(one) >= 3 for one in flown])
    at_steps = (flown[:, :, 0, :2] - flown[:, :, 1, :2]).norm(dim=-1).amin(1) >= 3
    assert apart.any() and (at_steps & ~apart).any()
    assert torch.equal(prstl.route_probability(mission, routes, samples=1)[0] == 1, apart)


def test_a_team_of_one_flies_what_the_lone_agent_flies():
    tom = {"tom": target(45, 50, 8, speed=1)}
    alone = prstl.simulate(mission_data(targets=tom), episodes=4, particles=64)
    listed = prstl.simulate(team(drones=[mission_data()["agent"]], targets=tom), episodes=4, particles=64)
    assert (alone.poses.shape, listed.poses.shape) == ((4, 10, 3), (4, 10, 1, 3))
    assert torch.equal(alone.controls, listed.controls[..., 0]) and torch.equal(alone.scores, listed.scores)
