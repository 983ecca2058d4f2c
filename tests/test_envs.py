from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from flying import circle, mission, start, target
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import DictInfoToList, RecordEpisodeStatistics

import torch_prstl as prstl
from torch_prstl.envs import MissionEnv

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

ID = "torch_prstl/Mission-v0"


def chase(formula="F[0,6] tom & G[0,3] !rock"):
    sections = {"targets": {"tom": target(42, 35, 8, 1)}, "regions": {"rock": circle(10, 30)}, "wind": {"gust": 0.2}}
    return mission(formula, {"camera.locates": 1}, **sections)


CHASES = [chase(), chase("F[0,4] tom | F[0,6] distance(tom) < 5")]


def flown_straight(flown):
    """The episodes of seed 5, and at each step the observations of all of them."""
    shown = []
    straight = SimpleNamespace(act=lambda view: shown.append(view.observation()) or [0] * len(view.pose))
    return prstl.simulate(flown, straight, 40, 32, seed=5), shown


@pytest.mark.parametrize("flown", CHASES)
def test_episodes_are_those_of_simulate_and_reset_at_the_step_after_their_end(flown):
    flights, shown = flown_straight(flown)
    env = MissionEnv(flown, 3, particles=32)
    seen, _ = env.reset(seed=5)
    numbers, times, ended, outcomes = np.arange(3), np.zeros(3, int), np.zeros(3, bool), set()
    for _ in range(24):
        for row in np.flatnonzero(~ended & (times < flights.steps[numbers].numpy())):
            np.testing.assert_allclose(seen[row], shown[times[row]][numbers[row]], atol=1e-6)
        numbers[ended], times = numbers.max() + 1 + np.arange(ended.sum()), (times + 1) * ~ended
        seen, rewards, ended, truncated, info = env.step(np.where(ended, 2, 0))
        assert seen in env.observation_space
        assert ended.tolist() == (flights.steps[numbers].clamp(min=1).numpy() == times).tolist()
        assert rewards.tolist() == (ended & flights.success[numbers].numpy()).tolist()
        assert info["signals"]["tom"][~ended].tolist() == flights.signals["tom"][numbers, times][~ended].tolist()
        assert not truncated.any()
        outcomes |= set(rewards[ended])
    assert outcomes == {0, 1}


@pytest.mark.parametrize("flown", CHASES)
def test_same_step_autoreset_begins_the_next_episode_at_once_and_keeps_the_last_step_in_info(flown):
    (flights, shown), alone = flown_straight(flown), gymnasium.make(ID, mission=flown, particles=32)
    lasts = [play(alone, seed=None if number else 5)[-1][0] for number in range(12)]
    env = gymnasium.make_vec(ID, 3, mission=flown, particles=32, autoreset_mode="SameStep")
    assert env.metadata["autoreset_mode"] == gymnasium.vector.AutoresetMode.SAME_STEP
    env.reset(seed=5)
    numbers, times, ends = np.arange(3), np.zeros(3, int), set()
    while numbers.max() < 10:
        seen, rewards, ended, _, info = env.step([0, 0, 0])
        times += 1
        assert ended.tolist() == (flights.steps[numbers].clamp(min=1).numpy() == times).tolist()
        assert rewards.tolist() == (ended & flights.success[numbers].numpy()).tolist()
        assert info.get("_final_obs", np.zeros(3, bool)).tolist() == ended.tolist()
        for row in np.flatnonzero(ended):
            np.testing.assert_allclose(info["final_obs"][row], lasts[numbers[row]], atol=1e-6)
            if flights.steps[numbers[row]] > 0:  # or else `simulate` made no move
                np.testing.assert_allclose(info["final_info"]["pose"][row], flights.poses[numbers[row], times[row]])
        numbers[ended], times[ended] = numbers.max() + 1 + np.arange(ended.sum()), 0
        np.testing.assert_allclose(info["pose"], flights.poses[numbers, times])
        assert info["signals/tom"].tolist() == flights.signals["tom"][numbers, times].tolist()
        for row in np.flatnonzero(times < flights.steps[numbers].numpy()):
            np.testing.assert_allclose(seen[row], shown[times[row]][numbers[row]], atol=1e-6)
        ends.add(ended.sum())
    assert ends & {1, 2}  # some rows began anew while others went on


def play(env, seed=None):
    """What each step of one episode, flown straight, returns."""
    env.reset(seed=seed)
    steps = [env.step(0)]
    while not steps[-1][2]:
        steps.append(env.step(0))
    return steps


def test_the_registered_environment_flies_the_episodes_of_simulate_one_at_a_time():
    (flights, shown), env = flown_straight(chase()), gymnasium.make(ID, mission=chase(), particles=32)
    for number in range(8):
        seen, rewards, _, truncated, infos = zip(*play(env, seed=None if number else 5), strict=True)
        end = int(flights.steps[number])
        assert rewards == (*[0] * (end - 1), flights.success[number])
        np.testing.assert_allclose(seen[:-1], [each[number] for each in shown[1:end]], atol=1e-6)
        assert [info["signals/tom"] for info in infos] == flights.signals["tom"][number, 1 : end + 1].tolist()
        assert not any(truncated)
    assert set(flights.success[:8].tolist()) == {False, True}
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(0)
    check_env(env.unwrapped)


def test_gymnasiums_own_wrappers_and_seeding_work():
    env = DictInfoToList(RecordEpisodeStatistics(MissionEnv(chase(), 2, particles=16)))
    assert env.metadata["autoreset_mode"] == gymnasium.vector.AutoresetMode.NEXT_STEP
    assert env.action_space == gymnasium.spaces.MultiDiscrete([3, 3])
    first, again, later = (env.reset(seed=seed)[0] for seed in (1, 1, None))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, later)
    lengths = [
        one["episode"]["l"] for _ in range(6) for one in env.step(env.action_space.sample())[4] if "episode" in one
    ]
    assert len(lengths) >= 2
    assert max(lengths) <= 6


def test_an_observation_is_laid_out_as_the_manual_says():
    flown = mission(
        "F[0,9] (tom & r)", start(50, 25, 90), targets={"tom": target(25, 25, 0.1)}, regions={"r": circle(50, 55)}
    )
    seen = MissionEnv(flown, particles=8).reset(seed=0)[0][0]
    own, signals, region = [0, 0, -0.25, 0, 1], [0, 0, 0.1] * 2, [np.tanh(0.5), 1, 0]
    np.testing.assert_allclose(seen[:14], [*own, *signals, *region], atol=1e-5)
    assert seen[14:].reshape(6, 12)[2, 3] == pytest.approx(1) == seen[14:].sum()


def test_misuse_is_refused():
    env = MissionEnv(chase(), 2, particles=8)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step([0, 0])
    env.reset()
    for actions, cause in (([0], "shape"), (torch.tensor([0, 3]), "from 0 to 2")):
        with pytest.raises(ValueError, match=cause):
            env.step(actions)
    with pytest.raises(ValueError, match="must be 'NextStep' or 'SameStep'"):
        MissionEnv(chase(), autoreset_mode=gymnasium.vector.AutoresetMode.DISABLED)
    alone = gymnasium.make(ID, mission=chase(), particles=8, render_mode=None).unwrapped
    alone.reset()
    with pytest.raises(ValueError, match="action: must be one control"):
        alone.step([0, 1])
