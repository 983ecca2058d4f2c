"""A mission before it is flown, and one episode as the paper's figures show it."""

import io
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from PIL import Image

from torch_prstl.logic.wellformed import common
from torch_prstl.mission.schema import MapPrior, Mission
from torch_prstl.mission.vehicle import coordinates_of
from torch_prstl.report.pictures.backdrop import SIZE, draw_backdrop, draw_belief, names_in, target_colours
from torch_prstl.report.pictures.canvas import figure_for, png, shortened, spaced_indices
from torch_prstl.report.pictures.drones import draw_drones, draw_paths, planar

_PANELS, _PANELS_ACROSS = 6, 3
_FRAME_MILLISECONDS, _LAST_FRAME_MILLISECONDS = 200, 2000
_MOST_CANDIDATES = 50
STYLES: dict[str, dict[str, Any]] = {
    "flown": {"color": "black", "linewidth": 1.2},
    "best plan": {"color": "#00a040", "linewidth": 1.8},
    "candidates": {"color": "0.65", "linewidth": 0.7},
    "true target": {"color": "black", "marker": "*", "markersize": 11, "markeredgecolor": "white", "linestyle": ""},
    "sighting": {"color": "black", "marker": "o", "markersize": 7, "markerfacecolor": "none", "linestyle": ""},
    "reported position": {"color": "black", "marker": "x", "markersize": 5, "linestyle": ""},
}


@dataclass(frozen=True)
class Moment:
    """An episode up to one step."""

    caption: str
    poses: Float[np.ndarray, "time drone state"]
    seen: Bool[np.ndarray, "drone target time"]
    targets: Float[np.ndarray, "target 2"]
    particles: Float[np.ndarray, "target particle 2"]
    weights: Float[np.ndarray, "target particle"]
    candidates: Sequence[Float[np.ndarray, "_beam _point 2"]]  # of each drone
    reported: Float[np.ndarray, "target report 2"] | None = None  # the positions that the cameras gave, or NaN


@dataclass(frozen=True)
class Film:
    """Encoded pictures of one episode."""

    stills: dict[int, bytes]  # by time
    sheet: bytes  # the stills side by side
    animation: bytes


def draw_mission(
    mission: Mission,
    prior_points: Float[np.ndarray, "target point 2"],
    route: Float[np.ndarray, "time drone state"],
    completes: bool,
) -> bytes:
    """The priors, the regions and the first route, as a PNG."""
    style: dict[str, Any] = STYLES["best plan"] | ({} if completes else {"color": "#c03020", "linestyle": ":"})
    style |= {"color": "black"} if len(mission.drones) > 1 else {}
    key = Line2D([], [], label="route" if completes else "best attempt", **style)
    with figure_for(names_in(mission), *SIZE) as figure:
        axes = draw_backdrop(figure, mission, planar(route), [key])
        draw_priors(axes, mission, prior_points)
        draw_paths(axes, route, style)
        draw_drones(axes, mission, route[:1])
        axes.set_title("Priors, regions and the first route" if completes else "No route found")
        return png(figure)


