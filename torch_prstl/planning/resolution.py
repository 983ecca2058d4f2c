"""How finely a mission's beliefs must be held: how many particles, and whether the tour bins them on a grid."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from torch import Tensor

from torch_prstl.belief.filter import prior_points
from torch_prstl.mission import schema
from torch_prstl.models.camera import Camera
from torch_prstl.models.drift import ensembles_of

FEWEST_PARTICLES = 1024
MOST_PARTICLES = 2**17
# With fewer particles under the camera, a planner chases the gaps between them.
PARTICLES_PER_VIEW = 16
# A prior that fills more views than this is wide.
WIDE = 256
# One that takes more steps than this to fly over is spread.
SPREAD = 40
CELLS_IN_REACH = 3.3
LARGEST_SIDE = 1024
# A grid does not spread, so it serves only for targets that take at least this many steps to wander out of view.
FEWEST_STEADY_STEPS = 24


class Resolution(NamedTuple):
    particles: int
    side: int | None  # of the grid, in cells
    steady: int | None  # the steps for which the grid holds
    extent: float = 0.0  # of the widest prior on it, in metres
    is_wide: bool = False  # some prior is wide, whether or not it is on a grid
    is_spread: bool = False  # some prior takes a long sweep to cover

    def sides(self, mission: schema.Mission) -> tuple[int | None, ...]:
        """Of each drone's grid, whose cells suit its own camera."""
        return tuple(self.side and _side(self.extent / _reach(member)) for member in mission.members)


def resolution_of(mission: schema.Mission) -> Resolution:
    """That which a team's finest camera needs."""
    built_in = [member for member in mission.members if isinstance(member.camera, schema.Camera)]
    if not mission.targets or not built_in:
        return Resolution(FEWEST_PARTICLES, None, None)
    finest = _resolution(min(built_in, key=_view))
    fits = len(built_in) == len(mission.members) and finest.extent <= 0.7 * LARGEST_SIDE * min(map(_reach, built_in))
    return finest if fits else finest._replace(side=None, steady=None, extent=0.0)


def _camera(member: schema.Mission) -> Camera:
    assert isinstance(member.camera, schema.Camera)
    return Camera.of([member.camera])


def _reach(member: schema.Mission) -> float:
    return float(_camera(member).reach())


def _view(member: schema.Mission) -> float:
    return _reach(member) * math.sqrt(float(_camera(member).half_angle))


def _side(reaches: float) -> int:
    return min(32 * math.ceil((CELLS_IN_REACH * reaches + 6) / 32), LARGEST_SIDE)


def _resolution(mission: schema.Mission) -> Resolution:
    reach, view = _reach(mission), _view(mission)
    for samples in (2 * FEWEST_PARTICLES, MOST_PARTICLES // 4):
        points = prior_points(mission, samples)
        cells = (points / view).floor().double()
        views = max(len((target[:, 0] * 2**26 + target[:, 1]).unique()) for target in cells)
        if 8 * views < samples:
            break
    for ensemble in filter(None, ensembles_of(mission)):  # it spreads as it goes
        views = max(views, len(np.unique(ensemble.ends() // view, axis=0)))
    particles = min(max(FEWEST_PARTICLES, 1 << (PARTICLES_PER_VIEW * views - 1).bit_length()), MOST_PARTICLES)
    if all(ensembles_of(mission)):  # a few for each member are exact
        members = max(len(one.mass) for one in filter(None, ensembles_of(mission)))
        particles = min(particles, max(FEWEST_PARTICLES, 1 << (2 * members - 1).bit_length()))
    steady = min(_steady_steps(target, reach, mission.horizon) for target in mission.targets.values())
    extent = float((points.amax(1) - points.amin(1)).max())
    fits = not mission.signals.hidden and not any(ensembles_of(mission))
    if views > WIDE and fits and steady >= min(FEWEST_STEADY_STEPS, mission.horizon):
        return Resolution(particles, _side(extent / reach), steady, extent, is_wide=True)
    return Resolution(particles, None, None, 0.0, views > WIDE, _sweep_steps(mission, points) > SPREAD)


def _sweep_steps(mission: schema.Mission, points: Float[Tensor, "target point 2"]) -> float:
    """To fly over the widest prior's *effective area*: one over the chance per square metre that two draws meet."""
    if not isinstance(mission.agent, schema.Agent):
        return 0.0
    reach, areas = _reach(mission), []
    for cells in (2 * points / reach).floor().double():
        shares = (cells[:, 0] * 2**26 + cells[:, 1]).unique(return_counts=True)[1] / len(cells)
        areas.append(reach**2 / 4 / float(shares.square().sum()))
    return max(areas) / (2 * reach * mission.agent.top_speed)


def _steady_steps(target: schema.Target, reach: float, horizon: int) -> int:
    """Until a walk has spread by half the reach, or cover changes. Rounded, so that like missions share a batch."""
    if isinstance(target.prior, schema.Custom) or isinstance(target.motion, schema.Custom):
        return 0
    speed = target.motion.speed if isinstance(target.motion, schema.RandomWalk) else 0.0
    steps = min((reach / 2 / max(speed, 1e-9)) ** 2, target.cover.steps if target.cover else math.inf)
    return horizon if steps >= horizon else 1 << int(steps).bit_length() >> 1
