import itertools

import pytest
from running import MISSION, run, study_of, watch_batches, write_yaml

from torch_prstl.sweeps import batches
from torch_prstl.sweeps.batches import Batch, Span, make_schedule
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.config.sweep_file import SweepFile
from torch_prstl.sweeps.shares import as_batches, divide

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")


def schedule(tmp_path, grid, **typed):
    file = write_yaml(tmp_path / "mission.yaml", MISSION)
    return make_schedule(study_of({"mission": str(file), **typed}, SweepFile(file, Design(grid), {})), allow_code=False)


def episodes(groups):
    return [(span.cell, number) for group in groups for span in group.spans for number in range(*span[1:])]


def test_cells_that_differ_in_numbers_share_a_batch(tmp_path, monkeypatch):
    sizes = watch_batches(monkeypatch)
    grid = {"particles": [16, 32], "seed": [0, 1], "episodes": [1, 3], "mission.targets.tom.prior.mean[0]": [30, 35]}
    assert run(tmp_path / "out", grid=grid) == 0
    assert sizes == [16, 16]
    assert (tmp_path / "out/sweep.csv").read_text().splitlines()[0].split(",").count("episodes") == 1


@pytest.mark.parametrize(("most", "sizes"), [(1, [1] * 11), (5, [4, 4, 3]), (10, [6, 5]), (11, [11])])
def test_a_batch_is_cut_evenly_and_loses_nothing(most, sizes):
    whole = Batch(0, (Span(0, 2, 5), Span(3, 0, 7), Span(4, 0, 1)), (), 1, {})
    assert [part.size for part in whole.cut(most)] == sizes
    assert episodes(whole.cut(most)) == episodes([whole])


@pytest.mark.parametrize("count", [1, 3, 7, 30])
def test_shards_share_out_every_episode_evenly(tmp_path, count):
    whole = schedule(tmp_path, {"episodes": [1, 9], "particles": [8, 16]})
    missing = [span for group in whole.groups for span in group.spans]
    shares = [episodes(as_batches(whole, share)) for share in divide(whole, missing, count, whole_cells=False)]
    assert list(itertools.chain(*shares)) == episodes(whole.groups)
    assert {len(share) for share in shares} <= {20 // count, -(-20 // count)}


def test_compiling_is_settled_for_a_whole_group(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "repays_compiling", lambda mission, planner, particles, episodes, kind: episodes > 10)
    for seeds, expected in ([0, 1], [False, True, False]), ([0, 1, 2], [True, True, False]):
        groups = schedule(tmp_path, {"compile": ["auto", True, False], "seed": seeds}).groups
        assert ["cpu" in group.compiled_on for group in groups] == expected


def test_every_setting_but_the_number_of_episodes_is_in_a_cells_digest(tmp_path):
    grid = {"seed": [0, 1], "particles": [8, 16], "planner": ["paper", "tour"], "planner.beams": [1, 2]}
    grid |= {"planner.lookahead": [None, 2], "ignore": [[], "wind"], "compile": [False, "auto"], "episodes": [1, 2]}
    digests = list(schedule(tmp_path, grid).digests.values())
    assert digests[::2] == digests[1::2]
    assert len(set(digests)) == 128


@pytest.mark.parametrize(("keys", "built"), [(1, 201), (990, 51), (20_000, 5)])
def test_a_fault_that_all_cells_share_is_found_in_a_few_of_them(tmp_path, monkeypatch, keys, built):
    def refuse(study, index, allow_code):
        tried.append(index)
        raise ValueError("no such key")

    tried = []
    monkeypatch.setattr(Study, "cell", refuse)
    with pytest.raises(ValueError, match="no such key"):
        schedule(tmp_path, {"seed": list(range(300)), **{f"mission.k{index}": [1] for index in range(keys)}})
    assert len(tried) == built
