"""The generative model of a mission: (state, control, noise) → (next state, observation, automaton state).

This is the simulator G(s, a) that sampling POMDP planners assume (Silver and Veness, 2010). All its randomness is an
argument, as in DESPOT's scenarios, so that two routes can be compared on the same draws. Each row holds several
*samples*: independent worlds, flown by the same controls.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.team import Team
from torch_prstl.runtime.tensors import State, join, per_row

Flying = Bool[Tensor, "row drone"]
PerCamera = Bool[Tensor, "row drone target sample"]


class WorldState(NamedTuple):
    """A drone's coordinates are [row, 1], unless gusts or its own noise tell the samples apart."""

    before: tuple[State, ...]  # each drone at the start of its latest leg
    drones: tuple[State, ...]
    targets: State  # each coordinate [row, target, sample]


class Noise(NamedTuple):
    """Uniform numbers for one step."""

    motion: Float[Tensor, "row target sample draw"]
    gusts: Float[Tensor, "row drone sample 2"] | None  # None without gusts
    camera: Float[Tensor, "row drone target sample"]
    places: Float[Tensor, "row drone target sample 2"] | None  # None if no positions are wanted
    agents: Float[Tensor, "row drone sample _draw"] | None = None  # None if no agent moves at random


class Observation(NamedTuple):
    reported: PerCamera
    genuine: PerCamera  # which reports are true sightings; a pilot is not told
    places: Float[Tensor, "row drone target sample 2"] | None  # where each report would put its target, or NaN


@runtime_checkable
class Monitor(Protocol):
    """An automaton that reads the signals of one step at a time."""

    def follow(self, states: Any, signals: Float[Tensor, "row sample signal"]) -> Any:
        """The states after these signals, each of which is 0 or 1."""


class Outcome(NamedTuple):
    state: WorldState
    observation: Observation
    automaton_states: Any


class GenerativeModel(NamedTuple):
    team: Team
    sightings: int  # how many of the signals the cameras decide
    monitor: Monitor | None = None

    def step(
        self, state: WorldState, automaton_states: Any, control: Int[Tensor, "row drone"], flying: Flying, noise: Noise
    ) -> Outcome:
        """Move the drones and the targets, look, and advance the monitor."""
        return self.look(self.transition(state, control, flying, noise), automaton_states, flying, noise)

    def look(self, state: WorldState, automaton_states: Any, flying: Flying, noise: Noise) -> Outcome:
        """The second half of `step`, which is all that happens at step 0."""
        observation = self.observe(state, flying, noise)
        if self.monitor is not None:
            signals = self.label(state, observation.reported, flying)
            automaton_states = self.monitor.follow(automaton_states, signals.transpose(1, 2).float())
        return Outcome(state, observation, automaton_states)

    def transition(
        self, state: WorldState, control: Int[Tensor, "row drone"], flying: Flying, noise: Noise
    ) -> WorldState:
        """The next state. A drone that is not flying stays where it is."""
        drones = []
        for drone, (world, old) in enumerate(zip(self.team.worlds, state.drones, strict=True)):
            drawn = None if noise.agents is None else noise.agents[:, drone, :, : world.agent.draws]
            new = world.advance(old, control[:, drone, None], drawn)
            new = new if noise.gusts is None else world.buffet(new, noise.gusts[:, drone])
            drones.append(tuple(torch.where(flying[:, drone, None], *pair) for pair in zip(new, old, strict=True)))
        return WorldState(state.drones, tuple(drones), self.team.world.motion.step(state.targets, noise.motion))

    def observe(self, state: WorldState, flying: Flying, noise: Noise) -> Observation:
        """What the cameras report in this state."""
        reports = []
        for world, drone, draws in zip(self.team.worlds, state.drones, noise.camera.unbind(1), strict=True):
            chance = world.detection(tuple(part[:, None] for part in drone), state.targets)
            reports.append(torch.stack([draws < world.alarm(chance), draws < chance]))
        reported, genuine = torch.stack(reports, 2) & flying[..., None, None]
        return Observation(
            reported, genuine, None if noise.places is None else self._places(state, genuine, noise.places)
        )

    def label(self, state: WorldState, seen: PerCamera, flying: Flying) -> Bool[Tensor, "row signal sample"]:
        """The truth of every signal: the sightings, the hidden predicates and the regions."""
        team, samples = self.team, state.targets[0].shape[-1]
        signals = [team.sightings(seen, self.sightings)]
        if team.world.nearness is not None:
            signals.append(team.near(state.drones, state.targets, flying))
        return torch.cat([*signals, team.touches(state.before, state.drones, flying).expand(-1, -1, samples)], 1)

    def _places(self, state: WorldState, genuine: PerCamera, noise: Tensor) -> Tensor:
        """A true sighting is reported with the camera's error. A false one is anywhere in the view."""
        places = []
        for drone, (world, own) in enumerate(zip(self.team.worlds, noise.unbind(1), strict=True)):
            if world.locates is None:
                places.append(torch.full_like(own, torch.nan))
                continue
            camera = world.paper_camera()
            pose = tuple(part[:, None] for part in state.drones[drone])
            true = join(state.targets[:2]) + per_row(world.locates, own) * torch.special.ndtri(own)
            false = camera.point_in_view(pose, camera.range, *own.unbind(-1))
            places.append(torch.where(genuine[:, drone, ..., None], true, join(false)))
        return torch.stack(places, 1)
