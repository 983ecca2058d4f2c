"""What stays still in a picture of a mission: the area, maps, regions and the key. North is up."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from torch_prstl.geo.rings import signed_area
from torch_prstl.logic.structure import forbidden_regions
from torch_prstl.mission.regions import Region
from torch_prstl.mission.schema import Area, Circle, ForecastPrior, MapPrior, Mission, UniformPrior
from torch_prstl.models.world import build_world
from torch_prstl.report.pictures.canvas import shortened
from torch_prstl.report.pictures.density import belief_image, contour_levels, map_image

SIZE = (600, 660)
_COLOURS = {
    "blue": "#1f63c6",
    "red": "#d62728",
    "magenta": "#c02bc0",
    "orange": "#e07b00",
    "cyan": "#0a9aa8",
    "brown": "#7a4b2a",
    "green": "#6b8e00",
    "purple": "#5b3fb5",
}
_MOST_NAMED = 8
_LIMIT_POINTS = 160
_DRAWN_MEMBERS = 40


def target_colours(mission: Mission) -> list[str]:
    """A target that is named after a colour gets it."""
    names = [name.lower() for name in mission.targets]
    others = cycle([colour for name, colour in _COLOURS.items() if name not in names] or _COLOURS.values())
    return [_COLOURS.get(name) or next(others) for name in names]


def names_in(mission: Mission) -> str:
    return " ".join((*mission.signals.names, *mission.drones))


def draw_backdrop(
    figure: Figure | SubFigure, mission: Mission, in_view: Float[np.ndarray, "*point 2"], key: Sequence[Artist]
) -> Axes:
    """Axes that show the area and the points `in_view`. `key` joins the targets in the legend."""
    area, colours = mission.area, target_colours(mission)
    axes = figure.add_axes((0.125, 0.17, 0.85, 0.78))
    corners = np.vstack([np.transpose([area.x, area.y]), in_view[np.isfinite(in_view).all(axis=-1)]])
    low, high = corners.min(axis=0), corners.max(axis=0)
    margin = 0.04 * (high - low).max()
    low, high = low - margin, high + margin

    box = (area.x[0], area.y[0]), area.x[1] - area.x[0], area.y[1] - area.y[0]
    for colour, target in zip(colours, mission.targets.values(), strict=True):
        if isinstance(target.prior, MapPrior):
            _draw_map(axes, target.prior, area, colour)
        elif isinstance(target.prior, ForecastPrior):
            paths = target.prior.ensemble.paths(_DRAWN_MEMBERS)
            axes.plot(paths[..., 0], paths[..., 1], color=colour, linewidth=0.5, alpha=0.25)
        elif isinstance(target.prior, UniformPrior):
            axes.add_patch(Rectangle(*box, color=colour, alpha=0.08))
    axes.add_patch(Rectangle(*box, fill=False, edgecolor="0.6", linestyle=":"))
    forbidden = forbidden_regions(mission.formula, tuple(mission.regions))
    view = np.array([low, [high[0], low[1]], high, [low[0], high[1]]])
    for name, region in mission.regions.items():
        _draw_region(axes, name, region, "#555555" if name in forbidden else "#2a9d3f", view)
    _draw_limits(axes, mission, low, high)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="x, east (m)")
    axes.set_ylabel("y, north (m)", labelpad=0)

    names = list(mission.targets)[:_MOST_NAMED]
    handles = [*(Line2D([], [], color=colour) for colour in colours[:_MOST_NAMED]), *key]
    # The space keeps a name that starts with an underscore, which Matplotlib would leave out.
    labels = [f" {shortened(name, 18)}" for name in names] + [f" {artist.get_label()}" for artist in key]
    figure.legend(handles, labels, loc="lower center", ncols=4, frameon=False, fontsize=8, labelspacing=0.2)
    return axes


def draw_belief(
    axes: Axes,
    points: Float[np.ndarray, "particle 2"],
    weights: Float[np.ndarray, " particle"],
    area: Area,
    colour: str,
) -> list[Artist]:
    image = belief_image(points, weights, area)
    levels = contour_levels(image)
    if not len(levels):
        return []
    return [axes.contour(image, levels, origin="lower", extent=_extent(area), colors=colour, linewidths=1)]


def _draw_limits(axes: Axes, mission: Mission, low: np.ndarray, high: np.ndarray) -> None:
    """The edge of each predicate on the agent's position."""
    if not mission.signals.tests:
        return
    x, y = np.meshgrid(*np.linspace(low, high, _LIMIT_POINTS, dtype=np.float32).T)
    limits = build_world(mission.members[:1], torch.device("cpu")).regions[len(mission.signals.regions) :]
    for test, limit in zip(mission.signals.tests, limits, strict=True):
        rows = zip(torch.from_numpy(x)[:, None], torch.from_numpy(y)[:, None], strict=True)
        beyond = torch.cat([limit.distance(points) for points in rows]).numpy()
        if beyond.min() < 0 < beyond.max():
            edge = axes.contour(x, y, beyond, [0], colors="0.35", linewidths=0.8, linestyles="dashed")
            axes.clabel(edge, fmt={0: shortened(str(test), 30)}, fontsize=8)


def _extent(area: Area) -> tuple[float, float, float, float]:
    return (*area.x, *area.y)


def _draw_map(axes: Axes, prior: MapPrior, area: Area, colour: str) -> None:
    mass = map_image(prior.cells, area)
    pixels = np.empty((*mass.shape, 4))
    pixels[..., :3] = to_rgb(colour)
    pixels[..., 3] = 0.7 * np.sqrt(mass / mass.max())  # the root keeps faint ground visible beside a peak
    axes.imshow(pixels, origin="lower", extent=_extent(area))


def _draw_region(axes: Axes, name: str, region: Region, colour: str, view: Float[np.ndarray, "4 2"]) -> None:
    if isinstance(region, Circle):
        angles = np.linspace(0, 2 * np.pi, 96, endpoint=False)
        rings = [region.center + region.radius * np.column_stack([np.cos(angles), np.sin(angles)])]
    else:
        rings = list(region.rings)
    outline = max(rings, key=lambda ring: abs(signed_area(ring)))
    if region.outside:  # Matplotlib fills by winding number, so a frame that runs the other way inverts the region
        rings.append(view[::-1] if signed_area(outline) > 0 else view)
    path = Path.make_compound_path(*(Path(np.vstack([ring, ring[:1]]), closed=True) for ring in rings))
    axes.add_artist(PathPatch(path, facecolor=(colour, 0.22), edgecolor=colour, linewidth=0.8))
    top = outline[outline[:, 1].argmax()]
    axes.annotate(shortened(name, 24), top, (0, 2), textcoords="offset points", color=colour, clip_on=True)
