"""What `simulate` and `load_run` return."""

from functools import cached_property
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.belief.filter import prior_points
from torch_prstl.inputs.errors import require_count
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.team import departures
from torch_prstl.runtime.tensors import take_rows, zip_tensors
from torch_prstl.simulation.logbook import Logbooks
from torch_prstl.simulation.milestones import milestones_of
from torch_prstl.simulation.retrace import Truth, truth_of

_EPISODES_AT_ONCE = 4096
_PRIOR_POINTS = 20_000


class Flights:
    """Flown episodes, as CPU tensors. `time` runs from 0 to the mission's horizon.

    After an episode's last step its controls are −1, its signals false, and all else keeps its last value.
    A team's poses and controls have a dimension for the drones after `time`.
    """

    def __init__(
        self,
        mission: Mission,
        seed: int,
        success: Bool[Tensor, " episode"],
        steps: Int[Tensor, " episode"],
        logbooks: Logbooks | None,
    ) -> None:
        self.mission, self.success, self.steps = mission, success, steps
        self._seed, self._stored = seed, logbooks

    def __len__(self) -> int:
        return len(self.success)

    def __repr__(self) -> str:
        low, high = self.success_interval
        return f"<Flights: {len(self):,} episodes, success rate {self.success_rate:.3f} ({low:.3f} to {high:.3f})>"

    @property
    def success_rate(self) -> float:
        return int(self.success.sum()) / len(self)

    @property
    def success_interval(self) -> tuple[float, float]:
        """Wilson's, at 95%."""
        from torch_prstl.report.intervals import rate  # SciPy's statistics are slow to import

        return rate(int(self.success.sum()), len(self))[1:]

    @cached_property
    def done_steps(self) -> Int[Tensor, " episode"]:
        """The first step from which the formula, on the trace so far, stays true; −1 for a failure."""
        return milestones_of(self.mission, self._truth.trace, self.success, self.steps).done

    @cached_property
    def controls(self) -> Int[Tensor, "episode time ..."]:
        """The control chosen at each step, which leads to the next; −1 for a drone that has dropped out."""
        ends = torch.minimum(self.steps[:, None], departures([self.mission]))[:, None]
        controls = torch.where(self._times()[:, None] < ends, pad(self._logbooks.controls, (0, 0, 0, 1)), -1)
        return self.mission.as_shown(controls, 2)

    @property
    def scores(self) -> Float[Tensor, "episode time"]:
        """The planner's score for success; from the last step on, the outcome."""
        return self._logbooks.scores

    @property
    def poses(self) -> Float[Tensor, "episode time ... state"]:
        return self.mission.as_shown(self._truth.poses, 2)

    @property
    def collided(self) -> Bool[Tensor, " episode"]:
        """Whether two drones came closer than `separation`."""
        return self._truth.collided

    @cached_property
    def signals(self) -> dict[str, Bool[Tensor, "episode time"]]:
        """The truth of each target's and region's name, and of each predicate under its text."""
        values = self.mission.signals.as_written(self.mission.formula, self._truth.trace.float())
        return {name: (value > 0) & (self._times() <= self.steps[:, None]) for name, value in values.items()}

    @property
    def targets(self) -> dict[str, Float[Tensor, "episode time 2"]]:
        """Where each target truly was."""
        return dict(zip(self.mission.targets, self._truth.targets.unbind(1), strict=True))

    def plot(self, episode: Any = 0) -> Any:
        """A Matplotlib figure of one episode: its route over the priors, and its score and signals."""
        from torch_prstl.report.pictures.flight import Flight, draw_flight  # so is Matplotlib

        episode = episode.item() if isinstance(episode, Tensor) and episode.numel() == 1 else episode
        require_count("episode", episode, least=-len(self))
        if episode >= len(self):
            raise ValueError(f"episode: there is no episode {episode}; they run from 0 to {len(self) - 1}")
        flown, outcome = slice(int(self.steps[episode]) + 1), "success" if self.success[episode] else "failure"
        flight = Flight(
            f"episode {episode % len(self)}: {outcome} at step {flown.stop - 1}",
            self._truth.poses[episode, flown].numpy(),
            self._logbooks.seen[episode, ..., flown].numpy(),
            self._truth.targets[episode, :, flown].numpy(),
            self.scores[episode, flown].numpy(),
            {name: values[episode, flown].numpy() for name, values in self.signals.items()},
        )
        return draw_flight(self.mission, prior_points(self.mission, _PRIOR_POINTS).numpy(), flight)

    def _times(self) -> Int[Tensor, " time"]:
        return torch.arange(self.mission.horizon + 1)

    @property
    def _logbooks(self) -> Logbooks:
        if self._stored is None:
            raise ValueError("this run is in folder format 1, which kept only each episode's success and steps")
        return self._stored

    @cached_property
    def _truth(self) -> Truth:
        keys = episode_keys([self._seed] * len(self), range(len(self)), torch.device("cpu"))
        pieces = (
            take_rows((keys, self._logbooks, self.steps), rows)
            for rows in torch.arange(len(self)).split(_EPISODES_AT_ONCE)
        )
        return zip_tensors(torch.cat, [truth_of(self.mission, *piece) for piece in pieces])
