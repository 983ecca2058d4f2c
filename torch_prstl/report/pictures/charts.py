"""Charts of results, as PNG."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from torch_prstl.report.calibration import Calibration
from torch_prstl.report.pictures.canvas import figure_for, png, shortened
from torch_prstl.sweeps.storage.results import Results

_OUTCOME_COLOURS = {"successes": "tab:green", "failures": "tab:red"}
_MOST_SHARES = 8
_DASHES = ("--", "-", "-.", ":")  # curves often coincide


def draw_satisfaction(results: Results, shares: Mapping[str, Float[np.ndarray, " time"]]) -> bytes:
    """The score over mission time, above the share of episodes that have come to each of `shares`."""
    mean = results.mean_curve("satisfaction")
    std = results.satisfaction_std()
    time = np.arange(len(mean))
    with figure_for("".join(shares), 900, 600 if shares else 360) as figure:
        axes = figure.add_axes((0.07, 0.56, 0.6, 0.41) if shares else (0.07, 0.14, 0.6, 0.8))
        for number, single in enumerate(results.singles):
            axes.plot(time, single, color="0.6", linewidth=0.7, label=None if number else "single episodes")
        band = (mean - std).clip(0, 1), (mean + std).clip(0, 1)
        axes.fill_between(time, *band, alpha=0.2, label="± one standard deviation")
        axes.plot(time, mean, linewidth=2, label="mean")
        for name, curve in results.satisfaction_by_outcome().items():
            axes.plot(time, curve, color=_OUTCOME_COLOURS[name], label=f"mean of the {name}")
        _finish_over_time(axes, "satisfaction")
        if shares:
            axes = figure.add_axes((0.07, 0.08, 0.6, 0.39))
            for number, (name, curve) in enumerate(list(shares.items())[:_MOST_SHARES]):
                style: dict[str, Any] = (
                    {"linestyle": _DASHES[number % len(_DASHES)]} if number else {"linewidth": 2.5, "color": "black"}
                )
                axes.step(time, curve, where="post", label=shortened(name, 38), **style)
            _finish_over_time(axes, "share of episodes")
        return png(figure)


def _finish_over_time(axes: Axes, title: str) -> None:
    axes.set(xlabel="mission time (steps)", ylabel=title, ylim=(-0.03, 1.03))
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=8)


def draw_calibration(calibrations: Mapping[str, Calibration]) -> bytes:
    """Score against outcome, for each planner."""
    with figure_for("", 520, 520) as figure:
        axes = figure.add_axes((0.12, 0.1, 0.84, 0.82))
        axes.plot([0, 1], [0, 1], color="0.6", linewidth=0.8, linestyle="--")
        for name, calibration in calibrations.items():
            scores, rates, shares = calibration.points()
            (line,) = axes.plot(
                scores, rates, linewidth=0.8, label=f"{name}: off by {calibration.error:.3f} on average"
            )
            axes.scatter(scores, rates, s=6 + 600 * shares, color=line.get_color(), alpha=0.6, clip_on=False)
        axes.set(xlabel="score shown at a step", ylabel="share of those episodes that succeeded")
        axes.set(xlim=(-0.03, 1.03), ylim=(-0.03, 1.03), title="Score against outcome; a larger dot holds more steps")
        axes.legend(loc="best", fontsize=9)
        axes.grid(alpha=0.3)
        return png(figure)
