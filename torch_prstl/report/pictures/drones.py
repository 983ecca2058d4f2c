"""The drones in a picture: their paths, their cameras' views and their names."""

import math
from itertools import cycle
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Wedge

from torch_prstl.mission.schema import Camera, Mission
from torch_prstl.mission.vehicle import heading_axis
from torch_prstl.models.team import departures
from torch_prstl.report.pictures.canvas import shortened

# Darker than the targets' colours.
_COLOURS = ("black", "#01665e", "#8c510a", "#3f2d7a", "#7a1f3d", "#4a5a12", "#16466b", "#666666")

Poses = Float[np.ndarray, "time drone state"]


def draw_paths(axes: Axes, poses: Poses, style: dict[str, Any]) -> list[Artist]:
    """In a team, each drone's has the colour of its name."""
    paths = planar(poses).transpose(1, 2, 0)
    styles = (style | {"color": colour} if len(paths) > 1 else style for colour in cycle(_COLOURS))
    return [line for path, own in zip(paths, styles, strict=False) for line in axes.plot(*path, **own)]


def draw_drones(axes: Axes, mission: Mission, poses: Poses) -> list[Artist]:
    """As they are at the last of these steps. One that has dropped out is a cross."""
    artists: list[Artist] = []
    flying, places = (departures([mission])[0] >= len(poses)).tolist(), planar(poses)[-1]
    for member, pose, (x, y), flies, colour in zip(mission.members, poses[-1], places, flying, cycle(_COLOURS)):
        axis, camera = heading_axis(member.agent), member.camera
        if flies and isinstance(camera, Camera) and (axis is not None or camera.fov_deg >= 360):
            heading, half = 0.0 if axis is None else math.degrees(pose[axis]), camera.fov_deg / 2
            cone = Wedge((x, y), camera.range, heading - half, heading + half, fc="#ffd00055", ec="#c9a400")
            artists.append(axes.add_patch(cone))
        artists += axes.plot(x, y, "o" if flies else "X", color=colour, markersize=4 if flies else 9)
        if mission.drones:
            name = shortened(mission.drones[member.place], 12)
            artists.append(axes.annotate(name, (x, y), (4, -9), textcoords="offset points", color=colour, size=8))
    return artists


def planar(poses: Poses) -> Float[np.ndarray, "time drone 2"]:
    """The first two coordinates; a state with only one lies along y = 0."""
    return np.pad(poses, ((0, 0), (0, 0), (0, 1)))[..., :2]
