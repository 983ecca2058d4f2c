import itertools
import math

import pytest
import torch
from flying import CPU, box, circle, fly, mission, polygon, route, start, start_pose, target

import torch_prstl as prstl
from torch_prstl.models.world import build_world

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
CUL_DE_SAC = polygon((30, 40), (75, 40), (75, 60), (30, 60), (30, 54), (70, 54), (70, 46), (30, 46))
L_FENCE = polygon((0, 0), (100, 0), (100, 30), (30, 30), (30, 100), (0, 100), outside=True)


def first_plan(flown, planner, **options):
    pilot = prstl.Pilot(flown, planner, particles=256, **options)
    return int(pilot.step(start_pose(flown), dict.fromkeys(flown.targets, False))), float(pilot.probability), pilot


def test_exhaustive_search_finds_the_optimum_and_so_does_a_wide_beam():
    flown = mission("F[0,5] a & F[0,5] b", start(30, 50, 0), targets={"a": target(48, 42, 6), "b": target(55, 68, 6)})
    control, score, pilot = first_plan(flown, "exhaustive")
    world, routes = build_world([flown], CPU), torch.tensor(list(itertools.product(range(3), repeat=5)))
    state, signals = tuple(torch.full((1, len(routes), 1), part) for part in start_pose(flown)), {}
    looks = [state := world.advance(state, step[None, :, None]) for step in routes.T]
    for name in flown.targets:
        points, weights = pilot.belief(name)
        chances = [world.detection(look, points[:, None].unbind(-1))[0] @ weights[0] for look in looks]
        signals[name] = torch.stack([torch.zeros(len(routes)), *chances], -1)
    scores = prstl.probability(flown.formula, signals)[:, 0]
    assert score == pytest.approx(float(scores.max()), abs=2e-3)
    assert control == routes[scores.argmax(), 0]
    assert first_plan(flown, "paper", beams=81)[:2] == (control, pytest.approx(score))
    assert first_plan(flown, "paper", beams=1)[1] < score


def test_the_search_stops_early_and_within_its_lookahead():
    flown = mission("F[0,30] tom", targets={"tom": target(75, 70, 8)})
    narrow = fly(flown, "paper", 1, beams=1)
    assert narrow.candidates.item() == 3 * narrow.plans.item()
    shallow = fly(flown, "paper", 1, lookahead=2)
    assert shallow.candidates.item() <= (3 + 9) * shallow.plans.item()


@pytest.mark.parametrize("planner", ["paper", "tour", "greedy"])
def test_steers_toward_a_target_that_no_particle_shows(planner):
    flown = mission("F[0,60] tom", {**start(0, 0, 180), "area.x": [0, 400]}, targets={"tom": target(280, 50)})
    assert fly(flown, planner, 2).success.all()


@pytest.mark.parametrize("planner", ["paper", "tour"])
def test_meets_a_window_that_opens_late(planner):
    flown = mission("F[18,22] base", start(10, 10, 200), targets={}, regions={"base": circle(70, 60, 8)})
    assert fly(flown, planner, 1).success.all()


