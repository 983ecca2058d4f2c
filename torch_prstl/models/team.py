"""The drones of a batch of missions, together. A lone agent is a team of one.

A `pose` is [row, drone, state]. A drone with a shorter state than the others has zeros after it.
"""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.formula import Formula, Predicate, signal_of
from torch_prstl.mission import schema
from torch_prstl.mission.schema import Mission
from torch_prstl.models.drift import ensembles_of
from torch_prstl.models.motion import has_cover
from torch_prstl.models.world import World, build_world, has_false_alarms, locates, sees_all_round, start_states
from torch_prstl.runtime.tensors import State, join, per_row, picked, position, stacked

Pose = Float[Tensor, "row drone state"]

# Drones that fly exactly `separation` apart must not fail by the rounding of their coordinates.
_ROUNDING = 4 * torch.finfo(torch.float32).eps


class Team(NamedTuple):
    worlds: tuple[World, ...]
    sizes: tuple[int, ...]  # of their states
    separation: Float[Tensor, " row"] | None  # less the rounding; None if there is none to keep

    @property
    def world(self) -> World:
        """For what is the same to all: the targets and the wind."""
        return self.worlds[0]

    def states(self, pose: Float[Tensor, "row drone ..."]) -> tuple[State, ...]:
        return tuple(pose[:, drone].unbind(-1)[:size] for drone, size in enumerate(self.sizes))

    def pose(self, states: Sequence[State]) -> Float[Tensor, "row drone ..."]:
        return stacked([pad(join(state), (0, max(self.sizes) - len(state))) for state in states], 1)

    def advance(self, pose: Pose, control: Int[Tensor, "row drone"]) -> Pose:
        each = zip(self.worlds, self.states(pose), control.unbind(1), strict=True)
        return self.pose([world.advance(state, own) for world, state, own in each])

    def sightings(self, seen: Bool[Tensor, "row drone target ..."], signals: int) -> Bool[Tensor, "row signal ..."]:
        """The first so many signals, which the cameras decide."""
        targets = seen.shape[2]
        if signals > targets:
            seen = torch.cat([seen, picked(seen, self.world.proxies[: signals - targets], 2)], 2)
        return self._any(seen.unbind(1), 0)

    def near(self, states: Sequence[State], points: State, flying: Bool[Tensor, "row drone"]) -> Tensor:
        """The hidden predicates, [row, hidden, ...], of targets at `points`."""
        nearness = self.world.nearness
        assert nearness is not None
        each = (nearness.holds(tuple(part[:, None] for part in state), points) for state in states)
        return self._any(_while(flying, list(each)), nearness.targets)

    def touches(
        self, before: Sequence[State], after: Sequence[State], flying: Bool[Tensor, "row drone"]
    ) -> Bool[Tensor, "row region ..."]:
        each = [world.touches(*leg) for world, *leg in zip(self.worlds, before, after, strict=True)]
        return stacked(_while(flying, each), 0).any(0)

    def collides(
        self, before: Sequence[State], after: Sequence[State], flying: Bool[Tensor, "row drone"]
    ) -> Bool[Tensor, "row ..."]:
        """Whether any two drones come too close as they fly these legs together."""
        if self.separation is None:
            return torch.zeros_like(after[0][0], dtype=torch.bool)
        start, end = (
            [stacked(axis, 1) for axis in zip(*map(position, states), strict=True)] for states in (before, after)
        )
        one, other = torch.triu_indices(len(after), len(after), 1, device=flying.device)
        gaps = closest(*((x[:, one] - x[:, other], y[:, one] - y[:, other]) for x, y in (start, end)))
        return (gaps < per_row(self.separation[:, None] * (flying[:, one] & flying[:, other]), gaps)).any(1)

    def _any(self, each: Sequence[Tensor], first: int) -> Tensor:
        """Each drone's values for the signals from `first` on, as the team's."""
        heeded = (
            own if world.heeded is None else own & per_row(world.heeded[:, first : first + own.shape[1]], own)
            for world, own in zip(self.worlds, each, strict=True)
        )
        return stacked(list(heeded), 0).any(0)


def _while(flying: Bool[Tensor, "row drone"], each: Sequence[Tensor]) -> list[Tensor]:
    return [own & per_row(flies, own) for own, flies in zip(each, flying.unbind(1), strict=True)]


