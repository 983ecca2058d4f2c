"""A mission as a Gymnasium environment, batched or single, for training one's own planners (docs/planners.md)."""

from typing import Any, Literal

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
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
from torch_prstl.runtime.tensors import put_rows
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.stage import Stage

try:
    from gymnasium import Env, error, register, spaces
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError as missing:
    raise ImportError(
        'MissionEnv needs Gymnasium 1.1 or later; install the gym extra: pip install ".[gym]" in the clone, '
        "or pip install gymnasium"
    ) from missing

__all__ = ["MissionEnv"]

_AUTORESET_MODES = (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP)


class MissionEnv(VectorEnv):
    """`num_envs` episodes as one batch of tensors. The reward is 1 at the step that ends a successful episode.

    The k-th episode to begin after `reset(seed=s)` meets the hidden world of episode k of `simulate(seed=s)`.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self,
        mission: Any,
        num_envs: int = 1,
        *,
        particles: int | Literal["auto"] = "auto",
        device: str | torch.device = "auto",
        compile: bool = False,
        allow_code: bool = False,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        if not any(autoreset_mode in (mode, mode.value) for mode in _AUTORESET_MODES):
            raise ValueError(f"autoreset_mode: must be 'NextStep' or 'SameStep', not {autoreset_mode!r}")
        # Gymnasium's wrappers read the metadata, and TorchRL the attribute.
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        require_count("num_envs", num_envs, most=MAX_EPISODES)
        self._setup = setup = checked_setup(
            mission, "random", num_envs, particles, 0, 1, None, device, compile, allow_code
        )
        require_memory(setup.mission, setup.particles, num_envs, setup.device)
        self.mission, self.num_envs = setup.mission, int(num_envs)
        self._seed, self._begun, self._compiler = 0, 0, Compiler(setup.compile)
        self._stage, self._is_reset = self._new_stage(self.num_envs), False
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
        self._stage, self._is_reset = self._new_stage(self.num_envs), True
        self._stage.look()
        self._ended = torch.zeros_like(self._ended)
        return self._observation(), self._info()

    @torch.no_grad()
    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Under next-step autoreset, a row whose episode has just ended ignores its action. None is ever truncated."""
        if not self._is_reset:
            raise error.ResetNeeded("call reset before step")
        stage, anew = self._stage, self._ended
        stage.hidden.step(self._checked(actions))
        if len(rows := anew.nonzero()[:, 0]):
            stage.restart(rows, self._keys(len(rows)))
        stage.look()
        self._ended = stage.tracker.finished & ~anew
        rewards, ended = (stage.success() & self._ended).double().cpu().numpy(), self._ended.cpu().numpy().copy()
        final = self._reset_ended(ended) if self.autoreset_mode == AutoresetMode.SAME_STEP and ended.any() else {}
        return self._observation(), rewards, ended, np.zeros_like(ended), self._info() | final

    def _reset_ended(self, ended: Bool[np.ndarray, " env"]) -> dict[str, Any]:
        """Same-step autoreset. Returns the entries of `info` that describe the last step of the ended episodes."""
        last, observations = np.full(self.num_envs, None, object), self._observation()
        for row in np.flatnonzero(ended):
            last[row] = observations[row]
        final = _masked({"final_obs": last, "final_info": self._info(ended)}, ended)
        # A look advances every row of a stage, so the new episodes take their first on a stage of their own.
        rows = self._ended.nonzero()[:, 0]
        begun = self._new_stage(len(rows))
        begun.look()
        put_rows(_episode_state(self._stage), _episode_state(begun), rows)
        self._stage.tracker.recount()
        self._ended = torch.zeros_like(self._ended)
        return final

    def _keys(self, count: int) -> Keys:
        self._begun += count
        return episode_keys([self._seed] * count, range(self._begun - count, self._begun), self._setup.device)

    def _new_stage(self, count: int) -> Stage:
        missions, keys = [self.mission] * count, self._keys(count)
        tracker = Tracker(missions, keys.clone(), self._setup.particles, self._compiler)
        return Stage(HiddenWorld(missions, keys), tracker)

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

    def _info(self, rows: Bool[np.ndarray, " env"] | None = None) -> dict[str, Any]:
        """The pose, and what the pilot knows of each signal at this step. It is marked as valid in `rows`, or all."""
        known, rows = self._stage.tracker, np.ones(self.num_envs, bool) if rows is None else rows
        now = known.times.clamp(max=self.mission.horizon)[:, None, None].expand(-1, known.progress.past.shape[1], 1)
        signals = self.mission.signals.as_written(self.mission.formula, known.progress.past.gather(2, now))
        values = {name: value[:, 0].cpu().numpy() for name, value in signals.items()}
        pose = self.mission.as_shown(known.progress.pose, 1).cpu().numpy().copy()
        entries: dict[str, Any] = {"pose": pose} | {f"signals/{name}": value for name, value in values.items()}
        if self.autoreset_mode == AutoresetMode.NEXT_STEP:  # TorchRL, which needs the other mode, reads no nested dict
            entries["signals"] = _masked(values, rows)
        return _masked(entries, rows)


