import io
import warnings

import numpy as np
import pytest
from flying import mission, target
from matplotlib.colors import to_rgb
from matplotlib.patches import Wedge
from PIL import Image
from running import MISSION, Blind, Slider, keep_figures

from torch_prstl.mission.loading import load_mission
from torch_prstl.report.pictures import episode
from torch_prstl.report.pictures.backdrop import SIZE, draw_backdrop, target_colours
from torch_prstl.report.pictures.canvas import figure_for, shortened
from torch_prstl.report.pictures.density import belief_image, contour_levels, map_image
from torch_prstl.report.pictures.episode import Moment, draw_episode, spaced_indices
from torch_prstl.report.sweep import charts
from torch_prstl.report.sweep.charts import draw_sweep
from torch_prstl.report.sweep.rate_table import RateTable


def inked(mission, *points):
    """Whether the backdrop is other than white at each point."""
    with figure_for("", *SIZE) as figure:
        axes = draw_backdrop(figure, mission, np.zeros((0, 2)), [])
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())
        columns, heights = axes.transData.transform(points).astype(int).T
        assert axes.transData.transform((0, 1))[1] > axes.transData.transform((0, 0))[1]
        return (pixels[len(pixels) - heights, columns, :3] < 250).any(axis=1).tolist()


def with_map(tmp_path, grid, first_row):
    np.save(tmp_path / "map.npy", np.array(grid, dtype=float))
    prior = {"kind": "map", "path": str(tmp_path / "map.npy"), "first_row": first_row}
    return load_mission(MISSION | {"targets": {"tom": {"prior": prior}}})


@pytest.mark.parametrize(("grid", "first_row"), [([[1, 0], [0, 0]], "north"), ([[0, 0], [1, 0]], "south")])
def test_a_map_is_drawn_north_up(tmp_path, grid, first_row):
    mission = with_map(tmp_path, grid, first_row)
    assert inked(mission, (15, 45), (45, 45), (15, 15), (40, 25)) == [True, False, False, False]


@pytest.mark.parametrize("side", [7, 401])
def test_an_even_map_is_drawn_without_stripes(tmp_path, side):
    mission = with_map(tmp_path, np.ones((side, side)), "north")
    image = map_image(mission.targets["tom"].prior.cells, mission.area)
    np.testing.assert_allclose(image, 1 / image.size, rtol=1e-3)


@pytest.mark.parametrize("outside", [False, True])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_region_is_shaded_on_its_own_side(outside, direction):
    points = [[10, 10], [40, 10], [40, 20], [20, 20], [20, 40], [10, 40]][::direction]
    mission = load_mission(MISSION | {"regions": {"pond": {"kind": "polygon", "points": points, "outside": outside}}})
    assert inked(mission, (15, 15), (30, 30), (55, 55)) == [not outside, outside, outside]


def test_contours_enclose_their_share_of_a_belief_where_it_lies():
    points = np.random.default_rng(0).normal((15, 45), 3, (4000, 2))
    image = belief_image(points, np.ones(4000), load_mission(MISSION).area)
    peak = np.array(np.unravel_index(image.argmax(), image.shape)) / len(image) * 60
    assert peak == pytest.approx((45, 15), abs=1.5)
    enclosed = [image[image >= level].sum() / image.sum() for level in contour_levels(image)]
    assert enclosed == pytest.approx([0.9, 0.6, 0.3], abs=0.02)


def test_an_even_belief_has_no_contours_of_noise():
    points = np.random.default_rng(0).uniform(0, 60, (20_000, 2))
    image = belief_image(points, np.ones(len(points)), load_mission(MISSION).area)
    assert contour_levels(image).max() < image.min()


def test_an_episode_of_own_models_with_odd_names_and_a_collapsed_belief():
    targets = dict.fromkeys(["猫", "_кот"], MISSION["targets"]["tom"])
    mission = load_mission(
        MISSION | {"formula": "F[0,600] 猫", "targets": targets, "agent": Slider(), "camera": Blind()}
    )
    poses = np.linspace((5.0, 5.0), (90.0, 70.0), 601)
    beliefs = np.stack([np.full((8, 2), 30.0), np.full((8, 2), 900.0)]), np.ones((2, 8))
    moments = [
        Moment(
            rf"$\nothing{time}$",
            poses[: time + 1, None],
            np.ones((1, 2, time + 1), bool),
            poses[:2],
            *beliefs,
            [np.zeros((0, 1, 2))],
        )
        for time in spaced_indices(601, 3)
    ]
    with warnings.catch_warnings(action="error"):
        film = draw_episode(mission, moments)
    assert list(film.stills) == [0, 300, 600]
    assert Image.open(io.BytesIO(film.animation)).n_frames == 3


@pytest.mark.parametrize(
    "axes", [{"a": ["1", "100"]}, {"a": ["$\\x$", "猫"]}, dict.fromkeys("ab", tuple("abcdefghijklmnop"))]
)
def test_sweeps_of_any_shape_are_charted(axes):
    rates = np.tile([0.5, 0.4, 0.6], (np.prod([len(values) for values in axes.values()]), 1))
    rates[0] = np.nan
    with warnings.catch_warnings(action="error"):
        assert Image.open(io.BytesIO(draw_sweep(RateTable.of(axes, rates)).png)).format == "PNG"


