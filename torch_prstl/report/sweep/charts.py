"""The charts of a sweep, each as a PNG and as a PDF for papers."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torch_prstl.report.outcome import Outcome
from torch_prstl.report.pictures.canvas import figure_for, pdf, png, shortened, spaced_indices
from torch_prstl.report.sweep.effects import Factor, MainEffect, pair_means, positions_of
from torch_prstl.report.sweep.rate_table import RateTable
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.sequential import MEETS, MISSES, UNDECIDED

MOST_PANELS = 12
_PANEL = (330, 290)  # pixels
_MOST_TICKS, _MOST_PANEL_TICKS = 20, 8
_MOST_ANNOTATED, _MOST_ANNOTATED_IN_A_PANEL = (14, 9), (6, 4)  # the rows and columns that leave room for numbers
_MOST_PAIRED_KEYS = 4
_MOST_LINES = 6
_ROOM_FOR_TICKS = 24  # characters that fit side by side under a panel, or in its legend
_MOST_VECTOR_MARKS = 5000  # more cells than this are drawn as a bitmap within the PDF
_REQUIRED = "tab:red"
_DOTS = {None: ("o", "tab:blue"), MEETS: ("o", "tab:green"), UNDECIDED: ("s", "tab:orange"), MISSES: ("x", "0.4")}


class Chart(NamedTuple):
    png: bytes
    pdf: bytes


def draw_sweep(table: RateTable, required: float | None = None) -> Chart:
    """A line plot for one key, and a heat map for two."""
    annotated = len(table.rows) <= _MOST_ANNOTATED[0] and len(table.columns) <= _MOST_ANNOTATED[1]
    size = (700, 450) if not table.column_title else (900, 600) if annotated else (1400, 600)
    with figure_for(table.markdown(), *size) as figure:
        figure.set_layout_engine("constrained")
        rate, low, high = table.rates.transpose(2, 0, 1)
        if not table.column_title:
            axes = figure.add_subplot()
            _draw_rates(axes, table.row_title, table.rows, positions_of(table.rows), table.rates[:, 0], _MOST_TICKS)
            _finish_rates([axes], "success rate, with its 95% interval", required)
        elif annotated:
            axes = _draw_heat(figure.add_subplot(), table, rate, "Success rate, with its 95% interval")
            _annotate(axes, table)
            _add_scale(figure, [axes], required)
        else:
            _add_scale(figure, [_draw_heat(figure.add_subplot(121), table, rate, "Success rate")], required)
            widths = _draw_heat(figure.add_subplot(122), table, high - low, "Width of its 95% interval")
            _add_scale(figure, [widths], None)
        return _saved(figure)


def draw_panels(tables: Sequence[tuple[str, RateTable]], required: float | None) -> Chart:
    """A heat map of two keys for each combination of the others, which is its title."""
    text = "".join(title + table.markdown() for title, table in tables)
    with _panels(text, len(tables), (380, 330)) as (figure, panels):
        for axes, (title, table) in zip(panels, tables, strict=True):
            _draw_heat(axes, table, table.rates[..., 0], title)
            if all(np.less_equal(table.rates.shape[:2], _MOST_ANNOTATED_IN_A_PANEL)):
                _annotate(axes, table)
        _add_scale(figure, panels, required)
        return _saved(figure)


def draw_dots(
    design: Design, factors: Sequence[Factor], outcomes: Mapping[int, Outcome], required: float | None
) -> Chart:
    """Every cell's rate against each key."""
    factors = factors[:MOST_PANELS]
    rates = np.array([outcome.success.value for outcome in outcomes.values()])
    with _panels(_text_of(factors), len(factors)) as (figure, panels):
        for axes, factor in zip(panels, factors, strict=True):
            if factor.point_of is None:
                places = _lay_out(axes, factor.key, factor.levels, factor.positions, _MOST_PANEL_TICKS)
                across = places[[factor.level_of[cell] for cell in outcomes]]
            else:
                across = np.array([design.values(cell)[factor.key] for cell in outcomes])
                axes.set_xlabel(factor.key)
            for verdict, (marker, colour) in _DOTS.items():
                if any(chosen := [outcome.verdict == verdict for outcome in outcomes.values()]):
                    dots = axes.scatter(across[chosen], rates[chosen], 14, colour, marker=marker, label=verdict)
                    dots.set(alpha=0.7, rasterized=len(rates) > _MOST_VECTOR_MARKS)
        _finish_rates(panels, "success rate of each cell", required)
        return _saved(figure)


