"""Dynamic programming on finite models, against value iteration written out by hand."""

import functools
import itertools
import math

import pytest
import torch
from flying import box, circle, fly, problem_of

import torch_prstl as prstl
from torch_prstl.models.world import build_world
from torch_prstl.planning.tour.finite.induction import control_values
from torch_prstl.planning.tour.finite.model import model_of
from torch_prstl.planning.tour.finite.planner import FinitePlanner

WAYS = [(1, 0), (0, 1), (-1, 0), (0, -1)]
SIZE, STEPS = 3, 14


class Rover:
    start, controls, draws = (0.0, 0.0), 4, 1

    def step(self, state, control, noise):
        return (state + state.new_tensor(WAYS)[control] * (noise >= 0.25)).clamp(0, SIZE)


class Walker:
    draws = 1

    def sample(self, noise):
        return torch.cat([1 + (noise < 0.5), torch.full_like(noise, SIZE)], -1)

    def step(self, state, noise):
        return (state + state.new_tensor(WAYS)[(4 * noise[..., 0]).long()]).clamp(0, SIZE)


def crossing(formula=f"(distance(guard) > 0.5) U[0,{STEPS}] goal", sight=9.0, moves=True, **sections):
    data = {
        "formula": formula,
        "area": {"x": [-1, 4], "y": [-1, 4]},
        "agent": Rover(),
        "camera": {"range": sight, "fov_deg": 360, "alpha": 1, "falloff": math.inf, "locates": 0.05},
        "targets": {"guard": {"prior": Walker()} | ({"motion": Walker()} if moves else {})},
        "regions": {"goal": circle(SIZE, SIZE, 0.3), "pit": box(0.6, -1, 2.4, 1.4)},
    }
    return prstl.load_mission(data | sections)


def moved(cell, way):
    return tuple(min(max(at + by, 0), SIZE) for at, by in zip(cell, way, strict=True))


@functools.cache
def optimal(rover, guard, left):
    """With the guard in full sight. Unlike the planner it may count on a slip, which is worth very little."""
    if rover == (SIZE, SIZE) or rover == guard or left == 0:
        return float(rover == (SIZE, SIZE))
    return max(
        sum(
            chance / 4 * optimal(cell, moved(guard, step), left - 1)
            for (cell, chance), step in itertools.product([(moved(rover, way), 0.75), (rover, 0.25)], WAYS)
        )
        for way in WAYS
    )


def listed(mission):
    problem = problem_of(mission)
    return model_of(problem, build_world([mission], torch.device("cpu")), 0)


def first_value(model, **options):
    return (control_values(model, 1.0, **options)[0][0, :, 0] * model.prior).sum(1).max().item()


def test_the_listed_states_and_their_chances_are_those_of_the_models():
    model = listed(crossing())
    cells = [tuple(map(int, state)) for state in model.agent.states]
    assert cells[0] == (0, 0) and sorted(cells) == sorted(itertools.product(range(SIZE + 1), repeat=2))
    for (state, cell), (control, way) in itertools.product(enumerate(cells), enumerate(WAYS)):
        chances = torch.zeros(16).index_add(0, *(part[state, control] for part in model.agent[1:3]))
        assert chances[cells.index(moved(cell, way))] == (1 if moved(cell, way) == cell else 0.75)
    corner, beside, first = model.targets.number(torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, SIZE]]))
    assert model.motion[corner, [corner, beside]].tolist() == [0.5, 0.25]
    assert model.prior[first] == pytest.approx(0.5, abs=0.01)
    between = torch.tensor([[0.8, 0.1]])
    assert (model.targets.number(between), model.targets.nearest(between)) == (-1, beside)


def test_in_full_sight_the_values_are_optimal_and_they_fall_as_less_is_seen():
    model = listed(crossing())
    values = control_values(model, 1.0)[0][0, :, 0].amax(0)
    for guard, value in zip(model.targets.states.int().tolist(), values.tolist(), strict=True):
        assert guard == [0, 0] or value == pytest.approx(optimal((0, 0), tuple(guard), STEPS), abs=1e-4)
    near, blind = listed(crossing(sight=1.5)), listed(crossing(sight=0.1))
    assert first_value(near, sees_all=True) == pytest.approx(first_value(model))
    assert first_value(blind) + 0.01 < first_value(near) < first_value(model) - 0.01


def test_the_pilot_gets_what_the_values_promise(unchecked_shapes):
    best = (optimal((0, 0), (1, SIZE), STEPS) + optimal((0, 0), (2, SIZE), STEPS)) / 2
    flights = fly(crossing(), episodes=600, particles=64)
    assert float(flights.satisfaction[:, 0].mean()) == pytest.approx(best, abs=0.02)
    assert float(flights.success.float().mean()) == pytest.approx(best, abs=0.04)
    # Whatever is seen, the mean of a true chance stays what it was.
    assert float(flights.satisfaction[:, 5].mean()) == pytest.approx(best, abs=0.03)


def test_forbidden_ground_is_kept_to_even_when_the_mission_is_lost(unchecked_shapes):
    flights = fly(crossing("(distance(guard) > 0.5) U[0,9] goal & G[0,9] !pit"), episodes=40, particles=64, beams=2)
    x, y = flights.poses[..., 0], flights.poses[..., 1]
    assert 0 < flights.success.sum() < 40 and not ((x > 0.6) & (x < 2.4) & (y < 1.4)).any()


@pytest.mark.parametrize(
    ("changes", "is_solved"),
    [({}, True), ({"moves": False}, False), ({"formula": "F[9,9] (distance(guard) < 0.5)", "sight": 0.1}, False)],
)
def test_scenarios_stay_in_charge_where_memory_or_sight_matters_much(changes, is_solved):
    mission = crossing(**changes)
    planner = FinitePlanner(problem_of(mission), build_world([mission], torch.device("cpu")))
    assert (planner._solved[0] is not None) == is_solved


def test_a_pose_off_the_grid_is_planned_for_on_scenarios(unchecked_shapes):
    pilot = prstl.Pilot(crossing(), particles=64, compile=False)
    pilot.step([0.0, 0.0], {"guard": True}, where={"guard": [1.0, 3.0]})
    assert int(pilot.step([3.0, 2.1], {"guard": True}, where={"guard": [0.0, 3.0]})) == 1
    assert float(pilot.probability) > 0.8
