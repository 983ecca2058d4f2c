"""Charts of results, as PNG."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_prstl.report.calibration import Calibration
from torch_prstl.report.pictures.canvas import figure_for, png, shortened, spaced_indices
from torch_prstl.report.rate_table import RateTable

_MOST_TICKS = 20
_MOST_ANNOTATED = (14, 9)  # the rows and columns that leave room for numbers


def draw_satisfaction(
    mean: Float[np.ndarray, " time"], std: Float[np.ndarray, " time"], singles: Float[np.ndarray, "episode time"]
) -> bytes:
    with figure_for("", 700, 360) as figure:
        axes = figure.add_axes((0.09, 0.14, 0.88, 0.76))
        time = np.arange(len(mean))
        for number, curve in enumerate(singles):
            axes.plot(time, curve, color="0.6", linewidth=0.7, label=None if number else "single episodes")
        band = (mean - std).clip(0, 1), (mean + std).clip(0, 1)
        axes.fill_between(time, *band, alpha=0.2, label="± one standard deviation")
        axes.plot(time, mean, linewidth=2, label="mean")
        axes.set(xlabel="mission time (steps)", ylabel="satisfaction", ylim=(-0.03, 1.03))
        figure.legend(loc="upper center", ncols=3, frameon=False)
        return png(figure)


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


def draw_sweep(table: RateTable) -> bytes:
    """A line plot for one key, and a heat map for more."""
    annotated = len(table.rows) <= _MOST_ANNOTATED[0] and len(table.columns) <= _MOST_ANNOTATED[1]
    size = (700, 450) if not table.column_title else (900, 600) if annotated else (1400, 600)
    with figure_for("".join([table.row_title, table.column_title, *table.rows, *table.columns]), *size) as figure:
        figure.set_layout_engine("constrained")
        rate, low, high = table.rates.transpose(2, 0, 1)
        if not table.column_title:
            _draw_line(figure.add_subplot(), table)
        elif annotated:
            _annotate(_draw_heat(figure, 111, table, rate, "Success rate, with its 95% interval"), table)
        else:
            _draw_heat(figure, 121, table, rate, "Success rate")
            _draw_heat(figure, 122, table, high - low, "Width of its 95% interval")
        return png(figure)


def _draw_line(axes: Axes, table: RateTable) -> None:
    rate, low, high = table.rates[:, 0].T
    places = _numbers(table.rows)
    joined = places is not None
    if places is None:
        places = np.arange(len(rate))
        axes.set_xticks(*_ticks(table.rows), rotation=30, ha="right")
    elif places.min() > 0 and places.max() > 30 * places.min():
        axes.set_xscale("log")
        ticks, labels = _ticks(table.rows)
        axes.set_xticks(places[ticks], labels)
        axes.minorticks_off()
    order = places.argsort()
    errors = np.stack([rate - low, high - rate]).clip(min=0)
    axes.errorbar(places[order], rate[order], errors[:, order], fmt="o-" if joined else "o", capsize=3)
    axes.plot(places, np.zeros_like(rate), linestyle="")  # a failed cell keeps its place on the axis
    axes.set(xlabel=table.row_title, ylabel="success rate, with its 95% interval", ylim=(-0.03, 1.03))
    axes.grid(alpha=0.3)


def _draw_heat(
    figure: Figure, place: int, table: RateTable, values: Float[np.ndarray, "row column"], title: str
) -> Axes:
    axes = figure.add_subplot(place)
    figure.colorbar(axes.imshow(values, vmin=0, vmax=1, aspect="auto", interpolation="nearest"))
    axes.set_xticks(*_ticks(table.columns), rotation=30, ha="right")
    axes.set_yticks(*_ticks(table.rows))
    axes.set(xlabel=table.column_title, ylabel=table.row_title, title=title)
    return axes


def _annotate(axes: Axes, table: RateTable) -> None:
    for row, column in np.ndindex(table.rates.shape[:2]):
        rate, low, high = table.rates[row, column]
        text = "failed" if np.isnan(rate) else f"{rate:.2f}\n{low:.2f}–{high:.2f}"
        axes.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if rate < 0.55 else "black")


def _ticks(labels: list[str]) -> tuple[list[int], list[str]]:
    places = spaced_indices(len(labels), _MOST_TICKS)
    return places, [shortened(labels[place], 32) for place in places]


def _numbers(labels: list[str]) -> Float[np.ndarray, " label"] | None:
    try:
        numbers = np.array(labels, dtype=float)
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None