def test_a_line_chart_has_each_rate_and_interval_over_its_value(monkeypatch):
    figures, rates = keep_figures(monkeypatch, charts), np.array([[0.5, 0.3, 0.6], [0.2, 0.1, 0.5], [0.9, 0.8, 1]])
    for labels in (["100", "1", "10"], ["3", "1", "2"], ["c", "a", "b"]):
        draw_sweep(RateTable.of({"key": labels}, rates))
    wide, narrow, words = (figure.axes[0] for figure in figures)
    line, _, (bars,) = wide.containers[0]
    assert line.get_xydata().tolist() == [[1, 0.2], [10, 0.9], [100, 0.5]]
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 1], rates[[1, 2, 0], 1:])
    assert [axes.get_xscale() for axes in (wide, narrow)] == ["log", "linear"]
    assert words.containers[0][0].get_xydata().tolist() == [[0, 0.5], [1, 0.2], [2, 0.9]]
    assert [label.get_text() for label in words.get_xticklabels()] == ["c", "a", "b"]
    assert [axes.containers[0][0].get_linestyle() for axes in (narrow, words)] == ["-", "None"]
    assert wide.get_ylim() == pytest.approx((0, 1), abs=0.05)


def test_a_large_heat_map_shows_the_intervals_widths_beside_it(monkeypatch):
    figures, rates = keep_figures(monkeypatch, charts), np.random.default_rng(0).random((16 * 16, 3))
    draw_sweep(RateTable.of(dict.fromkeys("ab", tuple("abcdefghijklmnop")), rates))
    shown = [axes.collections[0].get_array().ravel() for axes in figures[0].axes if axes.get_title()]
    np.testing.assert_allclose(shown, [rates[:, 0], rates[:, 2] - rates[:, 1]])


def test_the_start_is_drawn_with_its_view_and_forbidden_regions_in_grey(monkeypatch):
    figures = keep_figures(monkeypatch, episode)
    regions = MISSION["regions"] | {"base": {"kind": "circle", "center": [-20, 50], "radius": 4}}
    mission = load_mission(
        MISSION | {"regions": regions, "agent": MISSION["agent"] | {"start": {"x": 80, "y": 5, "heading_deg": 100}}}
    )
    episode.draw_mission(
        mission,
        np.random.default_rng(0).normal((15, 45), 3, (1, 2000, 2)),
        np.array([[[80, 5, np.radians(100)]]]),
        True,
    )
    (axes,) = figures[0].axes
    (cone,) = (patch for patch in axes.patches if isinstance(patch, Wedge))
    assert (*cone.center, cone.r, cone.theta1, cone.theta2) == pytest.approx((80, 5, 20, 70, 130))
    assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx((-3.2, 83.2, -3.2, 63.2))
    labels = {text.get_text(): (*text.xy, *to_rgb(text.get_color())) for text in axes.texts}
    assert labels["pond"] == pytest.approx((50, 15, 1 / 3, 1 / 3, 1 / 3))
    assert labels["base"][3] > 2 * max(labels["base"][2], labels["base"][4])
    outline = axes.collections[0].get_paths()[0].vertices
    assert outline.mean(0) == pytest.approx((15, 45), abs=1)
    assert {text.get_text().strip() for text in figures[0].legends[0].texts} == {"tom", "route"}


def test_an_episode_is_drawn_where_it_happened():
    mission = load_mission(MISSION | {"camera": Blind(), "regions": {}, "formula": "F[0,4] tom"})
    poses, plans = np.array([[5.0, 50, 0], [25, 50, 0]]), np.array([[[25.0, 50], [25, 20]], [[25, 50], [55, 50]]])
    beliefs = np.full((1, 8, 2), 900.0), np.ones((1, 8))
    moments = [
        Moment("", poses[:1, None], np.zeros((1, 1, 1), bool), np.array([[10.0, 10]]), *beliefs, [plans[:0]]),
        Moment("", poses[:, None], np.array([[[True, False]]]), np.array([[45.0, 15]]), *beliefs, [plans]),
    ]
    film = draw_episode(mission, moments)
    with figure_for("", *SIZE) as figure:
        axes = draw_backdrop(figure, mission, poses[:, :2], [])
        figure.canvas.draw()

    def darkest(picture, place, left=0):
        x, y = axes.transData.transform(place)
        patch = np.asarray(picture.convert("RGB"))[SIZE[1] - int(y) - 7 :, left + int(x) - 7 :][:14, :14].reshape(-1, 3)
        return patch[patch.sum(1, dtype=int).argmin()] / 255

    sheet, last = (Image.open(io.BytesIO(picture)) for picture in (film.sheet, film.stills[1]))
    assert sheet.size == (2 * SIZE[0], SIZE[1])
    blue, white = to_rgb("#1f63c6"), (1, 1, 1)
    expected = {
        (45, 15): blue,
        (10, 10): white,
        (15, 50): (0.1,) * 3,
        (25, 30): to_rgb("#00a040"),
        (45, 50): (0.7,) * 3,
    }
    for place, colour in expected.items():
        assert darkest(last, place) == pytest.approx(colour, abs=0.12), place
        assert darkest(sheet, place, left=SIZE[0]) == pytest.approx(colour, abs=0.12), place
    assert darkest(last, (4, 50)).max() < 0.9  # the ring round the sighting
    assert darkest(sheet, (10, 10)) == pytest.approx(blue, abs=0.05)


def test_long_text_loses_its_middle_and_long_lists_keep_their_ends():
    assert [shortened("abcdefgh", most) for most in (8, 6, 5)] == ["abcdefgh", "abc…gh", "ab…gh"]
    assert [spaced_indices(count, 3) for count in (1, 2, 9)] == [[0], [0, 1], [0, 4, 8]]


def test_a_target_named_after_a_colour_is_drawn_in_it():
    named = mission("F[0,9] tom", targets={name: target(50, 50) for name in ("Red", "tom", "blue")})
    assert target_colours(named) == ["#d62728", "#c02bc0", "#1f63c6"]
