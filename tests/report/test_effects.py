"""Main effects, the least demanding cells and their charts, on made-up cells whose true rates are known."""

import io

import numpy as np
import pytest
from PIL import Image
from running import keep_figures

from torch_prstl.report.intervals import rate
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.sweep import charts
from torch_prstl.report.sweep.effects import factors_of, main_effects
from torch_prstl.report.sweep.frontier import demanding_directions, least_demanding
from torch_prstl.report.sweep.rate_table import RateTable
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.config.sample import Sample

GRID = Design({"idle": [1, 2], "range": [10, 20, 30], "wind": [0, 1, 2]})


def true_rate(values):
    return 0.3 + 0.02 * values["range"] - 0.1 * values["wind"]


def outcomes_of(design, luck, required=0.65):
    """Episode k of a cell succeeds if `luck[cell, k]` is below the cell's true rate."""
    outcomes = {}
    for cell in range(design.size):
        truth = true_rate(design.values(cell))
        won, verdict = luck[cell] < truth, "meets" if truth > required else "misses"
        outcomes[cell] = Outcome(0, len(won), rate(int(won.sum()), len(won)), 0.0, 0.0, {}, verdict, np.packbits(won))
    return outcomes


def exact(design):
    return outcomes_of(design, np.tile((np.arange(200) + 0.5) / 200, (design.size, 1)))


def test_keys_are_ranked_by_their_share_of_the_variance():
    effects = main_effects(factors_of(GRID, range(18)), exact(GRID))
    assert [effect.factor.key for effect in effects] == ["range", "wind", "idle"]
    assert [effect.variance_share for effect in effects] == pytest.approx([0.8, 0.2, 0])
    levels = effects[0].levels.values()
    np.testing.assert_allclose(
        [(one.rate.value, one.effect.value) for one in levels], [(0.4, -0.2), (0.6, 0), (0.8, 0.2)], atol=1e-9
    )


@pytest.mark.usefixtures("unchecked_shapes")
@pytest.mark.parametrize("shared", [0.0, 0.9])
def test_the_intervals_cover_95_percent_whether_or_not_cells_agree_in_a_world(shared):
    random, covered = np.random.default_rng(0), []
    factor = factors_of(GRID, range(18))[1:2]
    for _ in range(300):
        luck = np.where(random.random((18, 40)) < shared, random.random(40), random.random((18, 40)))
        level = main_effects(factor, outcomes_of(GRID, luck))[0].levels[2]
        covered.append([level.rate.low < 0.8 < level.rate.high, level.effect.low < 0.2 < level.effect.high])
    assert np.mean(covered, 0) == pytest.approx([0.95, 0.95], abs=0.035)


def test_a_sampled_key_is_binned():
    design = Design(sample=Sample(64, 0, {"wind": [0, 2], "range": [10, 29], "idle": [0, 1]}, whole=["range"]))
    outcomes = exact(design)
    first, second, third = main_effects(factors_of(design, outcomes), outcomes)
    assert (first.factor.levels[0], second.factor.levels[0], third.factor.key) == ("10 to 14", "0 to 0.5", "idle")
    assert [level.cells for level in first.levels.values()] == [16] * 4
    assert [level.rate.value for level in first.levels.values()] == pytest.approx([0.44, 0.54, 0.64, 0.74], abs=0.01)
    values = {cell: design.values(cell) for cell in outcomes if outcomes[cell].verdict == "meets"}
    demands = {cell: np.array([one["range"], -one["wind"], one["idle"]]) for cell, one in values.items()}
    front = [a for a in demands if not any(b != a and (demands[b] <= demands[a]).all() for b in demands)]
    assert least_demanding(design, outcomes, demanding_directions(design, outcomes)) == front


def test_the_least_demanding_cells_are_found_whichever_way_a_key_helps():
    outcomes = exact(GRID)
    directions = demanding_directions(GRID, outcomes)
    assert directions == {"idle": 1, "range": 1, "wind": -1}
    found = [tuple(GRID.values(cell).values()) for cell in least_demanding(GRID, outcomes, directions)]
    assert found == [(1, 20, 0), (1, 30, 2)]


def test_the_charts_have_each_figure_in_its_place_and_the_required_rate_as_a_line(monkeypatch):
    design = Design({"idle": ["a", "b"], "range": [20, 10], "wind": [0, 2]})
    figures, outcomes = keep_figures(monkeypatch, charts), exact(design)
    monkeypatch.setattr(charts, "pdf", lambda _: b"")
    effects = main_effects(factors_of(design, outcomes)[1:], outcomes)
    factors = sorted((effect.factor for effect in effects), key=lambda factor: factor.key)
    charts.draw_effects(sorted(effects, key=lambda effect: effect.factor.key)[:1], 0.65)
    charts.draw_pairs(factors, outcomes, 0.65)
    charts.draw_dots(design, factors[1:], outcomes, 0.65)
    main, pair, dots = (figure.axes[0] for figure in figures)
    np.testing.assert_allclose(main.containers[0][0].get_xydata().astype(float), [(10, 0.4), (20, 0.6)])
    np.testing.assert_allclose([line.get_ydata() for line in pair.lines[:2]], [(0.5, 0.7), (0.3, 0.5)])
    assert [text.get_text() for text in pair.get_legend().get_texts()] == ["0", "2"]
    assert dots.collections[0].get_label() == "meets"
    np.testing.assert_allclose(dots.collections[0].get_offsets(), [(0, 0.7)] * 2)
    assert [list(axes.lines[-1].get_ydata()) for axes in (main, pair, dots)] == [[0.65, 0.65]] * 3


def test_three_keys_get_a_heat_map_for_each_value_of_the_first_and_a_vector_copy(monkeypatch):
    figures, rates = keep_figures(monkeypatch, charts), np.repeat(np.arange(8.0)[:, None] / 10, 3, axis=1)
    axes = {"a": ["x", "z"], "b": ["1", "2"], "c": ["3", "4"]}
    chart = charts.draw_panels(RateTable.panels(axes, rates, ["misses"] * 7 + ["meets"]), 0.65)
    second = figures[0].axes[1]
    assert (second.get_title(), second.get_ylabel(), second.get_xlabel()) == ("a = z", "b", "c")
    assert second.collections[0].get_array().tolist() == [[0.4, 0.5], [0.6, 0.7]]
    assert [text.get_text().split()[-1] for text in second.texts] == ["misses"] * 3 + ["meets"]
    assert Image.open(io.BytesIO(chart.png)).format == "PNG"
    assert b"/CIDFontType2" in chart.pdf  # its text is text, in an embedded TrueType font
