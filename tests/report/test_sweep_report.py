"""Every figure that a sweep shows, against a value worked out here from its cells flown alone."""

import contextlib
import io
import itertools
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from flying import fly
from markdown_it import MarkdownIt
from PIL import Image
from running import (
    MISSION,
    column,
    config,
    curve,
    events,
    facts,
    hparams,
    keep_figures,
    rows,
    run,
    summary,
    wilson,
    write_yaml,
)

import torch_prstl as prstl
from torch_prstl.report.intervals import difference
from torch_prstl.report.sweep import charts
from torch_prstl.report.sweep.rate_table import RateTable

ALPHAS, RANGES, EPISODES = [0.1, 0.9, 0.5], [20, 12], 40
GRID = {"mission.camera.alpha": ALPHAS, "mission.camera.range": RANGES}


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    folder, printed = tmp_path_factory.mktemp("sweep") / "out", io.StringIO()
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(printed):
        figures = keep_figures(patch, charts)
        assert run(folder, f"episodes={EPISODES}", "mission.camera.false_alarm=0.03", grid=GRID) == 0
    cameras = (
        MISSION["camera"] | {"alpha": alpha, "range": reach, "false_alarm": 0.03}
        for alpha, reach in itertools.product(ALPHAS, RANGES)
    )
    cells = [fly(prstl.load_mission(MISSION | {"camera": one}), "paper", EPISODES, particles=32) for one in cameras]
    wins = [int(cell.success.sum()) for cell in cells]
    rates = [(count / EPISODES, *wilson(count, EPISODES)) for count in wins]
    assert wins.index(max(wins)) == 2
    return SimpleNamespace(
        folder=folder, printed=printed.getvalue(), chart=figures[0], cells=cells, wins=wins, rates=rates
    )


def rendered(markdown):
    """The text in each cell of a table, which must hold no other markup than code spans."""
    table = []
    for token in MarkdownIt().enable(["table", "strikethrough"]).parse(markdown):
        if token.type == "tr_open":
            table.append([])
        if token.type == "inline":
            assert {child.type for child in token.children} <= {"text", "code_inline"}
            table[-1].append("".join(child.content for child in token.children))
    return table


def laid_out(estimates):
    texts = iter("{:.3f} ({:.3f} to {:.3f})".format(*estimate) for estimate in estimates)
    return [[" / ".join(GRID), "20", "12"], *([str(alpha), next(texts), next(texts)] for alpha in ALPHAS)]


def test_each_row_and_each_episode_is_its_cell_flown_alone(swept):
    table, episodes = rows(swept.folder / "sweep.csv"), rows(swept.folder / "episodes.csv")
    labels = list(itertools.product(ALPHAS, RANGES))
    for index, (row, cell) in enumerate(zip(table, swept.cells, strict=True)):
        expected = (
            index,
            *labels[index],
            EPISODES,
            *swept.rates[index],
            *(np.mean(c.numpy()) for c in (cell.true_success, cell.steps)),
        )
        assert [float(value) for value in list(row.values())[:9]] == pytest.approx(expected)
        own = [episode for episode in episodes if episode["cell"] == str(index)]
        assert [int(episode["episode"]) for episode in own] == list(range(EPISODES))
        for name in ("success", "true_success", "steps", "plans", "candidates", "recoveries"):
            assert [int(episode[name]) for episode in own] == getattr(cell, name).tolist()
        assert [episode["failed_part"] for episode in own] == ["" if won else "F[0,4] tom" for won in cell.success]
    assert list(table[0])[3:10] == [
        *("episodes", "success_rate", "success_low", "success_high", "true_success_rate", "mean_steps", "error")
    ]
    assert any(row["true_success_rate"] != row["success_rate"] for row in table)


def test_each_cell_is_compared_with_the_best_on_the_same_worlds(swept):
    names, best = ("difference_from_best", "difference_low", "difference_high"), swept.cells[2].success.numpy()
    found = list(zip(*(column(swept.folder / "sweep.csv", name, float) for name in names), strict=True))
    assert [gap for gap, _, _ in found] == pytest.approx([(count - max(swept.wins)) / EPISODES for count in swept.wins])
    expected = [difference(cell.success.numpy(), best, paired=True) for cell in swept.cells]
    expected[2] = (0, 0, 0)
    assert found == expected
    unpaired = difference(swept.cells[4].success.numpy(), best, paired=False)
    assert unpaired.low < found[4][1] < found[4][2] < unpaired.high
    assert rendered(swept.printed.split("\n\n")[3]) == laid_out(expected)
    assert facts(swept.printed)["clearly worse"] == [f"{sum(high < 0 for _, _, high in expected)} of the 5 others"]


