"""A mission as a Gymnasium vector environment, for training planners of one's own (docs/planners.md)."""

from typing import Any, ClassVar, Literal

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.estimation.tracker import Tracker
from torch_prstl.inputs.arrays import as_controls, as_tensor
from torch_prstl.inputs.errors import require_count
from torch_prstl.inputs.limits import MAX_EPISODES
from torch_prstl.interface.setup import checked_setup
from torch_prstl.models.noise import Keys, episode_keys
from torch_prstl.planning.observation import observation
from torch_prstl.planning.travel import team_scales
from torch_prstl.planning.workload import control_counts, require_memory
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.stage import Stage

try:
    from gymnasium import error, spaces
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError as missing:
    raise ImportError(
        'MissionEnv needs Gymnasium 1.1 or later; install the gym extra: pip install ".[gym]" in the clone, '
        "or pip install gymnasium"
    ) from missing

__all__ = ["MissionEnv"]


class MissionEnv(VectorEnv):
    """`num_envs` episodes as one batch of tensors. The reward is 1 at the step that ends a successful episode.

    The k-th episode to begin after `reset(seed=s)` meets the hidden world of episode k of `simulate(seed=s)`.
    """

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # type: ignore[misc]

    def __init__(
        self,
        mission: Any,
        num_envs: int = 1,
        *,
        particles: int | Literal["auto"] = "auto",
        device: str | torch.device = "auto",
        compile: bool = False,
        allow_code: bool = False,
    ) -> None:
        require_count("num_envs", num_envs, most=MAX_EPISODES)
        self._setup = setup = checked_setup(
            mission, "random", num_envs, particles, 0, 1, None, device, compile, allow_code
        )
        require_memory(setup.mission, setup.particles, num_envs, setup.device)
        self.mission, self.num_envs = setup.mission, int(num_envs)
        self._seed, self._begun = 0, 0
        self._stage, self._is_reset = self._new_stage(), False
        tracker = self._stage.tracker
        self._ended, self._scales = tracker.finished, team_scales(tracker.team, tracker.progress.pose, tracker.area)
        counts = control_counts(self.mission)
        self.single_action_space = (
            spaces.MultiDiscrete(list(counts)) if self.mission.drones else spaces.Discrete(counts[0])
        )
        self.single_observation_space = spaces.Box(-1.0, 1.0, self._observation().shape[1:], np.float32)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)

    @torch.no_grad()
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Without a seed the episodes go on from the last; the first time, from a random seed."""
        if options:
            raise ValueError(f"options: MissionEnv takes none, not {list(options)}")
        if seed is not None:
            require_count("seed", seed, least=0)
        super().reset(seed=None if seed is None else int(seed))
        if seed is not None or not self._is_reset:
            self._seed, self._begun = int(self.np_random.integers(2**63) if seed is None else seed), 0
        self._stage, self._is_reset = self._new_stage(), True
        self._stage.look()
        self._ended = torch.zeros_like(self._ended)
        return self._observation(), self._info()

    @torch.no_grad()
    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """An episode that ended at the step before ignores its action and begins anew. None is ever truncated."""
        if not self._is_reset:
            raise error.ResetNeeded("call reset before step")
        stage, anew = self._stage, self._ended
        stage.hidden.step(self._checked(actions))
        if len(rows := anew.nonzero()[:, 0]):
            stage.restart(rows, self._keys(len(rows)))
        stage.look()
        self._ended = stage.tracker.finished & ~anew
        rewards, ended = (stage.success() & self._ended).double().cpu().numpy(), self._ended.cpu().numpy().copy()
        return self._observation(), rewards, ended, np.zeros_like(ended), self._info()

    def _keys(self, count: int) -> Keys:
        self._begun += count
        return episode_keys([self._seed] * count, range(self._begun - count, self._begun), self._setup.device)

    def _new_stage(self) -> Stage:
        missions, keys = [self.mission] * self.num_envs, self._keys(self.num_envs)
        return Stage(
            HiddenWorld(missions, keys),
            Tracker(missions, keys.clone(), self._setup.particles, Compiler(self._setup.compile)),
        )

    def _checked(self, actions: Any) -> Int[Tensor, "env drone"]:
        controls, shape = as_tensor(actions, "actions").to(self._setup.device), list(self.action_space.shape or ())
        if list(controls.shape) != shape:
            names = "num_envs, drones" if self.mission.drones else "num_envs"
            raise ValueError(f"actions: must have the shape {shape} ({names}), not {list(controls.shape)}")
        return as_controls(controls.reshape(self.num_envs, -1), control_counts(self.mission), "actions")

    def _observation(self) -> Float[np.ndarray, "env feature"]:
        known, progress = self._stage.tracker, self._stage.tracker.progress
        facts = known.team, self._scales, progress.pose, progress.flying, known.belief, progress.past, known.times
        return observation(self.mission, *facts).cpu().numpy()

    def _info(self) -> dict[str, Any]:
        """What the pilot knows of each signal at this step. Gymnasium pairs each key with a mask of who has it."""
        known = self._stage.tracker
        now = known.times.clamp(max=self.mission.horizon)[:, None, None].expand(-1, known.progress.past.shape[1], 1)
        signals = self.mission.signals.as_written(self.mission.formula, known.progress.past.gather(2, now))
        values = {name: value[:, 0].cpu().numpy() for name, value in signals.items()}
        pose = self.mission.as_shown(known.progress.pose, 1).cpu().numpy().copy()
        return self._masked({"signals": self._masked(values), "pose": pose})

    def _masked(self, entries: dict[str, Any]) -> dict[str, Any]:
        return {f"_{key}": np.ones(self.num_envs, bool) for key in entries} | entries
