"""stable-baselines3 and TorchRL on the environments. Only `make test-slow` installs them, so tests import them."""

import gymnasium
import numpy as np
import pytest
import torch
from flying import circle, mission, start, target

import torch_prstl as prstl
from torch_prstl.envs import MissionEnv

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unchecked_shapes")]

ID = "torch_prstl.envs:torch_prstl/Mission-v0"


def left_turn():
    """Most routes miss the pad."""
    changes = start(50, 50, 0) | {"agent.speed": 10, "agent.turns_deg": [0, 45, -45]}
    return mission("F[0,3] pad", changes, targets={}, regions={"pad": circle(67, 67, 3)})


def test_few_random_routes_reach_the_pad():
    assert 0 < prstl.simulate(left_turn(), "random", 256).success_rate < 0.2


def test_stable_baselines3_learns_to_reach_the_pad():
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.evaluation import evaluate_policy

    with pytest.warns(UserWarning, match="render_mode"):  # it first asks for pictures
        envs = make_vec_env(ID, 2, seed=1, env_kwargs={"mission": left_turn()})
    model = PPO("MlpPolicy", envs, learning_rate=3e-3, n_steps=64, seed=1).learn(1024)
    assert evaluate_policy(model, envs, 4)[0] == 1
    assert np.mean([episode["r"] for episode in list(model.ep_info_buffer)[-30:]]) > 0.7


def test_torchrl_learns_to_reach_the_pad():
    from tensordict.nn import TensorDictModule
    from torchrl.collectors import Collector
    from torchrl.envs import GymWrapper
    from torchrl.modules import MLP, OneHotCategorical, ProbabilisticActor, ValueOperator
    from torchrl.objectives import ClipPPOLoss

    torch.manual_seed(0)
    env = GymWrapper(MissionEnv(left_turn(), 32, autoreset_mode="SameStep"))
    features = env.observation_spec["observation"].shape[-1]
    logits = TensorDictModule(MLP(features, 3, num_cells=[32]), ["observation"], ["logits"])
    actor = ProbabilisticActor(logits, ["logits"], distribution_class=OneHotCategorical, return_log_prob=True)
    loss = ClipPPOLoss(actor, ValueOperator(MLP(features, 1, num_cells=[32])))
    optimiser, rates = torch.optim.Adam(loss.parameters(), 0.01), []
    for batch in Collector(env, actor, frames_per_batch=192, total_frames=20 * 192):
        rates.append(float(batch["next", "reward"].sum() / batch["next", "done"].sum()))
        for _ in range(4):
            optimiser.zero_grad()
            sum(value for key, value in loss(batch.clone()).items() if key.startswith("loss_")).backward()
            optimiser.step()
    assert rates[0] < 0.3 < 0.8 < rates[-1]


def test_torchrl_sees_the_last_and_the_first_step_of_each_episode():
    from tensordict.nn import TensorDictModule
    from torchrl.envs import GymWrapper

    flown = mission("F[1,5] tom", start(30, 50, 0), targets={"tom": target(65, 50, 12)})
    env = GymWrapper(MissionEnv(flown, 8, particles=32, autoreset_mode="SameStep"), categorical_action_encoding=True)
    env.set_seed(3)
    straight = TensorDictModule(lambda seen: torch.zeros(len(seen), dtype=torch.long), ["observation"], ["action"])
    steps = env.rollout(20, straight, break_when_any_done=False)
    after, done = steps["next"], steps["next", "done"][..., 0]
    assert 0 < after["reward"].sum() < done.sum()
    assert (done.any(0) & ~done.all(0)).any()
    # The first feature is the time, as a share of the horizon.
    torch.testing.assert_close(after["observation"][..., 0], steps["observation"][..., 0] + 1 / 5)
    assert torch.equal(steps["observation"][:, 1:, 0] == 0, done[:, :-1])
    assert torch.equal(after["signals/tom"], after["reward"][..., 0])


@pytest.mark.parametrize("name", ["search", "team"])
def test_both_libraries_checkers_pass(name):
    from stable_baselines3.common.env_checker import check_env
    from torchrl.envs import GymEnv, GymWrapper, check_env_specs

    check_env(gymnasium.make(ID, mission=name, particles=16))
    check_env_specs(GymEnv(ID, mission=name, particles=16))
    check_env_specs(GymWrapper(MissionEnv(name, 2, particles=16, autoreset_mode="SameStep")))