@pytest.mark.parametrize(
    ("formula", "changes", "regions"),
    [
        ("F[0,30] goal & G[0,30] !wall", start(20, 50, 0), {"goal": circle(80, 50), "wall": box(50, 10, 50.1, 90)}),
        ("F[0,25] goal & G[0,25] !wall", start(10, 50, 0), {"goal": circle(88, 50), "wall": CUL_DE_SAC}),
        ("F[0,32] goal & G[0,32] !out", start(15, 90, -90), {"goal": circle(85, 15), "out": L_FENCE}),
        (
            "F[0,16] goal & G[0,16] !(north | south)",
            start(10, 50, 0),
            {"goal": circle(90, 50), "north": box(30, 53, 70, 200), "south": box(30, -100, 70, 47)},
        ),
        ("F[0,26] east & F[0,26] west", start(45, 50, 90), {"east": circle(90, 50), "west": circle(10, 50)}),
        ("F[0,12] far & F[0,30] near", start(30, 50, 90), {"far": circle(85, 50), "near": circle(10, 50)}),
        ("F[0,30] (a & F[0,12] b)", start(20, 20, 0), {"a": circle(80, 70), "b": circle(45, 30)}),
        ("(!door U[0,30] key) & F[0,30] door", start(20, 50, 0), {"door": circle(50, 50, 8), "key": circle(85, 50)}),
        ("F[0,15] G[0,8] pen", start(10, 10, 0), {"pen": circle(60, 50, 14)}),
        ("G[8,20] !zone", start(50, 50, 0), {"zone": circle(60, 50, 25)}),
        ("G[0,20] (F[0,18] a & F[0,18] b)", start(50, 50, 0), {"a": circle(30, 50, 8), "b": circle(70, 50, 8)}),
    ],
    ids=[
        "thin wall",
        "cul-de-sac",
        "fence",
        "corridor",
        "both ways",
        "deadline",
        "order",
        "until",
        "stay",
        "leave",
        "patrol",
    ],
)
def test_the_tour_solves_missions_of_regions(formula, changes, regions):
    assert fly(mission(formula, changes, targets={}, regions=regions), episodes=1).success.all()


def test_the_tour_stays_out_of_a_dead_end_that_holds_the_target():
    sections = {"targets": {"tom": target(66, 50, 1)}, "regions": {"wall": CUL_DE_SAC}}
    poses = route(mission("F[0,25] tom & G[0,25] !wall", start(10, 50, 0), **sections))
    world = build_world([mission(**sections)], CPU)
    assert not world.touches(poses[None, :-1].unbind(-1), poses[None, 1:].unbind(-1)).any()


def test_the_tour_visits_both_modes_of_a_belief():
    parts = [{"weight": 1, "mean": [x, 50], "std": 2} for x in (10, 90)]
    flown = mission("F[0,35] tom", start(50, 50, 90), targets={"tom": {"prior": {"kind": "mixture", "parts": parts}}})
    x = route(flown)[:, 0]
    assert x.min() < 28
    assert x.max() > 72


@pytest.mark.parametrize("formula", ["Pmin [F[0,10] guard]", "G[0,10] !guard"])
def test_the_tour_stays_unseen(formula):
    assert fly(mission(formula, start(20, 50, 0), targets={"guard": target(65, 50, 4)}), episodes=8).success.all()


def test_the_spiral_flies_to_the_belief_and_winds_outward_a_swath_at_a_time():
    changes = {**start(-20, 40, 0), "agent.speed": 4, "camera.fov_deg": 360, "camera.range": 6}
    changes["agent.turns_deg"] = [0, 15, -15, 40, -40]
    poses = route(mission("F[0,150] tom", changes, targets={"tom": target(50, 60, 9)}), "spiral")
    x, y = (poses[40:, :2] - torch.tensor([50, 60])).T
    rounds = (y.atan2(x).diff() % math.tau).sum() / math.tau
    assert float(x.hypot(y).diff().sum() / rounds) == pytest.approx(12, rel=0.1)
    assert (poses[:22, :2] - torch.tensor([50, 60])).norm(dim=1).min() < 6


def test_the_lawnmower_covers_the_area_in_lanes():
    poses = route(mission("F[0,100] tom", start(0, 5, 0)), "lawnmower", particles=16)
    spots = torch.cartesian_prod(*[torch.linspace(10, 90, 9)] * 2)
    assert torch.cdist(spots, poses[:, :2]).amin(1).max() < 13


@pytest.mark.parametrize("planner", ["paper", "greedy"])
def test_does_not_circle_in_the_middle_of_a_wide_belief(planner):
    changes = {**start(500, 500, 0), "area": {"x": [0, 1000], "y": [0, 1000]}, "camera.fov_deg": 360, "camera.range": 9}
    flown = mission("F[0,40] tom", {**changes, "agent.speed": 12}, targets={"tom": {"prior": {"kind": "uniform"}}})
    places = route(flown, planner, particles=8192)[:, :2]
    assert len((places / 12).floor().unique(dim=0)) > 28
