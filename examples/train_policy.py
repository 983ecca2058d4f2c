"""Trains a policy for `surveillance` by PPO, and is the planner that flies it. From the project's folder:

python examples/train_policy.py [--steps 10000000] [--out policy.pt]
python -m torch_prstl.run +sweep=examples/policy_table.yaml allow_code=true
"""

import argparse
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical

from torch_prstl.envs import MissionEnv

PARTICLES, ROLLOUT, MINIBATCHES, EPOCHS = 128, 32, 8, 2
DISCOUNT, TRACE, CLIP, ENTROPY, RATE = 0.995, 0.9, 0.2, 0.01, 1e-3
# Success is too rare at first to learn from, so early on a sighting earns this much for each horizon that it was due.
SHAPING = 0.5


def network(features: int, controls: int) -> nn.Module:
    """Its outputs are the logit of each control, and then the value."""
    return nn.Sequential(
        nn.Linear(features, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, controls + 1)
    )


class Policy:
    """A planner: `act` is all that it needs."""

    def __init__(self, path: str) -> None:
        weights = torch.load(path, map_location="cpu", weights_only=True)
        self.network = network(weights["0.weight"].shape[1], len(weights["4.bias"]) - 1)
        self.network.load_state_dict(weights)

    def act(self, view: Any) -> Tensor:
        return self.network(view.observation().cpu())[:, :-1].argmax(1)


def train(steps: int, envs: int = 512) -> nn.Module:
    torch.manual_seed(0)
    env = MissionEnv("surveillance", envs, particles=PARTICLES)
    model = network(env.single_observation_space.shape[0], int(env.single_action_space.n))
    optimiser, rounds = torch.optim.Adam(model.parameters(), RATE), max(steps // (envs * ROLLOUT), 1)
    # The table flies seed 0, so the policy learns on other worlds.
    seen, ended = torch.from_numpy(env.reset(seed=1)[0]), torch.zeros(envs, dtype=torch.bool)
    unseen_for = np.zeros((len(env.mission.targets), envs))
    for done in range(rounds):
        left, moments, wins, ends = 1 - done / rounds, [], 0.0, 0
        for _ in range(ROLLOUT):
            with torch.no_grad():
                out = model(seen)
            choice = Categorical(logits=out[:, :-1])
            action = choice.sample()
            after, reward, terminated, _, info = env.step(action.numpy())
            sightings = np.stack([info["signals"][name] for name in env.mission.targets])
            bonus = (sightings * unseen_for).sum(0) / env.mission.horizon
            unseen_for = (unseen_for + 1) * (1 - sightings) * ~terminated
            shaped = torch.from_numpy(reward + SHAPING * left * bonus).float()
            moments.append(
                (seen, action, choice.log_prob(action), out[:, -1], shaped, torch.from_numpy(terminated), ~ended)
            )
            seen, ended, wins, ends = (
                torch.from_numpy(after),
                torch.from_numpy(terminated),
                wins + reward.sum(),
                ends + terminated.sum(),
            )
        optimiser.param_groups[0]["lr"] = RATE * left
        improve(model, optimiser, [torch.stack(column) for column in zip(*moments, strict=True)], seen)
        if done % 50 == 0 or done == rounds - 1:
            print(f"{(done + 1) * envs * ROLLOUT:>11,} steps: success {wins / max(ends, 1):.3f}", flush=True)
    return model


def improve(model: nn.Module, optimiser: torch.optim.Optimizer, rollout: list[Tensor], last: Tensor) -> None:
    """The step after an episode's end is its reset, and is left out."""
    seen, actions, log_chances, values, rewards, ended, real = rollout
    gains, gain, following = torch.zeros_like(values), 0.0, model(last)[:, -1].detach()
    for step in reversed(range(len(values))):
        gain = rewards[step] + DISCOUNT * ~ended[step] * (following + TRACE * gain) - values[step]
        gains[step], following = gain, values[step]
    seen, actions, log_chances, gains, returns = (
        part[real] for part in (seen, actions, log_chances, gains, gains + values)
    )
    gains = (gains - gains.mean()) / (gains.std() + 1e-8)
    for batch in (batch for _ in range(EPOCHS) for batch in torch.randperm(len(seen)).chunk(MINIBATCHES)):
        out = model(seen[batch])
        choice = Categorical(logits=out[:, :-1])
        ratio = (choice.log_prob(actions[batch]) - log_chances[batch]).exp()
        worth = torch.minimum(ratio * gains[batch], ratio.clamp(1 - CLIP, 1 + CLIP) * gains[batch])
        loss = (out[:, -1] - returns[batch]).square() - worth - ENTROPY * choice.entropy()
        optimiser.zero_grad()
        loss.mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimiser.step()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=10_000_000)
    parser.add_argument("--out", default="policy.pt")
    options = parser.parse_args()
    torch.save(train(options.steps).state_dict(), options.out)