def draw_effects(effects: Sequence[MainEffect], required: float | None) -> Chart:
    effects = effects[:MOST_PANELS]
    with _panels(_text_of([effect.factor for effect in effects]), len(effects)) as (figure, panels):
        for axes, (factor, levels, share) in zip(panels, effects, strict=True):
            rates = np.full((len(factor.levels), 3), np.nan)
            rates[list(levels)] = [level.rate for level in levels.values()]
            _draw_rates(axes, factor.key, factor.levels, factor.positions, rates, _MOST_PANEL_TICKS)
            axes.set_title(f"{share:.0%} of the variance", fontsize=9)
        figure.suptitle("Main effects: the mean over the other keys, with its 95% interval")
        _finish_rates(panels, "success rate", required)
        return _saved(figure)


def draw_pairs(factors: Sequence[Factor], outcomes: Mapping[int, Outcome], required: float | None) -> Chart:
    """For each pair of the first few factors, a line along one for each level of the other."""
    pairs = list(itertools.combinations(factors[:_MOST_PAIRED_KEYS], 2))
    with _panels(_text_of(factors), len(pairs), (360, 350)) as (figure, panels):
        for axes, (first, second) in zip(panels, pairs, strict=True):
            means = pair_means(first, second, outcomes)
            places = _lay_out(axes, first.key, first.levels, first.positions, _MOST_PANEL_TICKS)
            order = places.argsort()
            ranked = np.argsort(second.positions or range(len(second.levels)))
            drawn = ranked[spaced_indices(len(ranked), _MOST_LINES)]
            for level, colour in zip(drawn, colormaps["viridis"](np.linspace(0, 0.85, len(drawn))), strict=True):
                label = shortened(second.levels[level], 14)
                known = order[~np.isnan(means[order, level])]
                axes.plot(places[known], means[known, level], "o-", markersize=3, color=colour, label=label)
            columns = len(drawn) if sum(len(second.levels[level]) for level in drawn) <= _ROOM_FOR_TICKS else 2
            above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "ncols": columns}
            axes.legend(title=second.key, fontsize=8, frameon=False, handlelength=1, columnspacing=0.8, **above)
        figure.suptitle("Pairs of keys: the mean over the others")
        _finish_rates(panels, "success rate", required, with_labels=False)
        return _saved(figure)


@contextmanager
def _panels(text: str, count: int, size: tuple[int, int] = _PANEL) -> Iterator[tuple[Figure, list[Axes]]]:
    rows = math.ceil(count / 4)
    columns = math.ceil(count / rows)
    with figure_for(text, max(size[0] * columns, 500) + 60, size[1] * rows + 70) as figure:
        figure.set_layout_engine("constrained")
        yield figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _saved(figure: Figure) -> Chart:
    picture = png(figure)
    figure.set_layout_engine("none")  # it is laid out now, which is half of the work
    return Chart(picture, pdf(figure))


def _lay_out(
    axes: Axes, title: str, labels: list[str], positions: Sequence[float] | None, most_ticks: int
) -> Float[np.ndarray, " level"]:
    """Sets up the horizontal axis, and returns each level's place on it."""
    axes.set_xlabel(title)
    places = np.arange(len(labels), dtype=float) if positions is None else np.array(positions)
    if positions is None:
        _set_named_ticks(axes, labels, most_ticks)
        axes.set_xlim(-0.5, len(labels) - 0.5)
    elif places.min() > 0 and places.max() > 30 * places.min():
        ticks = spaced_indices(len(labels), most_ticks)
        axes.set_xscale("log")
        axes.set_xticks(places[ticks], [f"{place:g}" for place in places[ticks]])
        axes.minorticks_off()
    elif len(places) <= most_ticks and np.diff(np.sort(places)).min(initial=np.inf) >= np.ptp(places) / 8:
        axes.set_xticks(places, [f"{place:.4g}" for place in places])
    return places


