"""Legs, deadlines, detours and pruning, each against a value worked out another way."""

import itertools
import math

import numpy as np
import pytest
import torch
from flying import box, circle, mission, polygon, problem_of, start, target

import torch_prstl as prstl
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.terms import letter_of
from torch_prstl.models.regions import meets
from torch_prstl.planning.tour.constraints.deadlines import Deadlines
from torch_prstl.planning.tour.search import pruning
from torch_prstl.planning.tour.search.legs import fan_out, goal_distances, region_gaps, steps_into


def prepared(formula, changes=None, **regions):
    return problem_of(mission(formula, changes, targets={}, regions=regions))


def poses(*each):
    return torch.tensor(each, dtype=torch.float32).T[:, None].unbind()


@pytest.mark.parametrize("outside", [False, True])
def test_a_margin_has_the_sign_of_meeting_and_no_smaller_shift_changes_that(outside):
    shape = polygon((20, 20), (60, 25), (45, 40), (65, 60), (25, 55), outside=outside)
    (region,) = prepared("F[0,3] a", a=shape).scene.world.regions
    random = torch.Generator().manual_seed(0)
    tail = 10 + 60 * torch.rand(2, 1, 4000, generator=random)
    head, angle = tail + 8 * torch.randn(tail.shape, generator=random), 7 * torch.rand(1, 4000, generator=random)
    margin = region.margin(tail.unbind(), head.unbind())
    shift = 0.99 * margin * torch.stack([angle.cos(), angle.sin()])
    assert torch.equal(meets(region, tail.unbind(), head.unbind()), margin < 0)
    assert torch.equal(meets(region, (tail + shift).unbind(), (head + shift).unbind()), margin < 0)


def test_a_leg_that_clips_a_corner_is_in_doubt_and_a_fence_may_be_touched():
    scene = prepared("F[0,3] a & G[0,3] !out", a=box(3, -9, 9, 0), out={**box(-9, -9, 30, 20), "outside": True}).scene
    clipping = 3.01 - 3 / math.sqrt(2), -3 / math.sqrt(2), math.pi / 4
    legs = fan_out(False, (scene, poses((0, -3, 0), clipping, (0, 20, 0)), None), torch.tensor(1))
    assert legs.bands[0, ::3].tolist() == [[0, 5], [2, 5], [5, 3]]
    assert legs.nearest[0, ::3].tolist() == pytest.approx([3, 0.01 / math.sqrt(2), 0], abs=1e-3)


@pytest.mark.parametrize("heading", [0.0, 1.0, 2.0, 3.0, -1.5])
def test_the_steps_into_a_goal_are_within_one_of_the_fewest(heading):
    problem = prepared("F[0,3] a", {"agent.turns_deg": [0, 20, -20]}, a=circle(60, 0, 8))
    world, pose = problem.scene.world, poses((0, 0, heading))
    least = goal_distances(world, pose, (0,))
    estimate = float(steps_into(problem.scene, pose, least))
    # The best route is a turn, and then straight on.
    routes = torch.tensor([[turn] * count + [0] * (25 - count) for turn in (1, 2) for count in range(14)])
    state, met = tuple(part.expand(1, len(routes)) for part in pose), []
    for control in routes.T:
        met.append(world.touches(state, state := world.advance(state, control[None])).any())
    assert met.index(True) + 1 == pytest.approx(estimate + 0.5, abs=1)


def test_the_gap_between_goals_is_never_overstated():
    world = prepared("F[0,3] (a | b | c)", a=circle(0, 0, 10), b=box(30, -5, 40, 5), c=circle(2, 0, 1)).scene.world
    gaps = region_gaps(world, (0, 1, 2))[0]
    assert gaps[0, 2] == gaps[2, 0] == 0
    assert 19.5 < gaps[0, 1] == gaps[1, 0] <= 20


