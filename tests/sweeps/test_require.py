"""The sequential test behind `require`, and sweeps that stop by it."""

import contextlib
import io
import shutil

import numpy as np
import pytest
from running import MISSION, column, facts, hparams, resume, run, summary, tables, watch_batches

import torch_prstl as prstl
from torch_prstl.sweeps import worker
from torch_prstl.sweeps.sequential import decide, looks

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

ALPHAS = [0.02, 0.1, 0.45, 0.95, 1.0]
SWEEP = {"grid": {"mission.camera.alpha": ALPHAS}, "require": 0.35}
CHEAP = ("episodes=40", "planner=greedy")


@pytest.mark.parametrize(("required", "most"), [(0.9, 256), (0.5, 100), (0.99, 1024)])
def test_a_cell_at_the_required_rate_gets_either_verdict_under_5_percent_of_the_time(required, most):
    """That is the worst case on both sides. The lower limit shows that the test spends the error that it may."""
    flights = np.random.default_rng(0).random((4000, most)) < required
    verdicts = [decide(successes, required, most).verdict for successes in flights]
    assert 0.02 < verdicts.count("meets") / 4000 < 0.05
    assert 0.02 < verdicts.count("misses") / 4000 < 0.05


def test_the_first_bounds_are_the_binomial_tails():
    # At 0.9, 5 or more of 16 fail with a chance of 0.017, and 6 or more with 0.003; 0.01 may be spent.
    assert [decide(np.arange(16) >= failures, 0.9, 256) for failures in (5, 6)] == [(None, 32), ("misses", 16)]
    # All of 32 succeed with a chance of 0.034, where 0.017 may be spent.
    assert [decide(np.ones(count, bool), 0.9, 256) for count in (32, 256)] == [(None, 48), ("meets", 48)]
    assert decide(np.ones(32, bool), 0.9, 32) == ("undecided", 32)
    assert [list(looks(most)) for most in (5, 64, 100)] == [[5], [16, 32, 48, 64], [16, 32, 48, 64, 96, 100]]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder, printed = tmp_path_factory.mktemp("require") / "out", io.StringIO()
    with contextlib.redirect_stdout(printed):
        assert run(folder, *CHEAP, sweep=SWEEP) == 0
    (folder.parent / "printed").write_text(printed.getvalue())
    return folder


def test_each_cell_is_flown_only_until_its_verdict(unbroken):
    table = prstl.load_sweep(unbroken)
    for row, alpha in zip(table, ALPHAS, strict=True):
        alone = prstl.simulate(MISSION | {"camera": MISSION["camera"] | {"alpha": alpha}}, "greedy", 40, 32)
        verdict, episodes = decide(alone.success.numpy(), 0.35, 40)
        assert (row["verdict"], row["episodes"]) == (verdict, episodes)
        assert prstl.load_run(unbroken, row["cell"]).success.tolist() == alone.success[:episodes].tolist()
    verdicts = column(unbroken / "sweep.csv", "verdict", str)
    assert verdicts == [row["verdict"] for row in table]
    assert set(verdicts) == {"meets", "misses", "undecided"}
    assert len({row["episodes"] for row in table}) == 3

    found, printed = summary(unbroken), facts((unbroken.parent / "printed").read_text())
    first, undecided = verdicts.index("meets"), verdicts.index("undecided")
    assert verdicts.count("meets") > 1
    assert (found["least_demanding_cells"], found["undecided_cells"][0]) == ([first], undecided)
    assert [line.split(":")[0] for line in printed["least demanding"]] == [f"{first}_alpha={ALPHAS[first]}"]
    assert printed["undecided"][0].startswith(f"{undecided}_alpha=")
    assert "best cell" not in printed
    assert hparams(unbroken / "tensorboard/0_alpha=0.02")["verdict"].string_value == "misses"


def test_the_outcome_is_the_same_in_small_batches_in_shards_and_after_interruptions(unbroken, tmp_path, monkeypatch):
    def interrupt_the_third(_):
        if len(sizes) == 2:
            sizes.append(0)
            raise KeyboardInterrupt

    monkeypatch.setattr(worker, "fitting_episodes", lambda *_: 27)
    sizes, folder = watch_batches(monkeypatch, interrupt_the_third), tmp_path / "out"
    assert run(folder, *CHEAP, sweep=SWEEP) == 130
    assert "not flown yet" in prstl.load_sweep(folder)[-1]["error"]
    assert [resume(folder, "shards=2", f"shard={shard}") for shard in (1, 0)] == [0, 0]
    assert tables(folder) == tables(unbroken)
    assert sum(sizes) == summary(unbroken)["episodes"]


def test_more_episodes_go_only_to_the_undecided_and_the_rate_can_be_dropped(unbroken, tmp_path, monkeypatch):
    folder, sizes = shutil.copytree(unbroken, tmp_path / "out"), watch_batches(monkeypatch)
    before = prstl.load_sweep(folder)
    assert resume(folder, "episodes=48") == 0
    assert sizes == [8 * sum(row["episodes"] == 40 for row in before)]
    decided = [row["verdict"] for row in prstl.load_sweep(folder)]
    assert resume(folder, "require=null") == 0
    assert [(row["episodes"], "verdict" in row) for row in prstl.load_sweep(folder)] == [(48, False)] * 5
    flown = len(sizes)
    assert resume(folder, "require=0.35") == 0
    assert ([row["verdict"] for row in prstl.load_sweep(folder)], len(sizes)) == (decided, flown)


def test_too_few_episodes_are_warned_of_and_a_plain_run_is_refused(tmp_path, capsys):
    assert run(tmp_path / "out", "require=0.9", "episodes=1", grid={"seed": [0]}) == 0
    assert "even if none fails; give episodes=48 or more" in capsys.readouterr().err
    assert run(tmp_path / "plain", "require=0.9") == 1
    assert "require: is for the cells of a sweep" in capsys.readouterr().err