def _draw_rates(
    axes: Axes,
    title: str,
    labels: list[str],
    positions: Sequence[float] | None,
    rates: Float[np.ndarray, "level 3"],
    most_ticks: int,
) -> None:
    rate, low, high = rates.T
    places = _lay_out(axes, title, labels, positions, most_ticks)
    order = places.argsort()
    errors = np.stack([rate - low, high - rate]).clip(min=0)
    axes.errorbar(places[order], rate[order], errors[:, order], fmt="o" if positions is None else "o-", capsize=3)
    axes.plot(places, np.zeros_like(rate), linestyle="")  # a failed cell keeps its place on the axis


def _finish_rates(panels: Sequence[Axes], title: str, required: float | None, with_labels: bool = True) -> None:
    """Gives panels of success rates one scale, the required rate as a line, and one legend."""
    handles = panels[0].get_legend_handles_labels()[0] if with_labels else []
    for axes in panels:
        spec = axes.get_subplotspec()
        axes.set(ylim=(-0.03, 1.03), ylabel=title if spec and spec.is_first_col() else "")
        axes.grid(alpha=0.3)
        if required is not None:
            axes.axhline(required, color=_REQUIRED, linestyle="--", linewidth=1)
    if required is not None:
        handles.append(Line2D([], [], color=_REQUIRED, linestyle="--", linewidth=1, label=f"required: {required:g}"))
        panels[0].figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def _draw_heat(axes: Axes, table: RateTable, values: Float[np.ndarray, "row column"], title: str) -> Axes:
    down, across = (np.arange(count + 1) - 0.5 for count in values.shape)
    axes.pcolormesh(across, down, values, vmin=0, vmax=1, rasterized=values.size > _MOST_VECTOR_MARKS)
    axes.invert_yaxis()
    _set_named_ticks(axes, table.columns, _MOST_TICKS)
    axes.set_yticks(*_ticks(table.rows, _MOST_TICKS))
    axes.set(xlabel=table.column_title, ylabel=table.row_title)
    axes.set_title(title, fontsize=10)
    return axes


def _add_scale(figure: Figure, panels: Sequence[Axes], required: float | None) -> None:
    scale = figure.colorbar(panels[0].collections[0], ax=panels)
    if required is not None:
        scale.ax.axhline(required, color=_REQUIRED, linewidth=2)
        scale.set_label(f"success rate; the red line is the required {required:g}")


def _annotate(axes: Axes, table: RateTable) -> None:
    for row, column in np.ndindex(table.rates.shape[:2]):
        rate, low, high = table.rates[row, column]
        verdict = table.verdict(row, column)
        text = "failed" if np.isnan(rate) else f"{rate:.2f}\n{low:.2f}–{high:.2f}\n{verdict}".rstrip()
        style: dict[str, Any] = {
            "color": "white" if rate < 0.55 else "black",
            "weight": "bold" if verdict == MEETS else "normal",
        }
        axes.text(column, row, text, ha="center", va="center", fontsize=8, **style)


def _set_named_ticks(axes: Axes, labels: list[str], most: int) -> None:
    ticks, texts = _ticks(labels, most)
    if sum(map(len, texts)) > _ROOM_FOR_TICKS:
        axes.set_xticks(ticks, texts, rotation=30, ha="right")
    else:
        axes.set_xticks(ticks, texts)


def _ticks(labels: list[str], most: int) -> tuple[list[int], list[str]]:
    places = spaced_indices(len(labels), most)
    return places, [shortened(labels[place], 32) for place in places]


def _text_of(factors: Sequence[Factor]) -> str:
    return "".join(text for factor in factors for text in (factor.key, *factor.levels))
