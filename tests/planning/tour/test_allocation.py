"""How a team divides its tasks, its goals and its risk."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from flying import circle, target
from teams import drone, team

import torch_prstl as prstl
from torch_prstl.models.team import start_poses
from torch_prstl.planning.tour.route import _as_a_coalition
from torch_prstl.planning.tour.team.allocation import _moves, _tasks, posts_of
from torch_prstl.planning.tour.team.goals import Flights, assignments
from torch_prstl.planning.tour.team.mates import UNREACHABLE

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

THREE = drone(10, 10), drone(50, 10), drone(90, 10)
PEOPLE = {"a": target(10, 45), "b": target(90, 45)}


def policy_of(flown, planned=False):
    pilot = prstl.Pilot(flown, particles=32, beams=1)
    if planned:
        pilot.step(start_poses([flown]), None)
    return pilot._controller.policy


def test_parts_that_want_one_target_are_one_task():
    wanted = [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 1, 1, 0]]
    assert _tasks(wanted, owners=[0, 1, 2, 0]) == [0, 1, 2, 0, 1]


def test_the_moves_of_an_allocation_are_single_changes_swaps_and_new_coalitions():
    labels = ["d", "e", "search", "visit", "name 0", "name 1", "unused"]
    found = {" ".join(labels[at] for at in move) for move in _moves(2, [True, False])}
    words = labels[:4]
    singles = {" ".join([*words[:at], name, *words[at + 1 :]]) for at in range(4) for name in labels[4:6]}
    others = {"d e search visit", "e d search visit", "unused e unused visit", "d unused unused visit"}
    assert found == singles | others
    swaps = [move for move in _moves(1, [True, False, False, True]) if sorted(move) == [*range(5)]]
    assert swaps == [[0, 1, 2, 3, 4], [0, 4, 2, 3, 1], [0, 1, 3, 2, 4]]  # only tasks of one kind


def test_a_coalition_posts_one_drone_to_each_target_nearest_first():
    travel = torch.tensor([[[2.0, 3], [1, 9], [5, 5], [0, 0]]])
    coalitions = torch.block_diag(torch.ones(3, 3), torch.ones(1, 1)).bool()[None]
    posts = posts_of(torch.ones(1, 4, 2, dtype=torch.bool), coalitions, travel)
    assert posts[0].long().tolist() == [[0, 1], [1, 0], [0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("formula", "mine", "together"),
    [
        ("F[0,7] a & F[0,7] b", [[1, 0], [0, 1]], False),
        ("F[0,7] a & F[0,7] b & F[0,7] home", [[1, 0, 1], [0, 1, 0]], False),
        ("F[0,7] (a | b)", [[1], [1]], True),
    ],
)
def test_each_part_goes_to_the_drones_that_can_do_it_in_time(formula, mine, together):
    flown = team(formula, THREE[::2], targets=PEOPLE, regions={"home": circle(10, 40)}, horizon=20)
    plan = policy_of(flown, planned=True).plans.team
    assert plan.mine[0].long().tolist() == mine and bool(plan.coalitions[0, 0, 1]) is together


def test_further_drones_raise_the_odds_up_to_four_unless_a_sighting_can_do_harm():
    for formula, odds in {"F[0,7] a": [1, 1.75, 3.25, 3.25], "!b U[0,40] a": [1] * 4}.items():
        allocator = policy_of(team(formula, targets=PEOPLE)).team.allocator
        states = allocator.automata.roots.repeat(4, 1)
        assert allocator.odds(states, torch.tensor([1, 2, 4, 5])).tolist() == odds


def test_a_coalition_multiplies_the_odds_of_one_drone():
    root = SimpleNamespace(scene=SimpleNamespace(odds=torch.tensor([3.0])))
    wins = _as_a_coalition(torch.tensor([[0.0, 0.2, 0.4, 0.8]]), torch.tensor([[0.8]]), root)
    assert (wins[0] / 0.8).tolist() == pytest.approx([0, 1 / 2, 3 / 4, 1])


def test_goals_are_assigned_for_the_most_slack_and_ruled_out_by_the_bounds():
    regions = {"p": circle(10, 40, 1), "q": circle(90, 40, 1)}
    problems = [one.problem for one in policy_of(team("F[0,9] p & F[0,9] q", targets={}, regions=regions)).drones]
    constraints = [one.constraints for one in problems]
    lefts = [one.after_flight(None, 0, np.zeros((2, 1), np.float32), 0) for one in constraints]

    def ranked(likely, fitting=True):
        flights = Flights(np.array(likely, float), 0.5 * np.array(likely), np.broadcast_to(fitting, (2, 2)))
        found = assignments(constraints, lefts, [0, 1], flights, 4)
        return [((one.drones[0], one.drones[1]), one.is_possible) for one in found]

    # The goals are 13 steps apart, so no drone can do both.
    assert ranked([[2, 8], [4, 5]])[:2] == [((0, 1), True), ((1, 0), True)]
    assert [is_possible for _, is_possible in ranked([[2, 8], [4, 5]])[2:]] == [False, False]
    assert ranked([[2, 8], [4, 5]], [[False, True], [True, False]])[0] == ((1, 0), True)
    assert ranked([[2, 12], [4, 5]], [[False, True], [True, False]])[:2] == [((0, 1), True), ((1, 0), True)]
    assert ranked([[2, UNREACHABLE], [UNREACHABLE, 20]]) == [((0, 1), False)]


def test_further_attempts_try_other_orders_first_and_end_with_two_thorough_ones():
    planner = policy_of(team("F[0,7] a", THREE, targets=PEOPLE)).team
    orders = [[2, 1, 0], [1, 2, 0], [2, 0, 1]]
    quick, thorough = (
        [(0, one, False, 2) for one in orders],
        [(0, one, False, None) for one in ([0, 1, 2], orders[0])],
    )
    assert list(planner._attempts(0, has_goals=False)) == quick + thorough
    before, in_flight = (list(planner._attempts(time, has_goals=True)) for time in (0, 1))
    assert (len(before), len(in_flight)) == (23 + 2, 5 + 2)
    assert [one[:3] for one in in_flight[:5]] == [
        (0, [2, 1, 0], False),
        (1, [0, 1, 2], False),
        (0, [0, 1, 2], True),
        (0, [1, 2, 0], False),
        (2, [0, 1, 2], False),
    ]


@pytest.mark.parametrize(("booked", "budget"), [(0.02, 0.12), (0.2, 0.04)])
def test_a_coalition_gets_its_share_of_the_risk_that_the_others_have_left(booked, budget):
    policy = policy_of(team("F[0,40] a & P<0.3 [F[0,40] b]", THREE, targets=PEOPLE))
    plans = policy.plans
    plans.team.searches.fill_(True)
    plans.team.coalitions.copy_(torch.block_diag(torch.ones(2, 2), torch.ones(1, 1)))
    for incumbent, ahead in zip(plans.incumbents, (0.1, 0.1, booked), strict=True):
        incumbent.spent.fill_(0.02)
        incumbent.spent[:, -1] += ahead
    assert float(policy.team._rounds._budgets(plans, 0, 3)) == pytest.approx(budget)
