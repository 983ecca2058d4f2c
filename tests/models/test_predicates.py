import math

import pytest
import torch
from flying import CPU, circle, mission, target

import torch_prstl as prstl
from torch_prstl.models.world import build_world

# At (3, 4), heading north, 5 m from the edge of `pond`.
POSE = torch.tensor([3, 4, math.pi / 2])[:, None].unbind()


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        *{"x > 3": False, "x >= 3": True, "x < 3": False, "x <= 3": True, "x = 3": True, "x != 3": False}.items(),
        *{"y > 3": True, "y < 3": False, "y = 3": False, "heading > 1.5": True, "heading_deg < 89": False}.items(),
        *{"distance(pond) < 5": False, "distance(pond) <= 5": True, "distance(pond) > 4": True}.items(),
        *{"distance(here) <= 0": True, "distance(here) < 0": False, "distance(here) > -1": True}.items(),
    ],
)
def test_a_predicate_is_tested_where_a_leg_ends(text, holds):
    flown = mission(text, targets={}, regions={"pond": circle(3, 11, 2), "here": circle(3, 4)})
    trace = build_world([flown], CPU).touches(tuple(part + 50 for part in POSE), POSE).float()[..., None]
    assert bool(flown.signals.as_written(flown.formula, trace)[text]) == holds


def test_the_outline_of_a_distance_lies_at_that_distance():
    limit = build_world([mission("distance(pond) < 5", regions={"pond": circle(50, 50, 2)})], CPU).regions[1]
    x, y = limit.outline(8)
    torch.testing.assert_close((x - 50).hypot(y - 50), torch.full((1, 8), 7.0))


def test_a_proxy_is_seen_within_its_distance_whatever_the_camera_and_the_cover():
    hiding = {"tom": target(50, 50) | {"cover": {"share": 0.5, "steps": 2}}}
    flown = mission("distance(tom) < 5 & distance(tom) > 5", {"camera.false_alarm": 0.1}, targets=hiding)
    world = build_world([flown], CPU).with_proxies()
    points = tuple(torch.tensor(part).float().expand(1, 3, 3) for part in ([3, 3, 3], [-1, 0, 10], [1, 1, 1]))
    chances = world.alarm(world.detection(tuple(part[:, None, None] for part in POSE), points))
    torch.testing.assert_close(chances[0], torch.tensor([[0.1] * 3, [0, 1, 0], [1, 1, 0]]))


def test_a_route_is_judged_on_the_true_distance():
    flown = mission("G[0,3] distance(tom) > 10", {"agent.speed": 1e-3}, targets={"tom": target(30, 10, 4)})
    flown = prstl.load_mission(flown.to_dict() | {"area": {"x": [-70, 130], "y": [-90, 110]}})
    chance, error = prstl.route_probability(flown, [[0] * 3], 20_000)
    assert float(chance) == pytest.approx(math.exp(-(10**2) / (2 * 4**2)), abs=4 * float(error))


@pytest.mark.parametrize(
    ("text", "radians"),
    [
        *(("heading_deg = 180", angle) for angle in (math.pi, -math.pi, 3 * math.pi)),
        *(("heading_deg = 0", 1.2e-7), ("heading_deg >= 90", math.pi / 2 - 1e-6), ("heading < -2", 7 * math.pi / 6)),
    ],
)
def test_a_heading_is_read_alike_however_it_was_wound_or_rounded(text, radians):
    pose = torch.tensor([3, 4, radians])[:, None].unbind()
    assert build_world([mission(text)], CPU).touches(pose, pose).all()
