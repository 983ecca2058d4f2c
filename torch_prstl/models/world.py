"""A batch of missions as tensors: every number may differ from row to row."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.wellformed import common
from torch_prstl.mission import schema
from torch_prstl.mission.schema import Mission
from torch_prstl.mission.vehicle import agent_draws, heading_axis
from torch_prstl.models.agent import AgentModel, Uav
from torch_prstl.models.camera import Camera, SensorModel
from torch_prstl.models.custom import CustomAgent, CustomSensor, MixedMotion, draws_of
from torch_prstl.models.drift import Drift, drifting, ensembles_of
from torch_prstl.models.motion import MotionModel, Walk, has_cover
from torch_prstl.models.predicates import Nearness, limits_of
from torch_prstl.models.priors import target_dimensions
from torch_prstl.models.regions import Region, meets, region_of
from torch_prstl.runtime.tensors import State, map_tensors, per_row, planar, stacked, stored


class World(NamedTuple):
    """As one drone meets it."""

    agent: AgentModel
    camera: SensorModel
    motion: MotionModel
    regions: tuple[Region, ...]  # and then the predicates on the agent's state
    wind: Float[Tensor, "row 2"]
    gust: Float[Tensor, " row"]
    margin: Float[Tensor, " row"] | None  # the tracking error that routes allow for, if any
    false_alarm: Float[Tensor, " row"]
    covered: bool
    locates: Float[Tensor, " row"] | None  # the camera's error, if it reports positions
    nearness: Nearness | None
    proxies: tuple[int, ...]  # the target that each stands for
    heeded: Bool[Tensor, "row signal"] | None  # in a team, the signals that this drone can make true
    has_proxies: bool = False

    def with_proxies(self) -> "World":
        """The world as the built-in planners take it. Each hidden predicate has a *proxy*: a further target that
        moves with the real one, and is "seen" whenever the predicate holds. So has a name such as `tom@alpha`.
        """
        motion = self.motion.repeated(self.proxies) if self.proxies else self.motion
        return self._replace(motion=motion, has_proxies=True)

    def paper_camera(self) -> Camera:
        """For features that a mission can have only with the built-in camera."""
        return cast(Camera, self.camera)

    def advance(self, state: State, control: Int[Tensor, "..."], noise: Tensor | None = None) -> State:
        """The agent's next state in the steady wind. `noise` is as for `AgentModel.step`."""
        return self._pushed(self.agent.step(state, control, noise), self.wind)

    def buffet(self, state: State, noise: Float[Tensor, "row ... 2"]) -> State:
        """The state after a gust drawn from uniform `noise`."""
        return self._pushed(state, per_row(self.gust, noise) * torch.special.ndtri(noise))

    def detection(self, agent: State, target: State, rough: bool = False) -> Tensor:
        """The chance of a true sighting."""
        if target[0].numel() == 0:  # with nothing to see, the camera need not suit the agent
            return torch.broadcast_tensors(target[0], *agent)[0]
        if self.has_proxies and self.heeded is not None:
            detection = self._replace(heeded=None).detection(agent, target, rough)
            return detection * per_row(stored(self.heeded[:, : detection.shape[1]].float()), detection)
        if self.has_proxies and self.nearness is not None:
            count = self.nearness.targets
            near = self.nearness._replace(owners=tuple(range(count, target[0].shape[1]))).holds(agent, target)
            seen = self._replace(has_proxies=False).detection(agent, tuple(part[:, :count] for part in target), rough)
            shape = torch.broadcast_shapes(seen.shape[2:], near.shape[2:])
            return torch.cat([seen.expand(-1, -1, *shape), near.float().expand(-1, -1, *shape)], 1)
        if isinstance(self.motion, Drift):
            target = self.motion.without(target)
        if not self.covered:
            return self.camera.likelihood(agent, target, rough)
        return self.camera.likelihood(agent, target[:-1], rough) * (1 - target[-1])

    def detects(self, agent: State, target: State, luck: Tensor) -> Bool[Tensor, "row ..."]:
        """`detection(agent, target) > luck`, but quicker where many poses share the targets. It knows no proxies."""
        if isinstance(self.motion, Drift):
            target = self.motion.without(target)
        if self.covered:
            target, luck = target[:-1], torch.where(luck < 0, luck, luck + target[-1])
        return self.camera.detects(agent, target, luck)

    def alarm(self, detection: Tensor) -> Tensor:
        """The chance that the camera reports a sighting, true or false."""
        rate = self.false_alarm
        if self.has_proxies and self.nearness is not None:
            rate = rate[:, None] * (torch.arange(detection.shape[1], device=rate.device) < self.nearness.targets)
        return detection + (1 - detection) * per_row(rate, detection)

    def touches(self, before: State, after: State) -> Bool[Tensor, "row region ..."]:
        """Which regions the leg between two states meets."""
        x = after[0]
        if not self.regions:
            return x.new_zeros((x.shape[0], 0, *x.shape[1:]), dtype=torch.bool)
        met = stacked([meets(region, planar(before), planar(after)) for region in self.regions], 1)
        return met if self.heeded is None else met & per_row(self.heeded[:, -len(self.regions) :], met)

    def _pushed(self, state: State, push: Tensor) -> State:
        return (*(part + per_row(push[..., axis], part) for axis, part in enumerate(state[:2])), *state[2:])