def test_cells_of_different_seeds_are_not_paired(tmp_path):
    assert run(tmp_path / "out", "episodes=20", grid={"seed": [0, 1]}) == 0
    successes = np.array(column(tmp_path / "out/episodes.csv", "success"), bool).reshape(2, 20)
    best = summary(tmp_path / "out")["best_cell"]
    low = column(tmp_path / "out/sweep.csv", "difference_low", float)[1 - best]
    assert low == difference(successes[1 - best], successes[best], paired=False).low
    assert low != difference(successes[1 - best], successes[best], paired=True).low
    assert summary(tmp_path / "out")["success_interval"] == pytest.approx(wilson(successes.sum(), 40))


def test_the_summary_and_the_closing_table(swept):
    found, wins = summary(swept.folder), sum(swept.wins)
    steps = sum(int(cell.steps.sum()) for cell in swept.cells)
    assert (found["cells"], found["failed_cells"], found["best_cell"], found["episodes"]) == (6, [], 2, 240)
    assert (found["success_rate"], found["mean_steps"], found["plans"]) == (wins / 240, steps / 240, steps)
    assert found["first_score"] == pytest.approx(np.mean([cell.satisfaction[:, 0].mean() for cell in swept.cells]))
    gaps = np.zeros(10)
    for cell in swept.cells:
        for scores, end, success in zip(cell.satisfaction.numpy(), cell.steps, cell.success.numpy(), strict=True):
            np.add.at(gaps, np.minimum(10 * scores[:end], 9).astype(int), scores[:end] - success)
    assert found["calibration_error"] == pytest.approx(abs(gaps).sum() / steps, abs=1e-3)
    # The six cells meet only 40 worlds between them.
    assert found["success_interval"] == pytest.approx([wilson(wins // 6, 40)[0], wilson(-(-wins // 6), 40)[1]])
    table = facts(swept.printed)
    assert table["cells"] == ["6 of 6, with 240 episodes in all"]
    assert table["best cell"] == ["2_alpha=0.9,range=20: {:.3f} ({:.3f} to {:.3f})".format(*swept.rates[2])]
    assert table["failed by"] == [f"{240 - wins} × F[0,4] tom"]
    assert table["plans"] == [f"{steps:,}, or {steps / found['seconds']:,.0f} a second on cpu"]
    assert (config(swept.folder)["grid"], config(swept.folder)["mission"]["camera"]["alpha"]) == (GRID, 0.1)


def test_the_markdown_table(swept):
    table = (swept.folder / "sweep.md").read_text()
    assert rendered(table) == laid_out(swept.rates)
    assert table in swept.printed


def test_the_heat_map_has_each_rate_in_its_colour_at_its_place(swept):
    axes, picture = swept.chart.axes[0], Image.open(swept.folder / "sweep.png").convert("RGB")
    assert [label.get_text() for label in axes.get_yticklabels()] == ["0.1", "0.9", "0.5"]
    assert [label.get_text() for label in axes.get_xticklabels()] == ["20", "12"]
    assert (axes.get_ylabel(), axes.get_xlabel()) == tuple(GRID)
    notes = {note.get_position(): note for note in axes.texts}
    for index, (rate, low, high) in enumerate(swept.rates):
        row, place = divmod(index, 2)
        x, y = axes.transData.transform((place + 0.35, row + 0.35))
        colour = np.array(matplotlib.colormaps["viridis"](rate)[:3]) * 255
        assert picture.getpixel((int(x), picture.height - int(y))) == pytest.approx(colour, abs=3)
        assert notes[place, row].get_text() == f"{rate:.2f}\n{low:.2f}–{high:.2f}"
        assert notes[place, row].get_color() == ("white" if rate < 0.55 else "black")
    shown = events(swept.folder / "tensorboard/overview").Images("sweep/success_rate")[0]
    assert shown.encoded_image_string == (swept.folder / "sweep.png").read_bytes()


def test_tensorboard_has_each_cell_with_its_settings(swept):
    folder, cell = swept.folder / "tensorboard/5_alpha=0.5,range=12", swept.cells[5]
    board = events(folder)
    assert [hparams(folder)[key].number_value for key in GRID] == [0.5, 12]
    tags = ("success_rate", "success_low", "success_high", "time_to_finish")
    assert [curve(board, f"summary/{tag}")[0] for tag in tags] == pytest.approx(
        [*swept.rates[5], cell.steps.numpy().mean()]
    )
    assert curve(board, "satisfaction/mean") == pytest.approx(cell.satisfaction.mean(0).tolist(), abs=1e-5)


def test_a_null_among_numbers_is_blank_in_tensorboard_and_turns_an_optional_key_off(tmp_path):
    assert run(tmp_path / "out", "episodes=1", grid={"mission.camera.locates": [2, None]}) == 0
    given, null = (hparams(tmp_path / "out/tensorboard" / name) for name in ("0_locates=2", "1_locates=null"))
    assert given["mission.camera.locates"].number_value == 2 and "mission.camera.locates" not in null
    assert column(tmp_path / "out/sweep.csv", "error", str) == ["", ""]


@pytest.mark.slow
def test_the_jobs_of_a_multirun_agree_on_the_type_of_each_column(tmp_path):
    assert run(tmp_path / "out", "-m", "episodes=1", "planner.lookahead=null,2", "mission.camera.falloff=.inf,9") == 0
    jobs = [hparams(tmp_path / f"out/{job}/tensorboard") for job in range(4)]
    assert [job["planner.lookahead"].number_value for job in jobs if "planner.lookahead" in job] == [2, 2]
    assert [job["mission.camera.falloff"].WhichOneof("kind") for job in jobs] == ["string_value"] * 4


def test_names_beyond_ascii_and_like_formulas_stay_text_in_a_spreadsheet(tmp_path):
    write_yaml(tmp_path / "=1+é.yaml", MISSION | {"formula": "G[0,2] !pond"})
    grid = {"mission": ["mission.yaml", "=1+é.yaml"], "planner": ["paper", "random"], "ignore": [["wind"]]}
    assert run(tmp_path / "out", grid=grid) == 0
    assert rendered((tmp_path / "out/sweep.md").read_text("utf-8"))[2][:2] == ["=1+é.yaml", "1.000 (0.610 to 1.000)"]
    assert rows(tmp_path / "out/sweep.csv")[2]["mission"] == "'=1+é.yaml"
    assert (tmp_path / "out/sweep.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@pytest.mark.parametrize(
    "label",
    [
        "F[0,4](tom)",
        "a | b || c",
        "F[0,4] tom\n  & !pond\n",
        "*a* _b_ ~~c~~",
        "_a_",
        "<b> &amp; ![x](y)",
        "`a` ``",
        "a\\b\\",
    ],
)
def test_any_label_shows_in_markdown_as_it_was_written(label):
    table = RateTable.of({"key": [label, "plain_one"], "other": [label, "2"]}, np.full((4, 3), 0.5))
    one_line, rate = " ".join(label.split()), "0.500 (0.500 to 0.500)"
    assert rendered(table.markdown()) == [
        ["key / other", one_line, "2"],
        [one_line, rate, rate],
        ["plain_one", rate, rate],
    ]


def test_a_table_of_three_keys_gives_every_cell_its_place():
    rates = np.repeat(np.arange(8.0)[:, None] / 10, 3, axis=1)
    rates[7] = np.nan
    table = RateTable.of({"a": ["x", "z"], "fixed": ["0"], "b": ["1", "2"], "c": ["3", "4"]}, rates)
    assert rendered(table.markdown())[0] == ["a / b, c", "1, 3", "1, 4", "2, 3", "2, 4"]
    assert [text[:6] for text in rendered(table.markdown())[2]] == ["z", "0.400 ", "0.500 ", "0.600 ", "failed"]
    assert rendered(RateTable.of({"a": ["1"], "b": ["2"]}, rates[:1]).markdown())[0] == ["a", "success"]
