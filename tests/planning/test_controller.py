import pytest
import torch
from flying import CPU, circle, mission, target

import torch_prstl as prstl
from torch_prstl.estimation.tracker import Reports
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.settings import PlannerSettings

POSES = torch.tensor([[[30.0 + 4 * row, 20, 1 + 0.1 * row]] for row in range(5)])


def after_one_plan(planner="paper", parts=(), active=(True,) * 5, watched=(), lookahead=3):
    flown = mission("F[0,4] tom & G[1,4] !pole", targets={"tom": target(42, 45, 6)}, regions={"pole": circle(9, 9)})
    keys, settings = episode_keys([0] * 5, range(5), CPU), PlannerSettings(planner, 2, lookahead)
    controller = Controller([flown] * 5, keys, settings, 32, False, [prstl.parse(part) for part in parts])
    nothing = torch.zeros(5, 1, 1, dtype=torch.bool)
    controller.observe(POSES, Reports(nothing, ~nothing))
    return controller, controller.plan(torch.tensor(active), watched)[:, 0]


@pytest.mark.parametrize("planner", ["paper", "tour"])
def test_a_batch_planned_in_pieces_gives_the_same_plans(planner, monkeypatch):
    whole, controls = after_one_plan(planner)
    monkeypatch.setattr("torch_prstl.runtime.memory.CPU_ELEMENTS", 1)
    pieces, same = after_one_plan(planner)
    assert (whole.rows_at_once, pieces.rows_at_once) == (8192, 2)
    assert torch.equal(controls, same)
    assert all(map(torch.equal, whole.progress, pieces.progress))


@pytest.mark.parametrize("planner", ["paper", "tour"])
def test_only_active_rows_are_planned_and_only_watched_ones_keep_their_routes(planner):
    controller, controls = after_one_plan(planner, active=(False, True, False, True, True), watched=(0, 3))
    assert controller.progress.plans.tolist() == [0, 1, 0, 1, 1]
    assert controls[[0, 2]].tolist() == controller.progress.candidates[[0, 2]].tolist() == [0, 0]
    assert list(controller.routes) == [3]
    assert torch.equal(controller.routes[3][0], after_one_plan(planner, watched=range(5))[0].routes[3][0])
    assert controller.routes[3][0][0, 0] == controls[3]


def test_a_route_is_as_long_as_the_search_went_and_an_empty_beam_has_none():
    flown = mission("F[0,4] tom")
    controller = Controller([flown], episode_keys([0], [0], CPU), PlannerSettings("paper", 5, 1), 8, False)
    nothing = torch.zeros(1, 1, 1, dtype=torch.bool)
    controller.observe(POSES[:1], Reports(nothing, ~nothing))
    controller.plan(torch.tensor([True]), [0])
    assert sorted(controller.routes[0][0].tolist()) == [[-1], [-1], [0], [1], [2]]


@pytest.mark.parametrize("planner", ["paper", "greedy"])
def test_parts_are_scored_on_the_same_trace_as_the_conjuncts(planner):
    controller, _ = after_one_plan(planner, ["G[1,4] !pole", "F[0,4] tom"], lookahead=2)
    torch.testing.assert_close(controller.part_scores.flip(1), controller.progress.conjuncts)


def test_the_papers_score_of_a_part_ends_where_its_search_did():
    controller, _ = after_one_plan("paper", ["F[1,1] true", "F[2,2] true"], lookahead=1)
    assert controller.part_scores.exp().tolist() == [[1, 0]] * 5