@pytest.mark.parametrize(
    ("formula", "due"),
    [
        ("F[0,30] a", [30, -math.inf, -math.inf]),
        ("F[0,30] a & F[0,30] b", [26, 26, -math.inf]),
        ("F[0,10] a & F[0,30] b", [10, 6, -math.inf]),
        ("F[0,10] (a & F[0,2] c)", [5, -math.inf, 3]),
        ("F[0,10] a | G[20,25] b", [10, 20, -math.inf]),
        ("F[0,30] a & G[0,30] b", [30, -math.inf, -math.inf]),
        ("F[0,10] a | G[0,9] !c", [math.inf] * 3),
    ],
)
def test_each_region_is_due_by_when_the_others_can_still_be_reached(formula, due):
    terms, gaps = Progression("abc"), np.array([[[0.0, 4, 7], [4, 0, 3], [7, 3, 0]]])
    left = terms.after(terms.of(prstl.parse(formula)), 0, letter_of([1] if "G[0,30] b" in formula else [], 3))
    assert Deadlines(gaps, {at: at for at in range(9)}, 99, 16).of(0, left, 0).tolist() == due


def test_no_order_of_visits_beats_the_deadlines():
    rng, terms = np.random.default_rng(0), Progression("abcde")
    for _ in range(10):
        places, lasts = rng.uniform(0, 20, (5, 2)), rng.integers(20, 70, 5)
        gaps = np.linalg.norm(places[:, None] - places, axis=-1)
        formula = prstl.parse(" & ".join(f"F[0,{last}] {name}" for name, last in zip("abcde", lasts, strict=True)))
        due = Deadlines(gaps[None], {at: at for at in range(9)}, 999, 16).of(0, terms.after(terms.of(formula), 0, 0), 0)
        for order in map(list, itertools.permutations(range(5))):
            assert (lasts[order] - np.r_[0, gaps[order[:-1], order[1:]].cumsum()]).min() <= due[order[0]] + 1e-9


@pytest.mark.parametrize(
    ("safety", "metres"),
    [("G[0,40] !wall", 2 * math.hypot(28, 40) + 4 - 60), ("G[0,9] !wall", 0), ("!wall U[0,40] goal", 0)],
)
def test_the_detour_round_a_lasting_wall_is_near_that_of_the_shortest_path(safety, metres):
    sections = {
        "targets": {"tom": target(95, 50, 0.1)},
        "regions": {"wall": box(48, 10, 52, 90), "goal": circle(80, 50, 1)},
    }
    detours = problem_of(
        mission(f"F[0,40] goal & F[0,9] tom & ({safety})", start(20, 50, 0), **sections)
    ).search.detours
    to_tom, to_goal = detours.at(torch.tensor([0]), poses((20, 50)))[0, 0].tolist() if detours else (0, 0)
    assert to_goal == pytest.approx(metres, rel=0.1)
    assert 0.7 * metres <= to_tom <= to_goal


def test_counting_by_pairs_and_by_sorting_agree(monkeypatch):
    key, cost = torch.randint(4, (2, 3, 40), generator=torch.Generator().manual_seed(0))
    naive = [
        [sum(k[j] == k[i] and (c[j], j) < (c[i], i) for j in range(40)) for i in range(40)]
        for k, c in zip(key.tolist(), cost.tolist(), strict=True)
    ]
    assert pruning._ahead(key, pruning._ranks(cost)).tolist() == naive
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    assert pruning._ahead(key, pruning._ranks(cost)).tolist() == naive
    monkeypatch.setattr(pruning, "PAIRWISE", 0)
    assert pruning._ahead(key, pruning._ranks(cost)).tolist() == naive


def test_a_beam_spreads_over_places_and_stages_before_it_takes_more_of_the_best():
    # In order of rank: x, the progressed formula, and the standing.
    table = [(0, 0, 1), (0, 0, 0), (0.1, 0, 0), (0.5, 0, 0), (1, 0, 0), (9, 0, 0), (20, 0, 0), (0, 1, 0)]
    (x, stage, standing), problem = torch.tensor(table).T[:, None], prepared("F[0,3] a", a=circle(9, 9))
    rank, stage = -torch.arange(8.0)[None].double(), stage.long()
    candidates = pruning.Candidates(standing.double(), rank, (x,), stage, stage, x > 99)
    rules, scene = problem.rules._replace(width=8), problem.scene._replace(stride=torch.ones(1, 1))
    chosen, duplicate = pruning.survivors_of(rules, scene, candidates)
    assert chosen[0].tolist() == [1, 7, 3, 5, 6, 4, 2, 0]
    held = candidates._replace(is_incumbent=x == 0.1)
    assert pruning.survivors_of(rules._replace(width=3), scene, held)[0][0].tolist() == [1, 2, 7]
    assert duplicate[0].nonzero()[:, 0].tolist() == [0, 2]
