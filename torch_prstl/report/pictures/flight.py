"""One whole flight in one figure: the map on the left, and the score and signals over time on the right."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_prstl.logic.wellformed import common
from torch_prstl.mission.schema import Mission
from torch_prstl.report.pictures.backdrop import SIZE, draw_backdrop, names_in, target_colours
from torch_prstl.report.pictures.canvas import figure_for, shortened
from torch_prstl.report.pictures.drones import draw_drones, draw_paths, planar
from torch_prstl.report.pictures.episode import STYLES, draw_priors, draw_targets

_WIDTH_OF_CURVES = 520
_MOST_SIGNALS = 16


class Flight(NamedTuple):
    caption: str
    poses: Float[np.ndarray, "time drone state"]
    seen: Bool[np.ndarray, "drone target time"]
    targets: Float[np.ndarray, "target time 2"]
    scores: Float[np.ndarray, " time"]
    signals: dict[str, Bool[np.ndarray, " time"]]


def draw_flight(mission: Mission, prior_points: Float[np.ndarray, "target point 2"], flight: Flight) -> Figure:
    path, colours = planar(flight.poses), dict(zip(mission.targets, target_colours(mission), strict=True))
    labels = ("flown", "true target", "sighting") if mission.targets else ("flown",)
    with figure_for(names_in(mission), SIZE[0] + _WIDTH_OF_CURVES, SIZE[1]) as figure:
        grid = figure.add_gridspec(1, 2, width_ratios=[SIZE[0], _WIDTH_OF_CURVES])
        left, right = (figure.add_subfigure(grid[place]) for place in (0, 1))
        axes = draw_backdrop(left, mission, path, [Line2D([], [], label=label, **STYLES[label]) for label in labels])
        draw_priors(axes, mission, prior_points)
        draw_paths(axes, flight.poses, STYLES["flown"] | {"marker": ".", "markersize": 3})
        draw_drones(axes, mission, flight.poses)
        for colour, track in zip(colours.values(), flight.targets, strict=True):
            axes.plot(*track.T, color=colour, linewidth=0.6)
        draw_targets(axes, mission, flight.targets[:, -1], path, flight.seen)
        axes.set_title(flight.caption)
        score = right.add_axes((0.3, 0.58, 0.66, 0.33), ylabel="score", ylim=(-0.03, 1.03))
        score.plot(flight.scores, color="black")
        score.grid(alpha=0.3)
        _draw_signals(right.add_axes((0.3, 0.2, 0.66, 0.33), sharex=score), flight.signals, colours)
        return figure


def _draw_signals(axes: Axes, signals: dict[str, Bool[np.ndarray, " time"]], colours: dict[str, str]) -> None:
    names = list(signals)[:_MOST_SIGNALS]
    for row, name in enumerate(names):
        bars = [(step - 0.5, 1.0) for step in np.flatnonzero(signals[name]).tolist()]
        axes.broken_barh(bars, (row - 0.3, 0.6), color=colours.get(common(name), "0.45"))
    axes.set_yticks(range(len(names)), [shortened(name, 22) for name in names])
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel="step; a bar where the signal is true")
