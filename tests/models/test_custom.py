import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from flying import CPU, fly, mission, target

import torch_prstl as prstl
from torch_prstl.models.priors import prior_draws, sample_targets
from torch_prstl.models.team import batch_key
from torch_prstl.models.world import build_world
from torch_prstl.runtime.tensors import join

EXAMPLES = Path(__file__).parents[2] / "examples"


class Rail:
    """An agent, a sensor and a target on a line."""

    start, controls, draws = (0.0,), 2, 1

    def step(self, state, control):
        return state + (2 * control[..., None] - 1)

    def likelihood(self, agent, target):
        return 0.9 * ((agent[..., 0] - target[..., 0]).abs() < 1)

    def sample(self, noise):
        return 10 + 3 * noise


class Cruiser:
    """A target with a position and a velocity."""

    def __init__(self, speed=2.0):
        self.speed = speed

    def sample(self, noise):
        return noise * noise.new_tensor([4, 4, 0, 0]) + noise.new_tensor([40, 60, self.speed, 0])

    def step(self, state, noise):
        return torch.cat([state[..., :2] + state[..., 2:], state[..., 2:]], -1)


@pytest.mark.parametrize("planner", ["tour", "paper", "greedy"])
def test_models_of_one_dimension(planner):
    flown = mission("F[0,20] tom", agent=Rail(), camera=Rail(), targets={"tom": {"prior": Rail()}})
    assert fly(flown, planner).success.all()


def test_a_target_of_four_dimensions_from_a_config_beside_a_built_in_one(unchecked_shapes):
    recipe = {"_target_": f"{__name__}.Cruiser", "speed": 1.5}
    targets = {"tom": {"prior": recipe, "motion": recipe}, "ann": target(45, 30, speed=1)}
    data = {**mission().to_dict(), "formula": "F[0,30] tom & F[0,30] ann", "targets": targets}
    flights = fly(prstl.load_mission(data, allow_code=True), record=[0])
    first, second = flights.frames[0][:2]
    assert (second.targets - first.targets)[0].tolist() == pytest.approx([1.5, 0], abs=1e-4)
    assert flights.success.sum() >= 3


def test_a_model_that_returns_the_wrong_shape_is_named():
    class Blurry:
        def likelihood(self, agent, target):
            return torch.zeros(3)

    with pytest.raises(prstl.MissionError, match=r"Blurry\.likelihood must return a tensor of shape"):
        fly(mission(camera=Blurry()))


def test_eagles_problem():
    eagle = runpy.run_path(str(EXAMPLES / "eagle.py"))
    controls, cells = eagle["plan"](1)
    exact = eagle["exact_chance"](cells)
    estimate, error = prstl.route_probability(eagle["mission"](1), [controls], samples=20_000)
    assert 0.775 <= exact <= 0.77865
    assert float(estimate) == pytest.approx(exact, abs=4 * float(error))


def test_the_example_loop_finds_both_people(tmp_path, unchecked_shapes):
    assert runpy.run_path(str(EXAMPLES / "own_loop.py"))["fly"](tmp_path)


def test_a_users_discrete_static_target_is_never_moved():
    class Cells:
        def sample(self, noise):
            return (noise[..., :2] * 3).floor() - 200

    class Column:
        def likelihood(self, agent, target):
            return (target[..., 0] != -200).float()

    pilot = prstl.Pilot(mission(camera=Column(), targets={"tom": {"prior": Cells()}}), "random", particles=90)
    for _ in range(2):
        pilot.step([0, 0, 0], {"tom": False})
    assert pilot.belief("tom")[0][0].unique(dim=0).tolist() == [[-200, -200], [-200, -199], [-200, -198]]


def test_the_built_in_camera_needs_a_heading():
    with pytest.raises(prstl.MissionError, match="needs an agent whose state begins x, y, heading"):
        build_world([mission(agent=SimpleNamespace(start=(0, 0), controls=1, step=None))], CPU)


def test_a_users_chances_are_cut_to_0_and_1():
    world = build_world([mission(camera=SimpleNamespace(likelihood=lambda agent, target: target[..., 0]))], CPU)
    assert world.detection((torch.zeros(1),), (torch.tensor([-1, 0.5, 3]),)).tolist() == [0, 0.5, 1]
    assert world.alarm(torch.zeros(1)) == 0


@pytest.mark.parametrize(
    ("result", "message"), [([1], r"\[1, 'coordinates'\], not list"), (torch.zeros(2, 2), r"not \[2, 2\]")]
)
def test_a_sample_of_the_wrong_kind_is_described(result, message):
    with pytest.raises(prstl.MissionError, match=message):
        build_world([mission(targets={"tom": {"prior": SimpleNamespace(sample=lambda noise: result)}})], CPU)


def test_own_and_built_in_targets_move_side_by_side_each_in_its_own_dimensions():
    jumper = SimpleNamespace(
        draws=6, sample=lambda noise: noise[..., 5:] * 0 + 7, step=lambda x, noise: x + noise[..., 5:]
    )
    drifting = {"kind": "random_walk", "speed": 0, "drift": [1, 2]}
    targets = {
        "tom": {"prior": jumper, "motion": jumper},
        "ann": {"prior": SimpleNamespace(sample=lambda noise: noise * 0 + torch.arange(4)), "motion": drifting},
        "bob": {**target(50, 60, 1e-6), "motion": drifting, "cover": {"share": 0.5, "steps": 1}},
    }
    flown = mission(targets=targets)
    motion, noise = build_world([flown], CPU).motion, torch.full((3, 1, 6), 0.25)
    points = sample_targets([flown], noise[None])
    assert (motion.draws, prior_draws(flown), motion.built_in) == (6, 6, (False, False, True))
    assert join(points)[0, :, 0].tolist() == [[7, 0, 0, 0, 0], [0, 1, 2, 3, 0], [50, 60, 0, 0, 1]]
    assert join(motion.step(points, noise))[0, :, 0].tolist() == [
        [7.25, 0, 0, 0, 0],
        [1, 3, 2, 3, 0],
        [51, 62, 0, 0, 0],
    ]


def test_missions_share_a_batch_only_with_the_same_model():
    rail, recipe = Rail(), {"_target_": f"{__name__}.Rail"}
    data = [{**mission().to_dict(), "camera": camera} for camera in (rail, rail, Rail(), recipe, recipe)]
    keys = [batch_key(prstl.load_mission(each, allow_code=True)) for each in data]
    assert [keys.index(key) for key in keys] == [0, 0, 2, 3, 3]
