"""Ways round walls, for the planning on scenarios."""

import math

import pytest
import torch
from flying import box, circle, fly, mission, problem_of, start, target

from torch_prstl.planning.tour.config import RoadmapConfig
from torch_prstl.planning.tour.scenarios.roadmap import roadmap_of
from torch_prstl.planning.tour.scenarios.steering import Guide, rerouted

FENCE = box(0, 0, 100, 100) | {"outside": True}


def walled(formula="F[0,9] tom", changes=None, top=80, **sections):
    regions = {"fence": FENCE, "one": box(30, -9, 32, top), "two": box(64, 20, 66, 109)}
    return mission(f"{formula} & G[0,70] !(fence | one | two)", changes, regions=regions, **sections)


def roadmap(*missions, room=0.5):
    return roadmap_of(problem_of(*missions).walls(), torch.full((len(missions),), room), RoadmapConfig())


def test_a_way_is_nearly_the_shortest_in_its_own_row_and_straight_where_nothing_is_between():
    starts, ends = torch.tensor([[10.0, 10], [10, 10], [10, 10]]), torch.tensor([[90.0, 90], [90, 90], [20, 50]])
    lengths, corners = roadmap(walled(), walled(top=40)).ways(torch.tensor([0, 1, 0]), starts, ends)
    shortest = [math.hypot(20, top - 10) + math.hypot(32, top - 20) + math.hypot(24, 70) + 4 for top in (80, 40)]
    assert lengths.tolist() == pytest.approx([*shortest, math.hypot(10, 40)], rel=0.03)
    assert (corners[0, 0] - torch.tensor([30, 80])).norm() < 0.6 and corners[2].isnan().all()


def test_a_fence_alone_needs_no_roadmap_and_a_disc_does():
    assert roadmap(mission("F[0,9] tom & G[0,9] !fence", regions={"fence": FENCE})) is None
    found = roadmap(mission("F[0,9] tom & G[0,9] !pond", regions={"pond": circle(50, 50, 10)}))
    length = found.ways(torch.tensor([0]), torch.tensor([[30.0, 50]]), torch.tensor([[70.0, 50]]))[0]
    assert float(length) == pytest.approx(2 * math.sqrt(300) + 10 * math.pi / 3, rel=0.05)


def test_corners_are_put_between_the_waypoints_that_a_wall_parts():
    points = torch.tensor([[20.0, 70, 0], [40, 70, 0], [40, 60, 0]] + [[40, 50, 0]] * 6)[None, None]
    follows = torch.arange(1, 10)[None, None]
    guide = rerouted(Guide(0 * follows, points, follows), torch.tensor([[[10.0, 10]]]), roadmap(walled()))
    is_corner = guide.follows[0, 0] == 0
    count = int(is_corner.sum())
    assert count >= 1 and is_corner[1 : 1 + count].all() and (guide.points[0, 0, is_corner, 1] > 80).all()
    assert torch.equal(guide.points[0, 0, ~is_corner], points[0, 0, :-count])


@pytest.mark.slow
def test_a_target_behind_two_walls_is_reached_on_scenarios(unchecked_shapes):
    changes = start(10, 10, 90) | {"agent.turns_deg": [0, 45, -45, 90, -90], "camera.locates": 1}
    flights = fly(walled("F[0,55] distance(tom) < 8", changes, targets={"tom": target(84, 70, 3)}), beams=3)
    assert flights.success.all() and flights.satisfaction[:, 0].min() > 0.9