def build_world(missions: Sequence[Mission], device: torch.device) -> World:
    """One row for each mission. They must share a `batch_key`; of a team, each is one of its `members`."""
    first, signals = missions[0], missions[0].signals
    agents: list[Any] = [mission.agent for mission in missions]
    cameras: list[Any] = [mission.camera or _blind_camera(mission) for mission in missions]
    regions = tuple(region_of([mission.regions[name] for mission in missions]) for name in first.regions)
    regions += tuple(regions[signals.regions.index(common(name))] for name in signals.regions[len(regions) :])
    is_own = isinstance(first.camera, schema.Custom)
    world = World(
        _agent(agents),
        CustomSensor(cameras[0].model) if is_own else Camera.of(cameras, heading_axis(first.agent)),
        _motion(missions, device),
        regions + limits_of(missions, regions),
        torch.tensor([mission.wind.steady for mission in missions]).float(),
        torch.tensor([mission.wind.gust for mission in missions]).float(),
        torch.tensor([mission.margin for mission in missions]).float() if first.margin else None,
        torch.tensor([getattr(camera, "false_alarm", 0.0) for camera in cameras]).float(),
        has_cover(first),
        torch.tensor([camera.locates for camera in cameras]).float() if locates(first) else None,
        Nearness.of(missions) if signals.hidden else None,
        signals.owners[len(first.targets) :],
        torch.tensor(signals.readers[first.place]).repeat(len(missions), 1) if len(signals.readers) > 1 else None,
    )
    return map_tensors(lambda tensor: tensor.to(device), world)


def _agent(agents: Sequence[Any]) -> AgentModel:
    if isinstance(agents[0], schema.Custom):
        return CustomAgent(agents[0].model, int(agents[0].model.controls), agent_draws(agents[0]))
    return Uav.of(agents)


def _blind_camera(mission: Mission) -> schema.Camera:
    """It sees nothing, but its range sets the lanes of the planners that sweep."""
    reach = (mission.area.y[1] - mission.area.y[0]) / 20
    return schema.Camera.model_construct(range=reach, fov_deg=360.0, alpha=0.0, falloff=math.inf)


def _motion(missions: Sequence[Mission], device: torch.device) -> MotionModel:
    own, first = _own_motion(missions), missions[0]
    return drifting(own, first, max(2, *target_dimensions(first)), device) if any(ensembles_of(first)) else own


def _own_motion(missions: Sequence[Mission]) -> Walk | MixedMotion:
    walk, targets = Walk.of(missions), missions[0].targets.values()
    built_in = tuple(not any(isinstance(part, schema.Custom) for part in (one.prior, one.motion)) for one in targets)
    if all(built_in):
        return walk
    models = tuple(target.motion.model if isinstance(target.motion, schema.Custom) else None for target in targets)
    draws = max([walk.draws, *(draws_of(model) for model in models if model is not None)])
    return MixedMotion(walk, models, target_dimensions(missions[0]), built_in, draws)


def start_states(missions: Sequence[Mission]) -> Float[Tensor, "row state"]:
    def start(agent: schema.Agent | schema.Custom) -> list[float]:
        if isinstance(agent, schema.Custom):
            return torch.as_tensor(agent.model.start).flatten().float().tolist()
        return [agent.start.x, agent.start.y, math.radians(math.remainder(agent.start.heading_deg, 360))]

    return torch.tensor([start(mission.agent) for mission in missions]).float()


def sees_all_round(mission: Mission) -> bool:
    """Whether the built-in agent's heading makes no difference to what it sees, or to any other signal."""
    camera, tests = mission.camera, mission.signals.tests
    is_round = isinstance(camera, schema.Camera) and camera.fov_deg >= 360
    return (
        is_round
        and isinstance(mission.agent, schema.Agent)
        and all(one.subject or common(one.quantity) in ("x", "y") for one in tests)
    )


def locates(mission: Mission) -> bool:
    return bool(mission.targets) and any(getattr(one.camera, "locates", None) is not None for one in mission.members)


def has_false_alarms(mission: Mission) -> bool:
    return any(getattr(one.camera, "false_alarm", 0.0) > 0 for one in mission.members)