def draw_episode(mission: Mission, moments: Sequence[Moment]) -> Film:
    images = _render(mission, moments)
    chosen = spaced_indices(len(images), _PANELS)
    width, height = images[0].size
    across = min(_PANELS_ACROSS, len(chosen))
    sheet = Image.new("RGB", (across * width, math.ceil(len(chosen) / across) * height), "white")
    for place, index in enumerate(chosen):
        sheet.paste(images[index], (place % across * width, place // across * height))
    # One palette for all frames is quicker than one each, and does not flicker.
    palette = sheet.quantize(255, Image.Quantize.FASTOCTREE if sheet.getcolors(255) else Image.Quantize.MAXCOVERAGE)
    first, *rest = (image.quantize(palette=palette, dither=Image.Dither.NONE) for image in images)
    durations = [_FRAME_MILLISECONDS] * len(rest) + [_LAST_FRAME_MILLISECONDS]
    return Film(
        stills={len(moments[index].poses) - 1: _encode(images[index], "PNG") for index in chosen},
        sheet=_encode(sheet, "PNG"),
        animation=_encode(first, "GIF", save_all=True, append_images=rest, duration=durations, loop=0),
    )


def _render(mission: Mission, moments: Sequence[Moment]) -> list[Image.Image]:
    """Draws the backdrop once, and over a copy of it only what moves."""
    with figure_for(names_in(mission), *SIZE) as figure:
        labels = [label for label in STYLES if label != "reported position" or moments[-1].reported is not None]
        key = [Line2D([], [], label=label, **STYLES[label]) for label in labels]
        axes = draw_backdrop(figure, mission, planar(moments[-1].poses), key)
        canvas: Any = figure.canvas
        canvas.draw()
        backdrop = canvas.copy_from_bbox(figure.bbox)
        images = []
        for moment in moments:
            canvas.restore_region(backdrop)
            for artist in [
                *_draw_moment(axes, mission, moment),
                figure.text(0.54, 0.965, moment.caption + _readings(mission, moment.poses[-1]), ha="center"),
            ]:
                figure.draw_artist(artist)
                artist.remove()
            images.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
        return images


def _draw_moment(axes: Axes, mission: Mission, moment: Moment) -> list[Artist]:
    artists: list[Artist] = []
    colours = target_colours(mission)
    for points, weights, colour in zip(moment.particles, moment.weights, colours, strict=True):
        artists += draw_belief(axes, points, weights, mission.area, colour)
    for plans in (plans for plans in moment.candidates if len(plans)):
        others = LineCollection(list(plans[1:_MOST_CANDIDATES]), **STYLES["candidates"])
        artists += [axes.add_collection(others), *axes.plot(*plans[0].T, **STYLES["best plan"])]
    artists += draw_paths(axes, moment.poses, STYLES["flown"]) + draw_drones(axes, mission, moment.poses)
    artists += draw_targets(axes, mission, moment.targets, planar(moment.poses), moment.seen)
    for places, colour in zip(() if moment.reported is None else moment.reported, colours, strict=False):
        artists += mark(axes, places, "reported position", colour)
    return artists


def mark(axes: Axes, points: Float[np.ndarray, "... 2"], label: str, colour: str) -> list[Line2D]:
    style: dict[str, Any] = STYLES[label] | {"color": colour}
    return axes.plot(*points.T, **style)


def _readings(mission: Mission, pose: Float[np.ndarray, "drone state"]) -> str:
    """The coordinates that the formula tests and the map does not show; of a team, each drone's in turn."""
    tested, values = {common(test.quantity) for test in mission.signals.tests}, defaultdict(list)
    for member, state in zip(mission.members, pose, strict=True):
        for name, value in zip(coordinates_of(member.agent)[2:], state[2:], strict=False):
            values[name].append(f"{value:.3g}")
    return "".join(f", {name} {shortened(' / '.join(each), 30)}" for name, each in values.items() if name in tested)


def draw_priors(axes: Axes, mission: Mission, prior_points: Float[np.ndarray, "target point 2"]) -> None:
    for target, points, colour in zip(mission.targets.values(), prior_points, target_colours(mission), strict=True):
        if not isinstance(target.prior, MapPrior):
            draw_belief(axes, points, np.ones(len(points)), mission.area, colour)


def draw_targets(
    axes: Axes,
    mission: Mission,
    targets: Float[np.ndarray, "target 2"],
    paths: Float[np.ndarray, "time drone 2"],
    seen: Bool[np.ndarray, "drone target time"],
) -> list[Artist]:
    """Where each truly is and whence it was seen, with a circle round it for each hidden predicate."""
    signals, colours = mission.signals, target_colours(mission)
    artists: list[Artist] = []
    for position, sightings, colour in zip(targets, seen.transpose(1, 2, 0), colours, strict=True):
        artists += mark(axes, paths[sightings], "sighting", colour) + mark(axes, position, "true target", colour)
    return artists + [
        axes.add_artist(Circle(tuple(targets[owner]), one.level, fill=False, color=colours[owner], linestyle="--"))
        for one, owner in zip(signals.hidden, signals.owners[signals.unobserved], strict=True)
    ]


def _encode(image: Image.Image, kind: str, **options: Any) -> bytes:
    encoded = io.BytesIO()
    image.save(encoded, kind, **options)
    return encoded.getvalue()
