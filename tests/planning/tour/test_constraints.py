"""What the hard constraint, the risk bounds and the expiry make of a formula."""

import math

import numpy as np
import pytest
import torch
from flying import box, circle, mission, problem_of, start, start_pose, target

import torch_prstl as prstl
from torch_prstl.planning.tour.config import ConstraintConfig
from torch_prstl.planning.tour.constraints.expiry import Expiry
from torch_prstl.planning.tour.constraints.risk import bound_of, overspending

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

REGIONS = {"p": circle(60, 30), "q": circle(20, 50)}


def constraints_of(formula, **sections):
    return problem_of(mission(formula, **{"targets": {}, "regions": REGIONS} | sections)).constraints


@pytest.mark.parametrize(
    ("formula", "recurs"),
    [
        ("G[0,9] F[0,12] p & G[0,9] !q", True),
        ("G[0,9] F[0,12] p & G[0,9] F[0,12] q", True),
        ("G[0,9] F[0,12] p & F[0,20] q", False),
        ("F[0,9] G[0,2] p & G[0,9] !q", False),
        ("G[0,9] !p & G[0,9] !q", False),
    ],
)
def test_a_constraint_recurs_if_all_its_goals_do(formula, recurs):
    assert constraints_of(formula).recurs is recurs


def test_the_walls_are_what_is_forbidden_at_that_step():
    constraints = constraints_of("G[2,4] !p & G[4,6] q")
    assert [constraints.walls(time) for time in (1, 3, 4, 6, 7)] == [
        [],
        [(0, False)],
        [(0, False), (1, True)],
        [(1, True)],
        [],
    ]


def test_a_visit_and_a_sighting_take_their_parts_off_the_constraint():
    people = {"a": target(5, 5), "b": target(5, 5)}
    constraints = constraints_of("F[0,9] p & F[0,9] (a & F[0,9] q) & G[0,9] !b", targets=people)
    past = np.zeros((4, 3), np.float32)
    past[2, 1] = past[0, 2] = 1
    lefts = [constraints.after_flight(None, 0, past, time) for time in range(3)]
    assert [constraints.depends_on(left) for left in lefts[:2]] == [[True, False]] * 2
    assert [constraints.goals_left(left, [0, 1]) for left in lefts] == [[0, 1], [1], [1]]


def test_a_feasibility_search_ends_once_no_beam_can_meet_the_constraint():
    def candidates(horizon):
        regions = {"goal": circle(10, 90), "pen": box(45, 45, 56, 55)}
        flown = mission(f"F[0,{horizon}] goal & G[0,3] pen", start(48, 50, 0), targets={}, regions=regions)
        pilot = prstl.Pilot(flown, beams=1)
        pilot.step(start_pose(flown), None)
        return int(pilot._controller.progress.candidates)

    assert candidates(40) < 80 * 3 * 20  # half of what one search of the least width would score


@pytest.mark.parametrize(
    ("formula", "bound"),
    [
        ("P<0.2 [F[0,3] tom]", (0.2, True)),
        ("P>0.7 [G[0,3] !tom]", (0.3, True)),
        ("!P>0.2 [F[0,3] tom]", (0.2, True)),
        ("G[0,5] P<0.2 [F[0,3] tom]", (0.05, False)),
        ("!F[0,5] P>0.2 [F[0,3] tom]", (0.05, False)),
        ("G[0,5] (tom -> P<0.2 [F[0,1] tom])", (0.1, False)),
        ("P<0.2 [tom] U[0,5] tom", (0.2, False)),
        ("F[0,5] P<0.2 [tom]", None),
        ("F[0,5] tom", None),
    ],
)
def test_the_budget_of_a_part(formula, bound):
    assert bound_of(mission(formula, horizon=9).formula) == (bound and pytest.approx(bound))


def test_only_what_is_spent_beyond_a_budget_costs():
    spent, budgets = torch.tensor([[[0.05, 0.2], [0.11, 0.0], [0.11, 0.3]]]), torch.tensor([[0.1, 0.2]])
    costs = overspending(spent, budgets, ConstraintConfig())
    assert costs[0].tolist() == pytest.approx([0, math.log(1 + 50 * 0.1), math.log(1 + 50 * 0.6)], abs=1e-5)


def test_a_mission_expires_when_its_nearest_deadline_passes_unseen():
    flown = mission("F[0,20] b & G[0,9] (a -> F[0,6] b)", targets={"a": target(5, 5), "b": target(5, 5)})
    expiry = Expiry(dict(enumerate(flown.formula.children)), flown)
    past = np.zeros((2, 6), np.float32)
    past[0, 3] = past[1, 5] = 1
    before, after, done = (expiry.after_flight(None, past, time) for time in (2, 4, 5))
    assert [expiry.of(left, [True, True], 99) for left in (before, after, done)] == [20, 9, 21]
    assert expiry.of(after, [True, False], 99) == 20
    assert [expiry.of(after, [True, True], reach) for reach in (4, 5)] == [21, 9]
    assert expiry.after_flight(before, past, 5) == done
