import pytest
import torch
from flying import CPU, circle, mission, target

from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.setup import recalled
from torch_prstl.planning.tour.planner import TourPlanner
from torch_prstl.simulation.rehearsed import RehearsedController
from torch_prstl.simulation.simulator import Episode, simulate


def test_only_what_is_missing_is_computed_and_each_row_gets_its_own():
    setups, asked = [{}, {}, {}], []

    def squares(places):
        asked.append(places.tolist())
        return places * places, (places[:, None] > 0,)

    assert recalled(setups[1:2], "a", lambda _: (torch.tensor([7]), torch.tensor([[False]])), torch.ones(1))[0] == 7
    values, flags = recalled(setups, "a", squares, torch.ones(1))
    assert (values.tolist(), flags.tolist(), asked) == ([0, 7, 4], [[False], [False], [True]], [[0, 2]])
    assert recalled(setups[::-1], "a", pytest.fail, torch.ones(1))[0].tolist() == [4, 7, 0]


@pytest.mark.parametrize("formula", ["F[0,12] tom & G[0,12] !pole", "F[0,6] G[0,1] tom"], ids=["table", "scenarios"])
def test_further_episodes_repeat_no_set_up_and_are_those_of_a_fresh_run(
    formula, monkeypatch, rehearsals, unchecked_shapes
):
    flown = mission(formula, targets={"tom": target(50, 40, 9)}, regions={"pole": circle(42, 30, 3)})
    settings, setup = PlannerSettings(beams=2), {}

    def fly(numbers, setup):
        episodes = [Episode(flown, 0, number) for number in numbers]
        return simulate(episodes, settings, particles=32, device=CPU, compile=False, setups=[setup] * len(episodes))

    fresh = fly(range(4), setup)
    assert ("exponent" in setup) == ("G[0,1]" in formula)
    for name in ("calibrate", "detours_of"):
        monkeypatch.setattr(f"torch_prstl.planning.tour.prepare.{name}", lambda *_, **__: pytest.fail("repeated"))
    monkeypatch.setattr(TourPlanner, "_first_belief", None)
    monkeypatch.setattr(RehearsedController, "_exponents", None)
    again = fly(range(2, 4), setup)
    assert torch.equal(again.controls, fresh.controls[2:])
    assert torch.equal(again.satisfaction, fresh.satisfaction[2:])