class SingleMissionEnv(Env):
    """One episode at a time, with no autoreset: what `gymnasium.make` gives. The keywords are those of `MissionEnv`."""

    def __init__(
        self,
        mission: Any,
        *,
        particles: int | Literal["auto"] = "auto",
        device: str | torch.device = "auto",
        compile: bool = False,
        allow_code: bool = False,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:  # on a TypeError, stable-baselines3 tries again without one
            raise TypeError(f"render_mode: this environment draws nothing, so it must be None, not {render_mode!r}")
        self._batch = MissionEnv(mission, particles=particles, device=device, compile=compile, allow_code=allow_code)
        self.mission, self._is_running = self._batch.mission, False
        self.action_space, self.observation_space = (
            self._batch.single_action_space,
            self._batch.single_observation_space,
        )

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Float[np.ndarray, " feature"], dict[str, Any]]:
        observations, info = self._batch.reset(seed=seed, options=options)
        super().reset(seed=None if seed is None else int(seed))
        self._is_running = True
        return observations[0], _first_row(info)

    def step(self, action: Any) -> tuple[Float[np.ndarray, " feature"], float, bool, bool, dict[str, Any]]:
        if not self._is_running:
            raise error.ResetNeeded("call reset before the first step, and after each episode's last")
        control, shape = as_tensor(action, "action"), list(self.action_space.shape or ())
        if list(control.shape) != shape:
            wanted = f"{shape[0]} controls, one for each drone" if shape else "one control"
            raise ValueError(f"action: must be {wanted}, not an array of the shape {list(control.shape)}")
        observations, rewards, ended, _, info = self._batch.step(control[None])
        self._is_running = not ended[0]
        return observations[0], float(rewards[0]), bool(ended[0]), False, _first_row(info)


def _episode_state(stage: Stage) -> tuple[Any, ...]:
    """All the tensors that differ between episodes of one mission."""
    hidden, known = stage.hidden, stage.tracker
    return hidden.keys, hidden.tensors, known.keys, known.belief, known.times, known.progress


def _masked(entries: dict[str, Any], rows: Bool[np.ndarray, " env"]) -> dict[str, Any]:
    """Gymnasium pairs each key of a batch's `info` with a mask of the rows that have it."""
    return {f"_{key}": rows.copy() for key in entries} | entries


def _first_row(info: dict[str, Any]) -> dict[str, Any]:
    return {key: value[0] for key, value in info.items() if not key.startswith("_") and key != "signals"}


register("torch_prstl/Mission-v0", f"{__name__}:SingleMissionEnv", vector_entry_point=f"{__name__}:MissionEnv")
