"""The truth that a pilot never sees: each episode's state of the generative model, and the noise that drives it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.mission.schema import Mission
from torch_prstl.models.generative import GenerativeModel, Noise, PerCamera, WorldState
from torch_prstl.models.noise import Keys, Stream, uniform
from torch_prstl.models.priors import prior_draws, sample_targets
from torch_prstl.models.team import Pose, build_team, departures, start_poses
from torch_prstl.runtime.tensors import State, map_tensors, overwrite, put_rows

Trace = Bool[Tensor, "row time sample signal"]


class TraceKeeper(NamedTuple):
    """The monitor whose state is the whole trace, which it changes in place."""

    times: Int[Tensor, "row 1"]

    def follow(self, states: Trace, signals: Float[Tensor, "row sample signal"]) -> Trace:
        rows = torch.arange(len(states), device=states.device)
        states[rows, self.times[:, 0].clamp(max=states.shape[1] - 1)] = signals > 0
        return states


class HiddenWorld:
    """For each row, `samples` independent worlds flown by the same controls. It begins after the look at step 0.

    It keeps the `trace` if asked to, or if hidden predicates keep the pilot from knowing it. Tensors change in place.
    """

    def __init__(self, missions: Sequence[Mission], keys: Keys, samples: int = 1, keeps_trace: bool = False) -> None:
        self.mission, self.keys, self.times = missions[0], keys, torch.zeros_like(keys[:, :1])
        signals, device = self.mission.signals, keys.device
        self.team, self.departures = build_team(missions, device), departures(missions).to(device)
        self.shape = (len(missions[0].targets), samples)
        self.gusty = any(mission.wind.gust > 0 for mission in missions)
        self.draws = max(world.agent.draws for world in self.team.worlds)
        self.trace: Trace | None = None
        if keeps_trace or signals.hidden:
            self.trace = keys.new_zeros(
                len(keys), self.mission.horizon + 1, samples, len(signals.names), dtype=torch.bool
            )
        monitor = None if self.trace is None else TraceKeeper(self.times)
        self.model = GenerativeModel(self.team, len(signals.targets), monitor)
        noise = uniform(keys.cpu(), 0, Stream.HIDDEN_START, (*self.shape, prior_draws(missions[0])))
        targets, start = tuple(part.to(device) for part in sample_targets(missions, noise)), start_poses(missions)
        self.state: WorldState
        self.put(start.to(device), start.to(device), targets)

    @property
    def tensors(self) -> tuple[Any, ...]:
        """All that a step changes."""
        return self.times, self.state, self.observation, self.trace

    @property
    def flying(self) -> Bool[Tensor, "row drone"]:
        return self.times < self.departures

    @property
    def pose(self) -> Pose:
        """In the first sample."""
        return self.team.pose(self.state.drones)[:, :, 0]

    def put(self, before: Pose, pose: Pose, targets: State | None = None) -> None:
        """Make this the latest leg, with the targets where they are or at `targets`, and look."""
        samples = self.shape[1] if self.gusty or self.draws else 1
        legs = (self.team.states(part[:, :, None]) for part in (before, pose))
        starts, ends = map_tensors(lambda part: part.repeat(1, samples), tuple(legs))
        state = WorldState(starts, ends, self.state.targets if targets is None else targets)
        self.state, self.observation, _ = self.model.look(state, self.trace, self.flying, self._noise())

    def step(self, control: Int[Tensor, "row drone"]) -> None:
        """Fly these controls, move the targets, and look."""
        self.times += 1
        new = self.model.step(self.state, self.trace, control, self.flying, self._noise())
        overwrite((self.state, self.observation), new[:2])

    def step_to(self, pose: Pose) -> None:
        """As `step`, for drones whose next poses are known."""
        self.times += 1
        self.put(self.pose, pose, self.team.world.motion.step(self.state.targets, self._noise().motion))

    def signals(self, seen: PerCamera) -> Bool[Tensor, "row signal sample"]:
        """At the present step, had the cameras reported `seen`."""
        return self.model.label(self.state, seen, self.flying)

    def collides(self) -> Bool[Tensor, "row sample"]:
        return self.team.collides(self.state.before, self.state.drones, self.flying).expand(-1, self.shape[1])

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        """Begin new episodes in these rows. All rows must fly one mission."""
        new = HiddenWorld([self.mission] * len(rows), keys)
        put_rows((self.keys, self.tensors), (new.keys, new.tensors), rows)

    def _noise(self) -> Noise:
        """A drone's numbers do not depend on how many drones come after it."""

        def draw(stream: Stream, *shape: int) -> Tensor:
            return uniform(self.keys, self.times, stream, shape)

        worlds, samples = self.team.worlds, self.shape[1]
        # Positions are for a pilot, which flies in one sample.
        locates = samples == 1 and any(world.locates is not None for world in worlds)
        return Noise(
            draw(Stream.HIDDEN_MOTION, *self.shape, self.team.world.motion.draws),
            draw(Stream.GUST, len(worlds), samples, 2) if self.gusty else None,
            draw(Stream.CAMERA, len(worlds), *self.shape),
            draw(Stream.REPORTED_PLACE, len(worlds), *self.shape, 2) if locates else None,
            draw(Stream.AGENT, len(worlds), samples, self.draws) if self.draws else None,
        )
