import itertools
import json
import random
import shutil

import pytest
from running import column, resume, run, summary, tables, watch_batches

from torch_prstl.sweeps.batches import Batch, Schedule, Span
from torch_prstl.sweeps.storage.store import ResultStore

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

GRID = {"mission.camera.alpha": [0.3, 0.9]}


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken") / "out"
    assert run(folder, grid=GRID) == 0
    return folder


def edited(change):
    return lambda text: json.dumps(change(json.loads(text)))


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:20],
        edited(lambda record: record | {"columns": record["columns"] | {"steps": [1]}}),
        edited(lambda record: record | {"logbooks": record["logbooks"][:-200]}),
        edited(lambda record: record | {"digest": "0" * 12}),
    ],
    ids=["cut short", "a short column", "broken logbooks", "another cell"],
)
def test_a_damaged_result_is_flown_again(unbroken, tmp_path, monkeypatch, capsys, damage):
    file = shutil.copytree(unbroken, tmp_path / "out") / "results/1_0-6.json"
    file.write_text(damage(file.read_text()))
    sizes = watch_batches(monkeypatch)
    assert resume(tmp_path / "out") == 0
    assert "1_0-6.json is damaged" in capsys.readouterr().err
    assert sizes == [6]
    assert tables(tmp_path / "out") == tables(unbroken)


def test_overlapping_results_are_counted_once(unbroken, tmp_path, monkeypatch):
    assert run(tmp_path / "cut", "shards=3", grid=GRID) == 0
    folder = shutil.copytree(unbroken, tmp_path / "out")
    shutil.copytree(tmp_path / "cut/results", folder / "results", dirs_exist_ok=True)
    (folder / "results/0_0-4.json").unlink()
    assert len(list(folder.glob("results/*.json"))) == 5
    sizes = watch_batches(monkeypatch)
    assert resume(folder) == 0
    assert not sizes
    assert tables(folder) == tables(unbroken)
    assert (summary(folder)["episodes"], summary(folder)["plans"]) == (
        12,
        sum(column(folder / "episodes.csv", "plans")),
    )


def test_as_few_episodes_are_missing_as_any_choice_of_spans_leaves(tmp_path):
    rng, whole = random.Random(0), Span(0, 0, 10)
    schedule = Schedule([Batch(0, (whole,), (), 1, {})], {}, [], {0: ""})
    for _ in range(100):
        store, spans = (
            ResultStore(tmp_path, schedule.cells, schedule.digests, {}),
            [range(*sorted(rng.sample(range(12), 2))) for _ in range(6)],
        )
        for span in spans:
            store.note(Span(0, span.start, span.stop))
        choices = (choice for size in range(7) for choice in itertools.combinations(spans, size))
        held = [list(itertools.chain(*choice)) for choice in choices]
        gaps = [set(range(10)) - set(each) for each in held if len(set(each)) == len(each) and 10 not in each]
        missing = {number for gap in store.missing(whole) for number in range(gap.start, gap.stop)}
        assert missing in gaps
        assert len(missing) == min(map(len, gaps))
        assert sum(gap.size for gap in store.missing(Span(0, 3, 7))) == len(missing & {3, 4, 5, 6})
