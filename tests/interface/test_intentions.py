"""A pilot's plan, and its forecast of itself."""

import math

import pytest
import torch
from flying import CPU, circle, mission, start_pose, target

import torch_prstl as prstl
from torch_prstl.models.world import build_world
from torch_prstl.runtime.tensors import join

pytestmark = pytest.mark.usefixtures("unchecked_shapes")


def test_the_plan_is_what_is_then_flown_and_outlives_saving(tmp_path):
    flown = mission("F[0,14] goal", targets={}, regions={"goal": circle(70, 30)})
    pilot, pose, controls = prstl.Pilot(flown), torch.tensor([start_pose(flown)]), []
    assert pilot.plan.tolist() == [[-1] * 14]
    controls.append(pilot.step(pose, {}))
    plan = pilot.plan
    pilot.save(tmp_path / "pilot")
    assert torch.equal(prstl.Pilot.load(tmp_path / "pilot", flown).plan, plan)
    assert prstl.route_probability(flown, plan.clamp(min=0), 1)[0] == 1
    while not pilot.finished:
        assert torch.equal(pilot.plan, plan[:, len(controls) - 1 :])
        pose = join(build_world([flown], CPU).advance(pose.unbind(1), controls[-1]))
        controls.append(pilot.step(pose, {}))
    assert plan[0].tolist() == [*map(int, controls[:-1])] + [-1] * (15 - len(controls))


@pytest.mark.parametrize(("planner", "steps"), [("paper", 3), ("greedy", 1)])
def test_other_planners_show_as_much_as_they_plan(planner, steps):
    pilot = prstl.Pilot(mission(), planner, particles=16, lookahead=3)
    control = pilot.step(start_pose(mission()), {"tom": False})
    assert pilot.plan[0, 0] == control
    assert (pilot.plan[0] >= 0).tolist() == [True] * steps + [False] * (9 - steps)


def test_the_forecast_is_the_true_chance_from_each_episodes_own_past():
    camera = {"range": 500, "fov_deg": 360, "alpha": 0.2, "falloff": math.inf}
    pilot = prstl.Pilot(mission("F[0,1] tom & F[2,4] tom", camera=camera), "random", 3, 16)
    assert pilot.forecast(2000).tolist() == pytest.approx([(1 - 0.8**2) * (1 - 0.8**3)] * 3, abs=0.025)
    for seen in ([True, False, False], [False, True, False], [True, False, False]):
        pilot.step([[30, 10, 0]] * 3, {"tom": seen})
    assert pilot.forecast(2000).tolist() == pytest.approx([1, 1 - 0.8**2, 0], abs=0.025)


@pytest.mark.parametrize("planner", ["tour", "lawnmower"])
@pytest.mark.slow
def test_the_forecast_agrees_with_the_success_rate_and_leaves_the_pilot_as_it_was(planner):
    formula = "F[0,7] (tom & F[1,5] tom) & G[0,12] !rock"
    flown = mission(formula, targets={"tom": target(50, 30, 8, 1)}, regions={"rock": circle(20, 40)})
    options, pose = {"particles": 128, "beams": 2}, [start_pose(flown)]
    asked, left = (prstl.Pilot(flown, planner, **options) for _ in range(2))
    for seen in (False, False, True, False):
        control = asked.step(pose, {"tom": seen})
        assert torch.equal(control, left.step(pose, {"tom": seen}))
        if asked.time == 1:
            rate = prstl.simulate(flown, planner, 400, progress=False, **options).success_rate
            assert float(asked.forecast(400)) == pytest.approx(rate, abs=0.11)  # three standard errors
        torch.testing.assert_close(*(one._state(one._controller.belief_of()) for one in (asked, left)), rtol=0, atol=0)
        pose = join(build_world([flown], CPU).advance(torch.as_tensor(pose).unbind(1), control))