def closest(start: State, end: State) -> Tensor:
    """The least distance between two drones whose offset changes evenly from `start` to `end`."""
    dx, dy = end[0] - start[0], end[1] - start[1]
    along = (-(start[0] * dx + start[1] * dy) / (dx * dx + dy * dy).clamp(min=1e-30)).clamp(0, 1)
    return ((start[0] + along * dx).square() + (start[1] + along * dy).square()).sqrt()


def least_gaps(
    places: Float[Tensor, "row option drone point 2"], flying: Bool[Tensor, "row drone"]
) -> Float[Tensor, "row option leg"]:
    """The least distance between any two flying drones on each leg of their paths."""
    one, other = torch.triu_indices(flying.shape[1], flying.shape[1], 1, device=flying.device)
    x, y = (places[:, :, one] - places[:, :, other]).unbind(-1)
    gaps = closest((x[..., :-1], y[..., :-1]), (x[..., 1:], y[..., 1:]))
    return gaps.where((flying[:, one] & flying[:, other])[:, None, :, None], torch.inf).amin(2)


def by_drone(missions: Sequence[Mission]) -> list[tuple[Mission, ...]]:
    """For each drone, its member of each mission."""
    return list(zip(*(mission.members for mission in missions), strict=True))


def build_team(missions: Sequence[Mission], device: torch.device) -> Team:
    """One row for each mission. They must share a `batch_key`."""
    worlds = tuple(build_world(members, device) for members in by_drone(missions))
    sizes = tuple(start_states([member]).shape[1] for member in missions[0].members)
    if not keeps_apart(missions[0]):
        return Team(worlds, sizes, None)
    least = [one.separation - _ROUNDING * max(map(abs, (*one.area.x, *one.area.y))) for one in missions]
    return Team(worlds, sizes, torch.tensor(least, device=device).float())


def start_poses(missions: Sequence[Mission]) -> Pose:
    starts = [start_states(members) for members in by_drone(missions)]
    size = max(start.shape[1] for start in starts)
    return torch.stack([pad(start, (0, size - start.shape[1])) for start in starts], 1)


def departures(missions: Sequence[Mission]) -> Float[Tensor, "row drone"]:
    """The step at which each drone drops out of a simulation."""
    return torch.tensor(
        [[one.agents[name].drops_out or math.inf for name in one.drones] or [math.inf] for one in missions]
    ).float()


def keeps_apart(mission: Mission) -> bool:
    return mission.separation > 0 and len(mission.drones) > 1


def likenesses(mission: Mission) -> tuple[int, ...]:
    """For each drone, the first that differs from it only in where it starts."""

    def kind(member: Mission) -> Hashable:
        agent, camera = member.agent, member.camera
        return agent.moves if isinstance(agent, schema.Agent) else _own(agent), _own(camera) or camera

    kinds = [kind(member) for member in mission.members]
    return tuple(map(kinds.index, kinds))


def batch_key(mission: Mission) -> Hashable:
    """Missions with equal keys differ only in numbers, and can be rows of one batch."""

    def corners(region: Any) -> int | None:
        return None if isinstance(region, schema.Circle) else sum(len(ring) for ring in region.rings)

    def vehicle(member: Mission) -> Hashable:
        agent = member.agent
        moves = (len(agent.turns_deg), len(agent.moves)) if isinstance(agent, schema.Agent) else _own(agent)
        return moves, _own(member.camera), locates(member), has_false_alarms(member), sees_all_round(member)

    return (
        _without_levels(mission.formula, mission.signals.names),
        mission.stop,
        mission.horizon,
        mission.drones,
        tuple(map(vehicle, mission.members)),
        likenesses(mission),
        keeps_apart(mission),
        mission.margin > 0,
        has_cover(mission),
        tuple(one and one.digest for one in ensembles_of(mission)),
        tuple((name, _own(target.prior), _own(target.motion)) for name, target in mission.targets.items()),
        tuple((name, corners(region), region.outside) for name, region in mission.regions.items()),
    )


def _without_levels(node: Formula, signals: tuple[str, ...]) -> Hashable:
    """A predicate's level is a number like any other. Which predicates are the same signal is not."""
    if isinstance(node, Predicate):
        return node.quantity, node.relation, signals.index(signal_of(node)[0])
    own = tuple(value for value in vars(node).values() if not isinstance(value, Formula | tuple))
    return type(node).__name__, own, tuple(_without_levels(child, signals) for child in node.children)


def _own(section: schema.Section | None) -> Hashable:
    if not isinstance(section, schema.Custom):
        return None
    return id(section.model) if section.recipe is None else repr(section.recipe)
