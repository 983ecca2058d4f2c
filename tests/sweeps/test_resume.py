"""Sweeps that are cut short, short of memory, or spread over processes all give the table of a plain one."""

import errno
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from running import command, curve, events, resume, rows, run, summary, tables, watch_batches
from submitit.core.utils import UncompletedJobError

from torch_prstl.cli.command import main
from torch_prstl.runtime import compiler
from torch_prstl.sweeps import worker
from torch_prstl.sweeps.faults import is_device_lost

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

GRID = {"planner.beams": [1, 2, 3], "mission.camera.alpha": [0.3, 0.9]}
KILLED_IN_THE_SECOND_BATCH = """
import os, signal, sys
from torch_prstl.sweeps import worker
from torch_prstl.cli import command

def simulate(episodes, planner, real=worker.simulate, **options):
    if planner.beams == 2:
        options["on_step"] = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
    return real(episodes, planner, **options)

worker.simulate = simulate
command.main(sys.argv[1:])
"""


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken") / "out"
    assert run(folder, grid=GRID) == 0
    return folder


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_sweep_resumes(unbroken, tmp_path, monkeypatch):
    arguments = command(tmp_path / "out", grid=GRID)
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_SECOND_BATCH, *arguments], capture_output=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    sizes = watch_batches(monkeypatch)
    assert main(arguments) == 0
    assert sizes == [12, 12]
    assert tables(tmp_path / "out") == tables(unbroken)


@pytest.mark.parametrize(("error", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "Disk full"), 1)])
def test_ctrl_c_or_a_full_disk_in_the_middle_of_a_write(unbroken, tmp_path, monkeypatch, capsys, error, status):
    def fail_on_the_fourth_result(draft, path, replace=Path.replace):
        if path.name == "3_0-6.json":
            raise error
        return replace(draft, path)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", fail_on_the_fourth_result)
        assert run(tmp_path / "out", grid=GRID) == status
    assert f"hydra.run.dir={tmp_path / 'out'}" in capsys.readouterr().err
    assert len(list(tmp_path.glob("out/results/*"))) == 3
    sizes = watch_batches(monkeypatch)
    assert run(tmp_path / "out", grid=GRID) == 0
    assert sizes == [6, 12]
    assert tables(tmp_path / "out") == tables(unbroken)


def gpu_is_full():
    raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.parametrize("allocate", [gpu_is_full, lambda: torch.empty(2**60, dtype=torch.uint8)], ids=["gpu", "cpu"])
def test_a_batch_that_runs_out_of_memory_is_halved(unbroken, tmp_path, monkeypatch, allocate):
    sizes = watch_batches(monkeypatch, lambda episodes: len(episodes) > 4 and allocate())
    assert run(tmp_path / "out", grid=GRID) == 0
    assert sizes == [3] * 12
    assert tables(tmp_path / "out") == tables(unbroken)


def test_an_episode_that_never_fits_says_what_to_lower(tmp_path, monkeypatch, capsys):
    watch_batches(monkeypatch, lambda _: gpu_is_full())
    assert run(tmp_path / "out") == 1
    assert "lower particles" in capsys.readouterr().err


@pytest.mark.slow
def test_two_workers_share_the_work(unbroken, tmp_path, monkeypatch):
    monkeypatch.delattr(worker, "simulate")  # nothing may fly in this process
    assert run(tmp_path / "out", "device=[cpu,cpu]", grid=GRID) == 0
    assert tables(tmp_path / "out") == tables(unbroken)


def test_shards_in_any_order_merge_into_one_table(unbroken, tmp_path, monkeypatch):
    sizes = watch_batches(monkeypatch)
    for shard in (3, 0, 4, 2, 1):
        assert not (tmp_path / "out/sweep.csv").exists()
        assert run(tmp_path / "out", "shards=5", f"shard={shard}", grid=GRID) == 0
    assert sum(sizes) == 36
    assert tables(tmp_path / "out") == tables(unbroken)


@pytest.mark.slow
def test_shards_through_submitit(unbroken, tmp_path, capsys):
    assert run(tmp_path / "out", "shards=2", "hydra/launcher=submitit_local", grid=GRID) == 0
    assert len(list(tmp_path.glob("out/.submitit/*/*_result.pkl"))) == 2
    assert capsys.readouterr().out.count((unbroken / "sweep.md").read_text()) == 1
    assert tables(tmp_path / "out") == tables(unbroken)


def test_a_resume_shares_out_only_the_missing_episodes(unbroken, tmp_path, monkeypatch):
    folder = shutil.copytree(unbroken, tmp_path / "out")
    (folder / "results/5_0-6.json").unlink()
    sizes = watch_batches(monkeypatch)
    assert [resume(folder, "shards=3", f"shard={shard}") for shard in (2, 0, 1)] == [0, 0, 0]
    assert sizes == [2, 2, 2]
    # Launched together, the shards divide afresh. A damaged file, which no list of the missing shows, is flown too.
    (folder / "results/5_0-2.json").unlink()
    (folder / "results/0_0-6.json").write_text("{")
    assert resume(folder, "shards=3") == 0
    assert sizes[3:] == [6, 1, 1]
    assert tables(folder) == tables(unbroken)


def test_a_fatal_cuda_error_fails_no_cell_and_leaves_the_rest_to_a_resume(unbroken, tmp_path, monkeypatch, capsys):
    def fail_from_the_second_batch(_):
        tried.append(1)
        if tried[1:]:
            raise RuntimeError("wrapped") from RuntimeError("CUDA error: unspecified launch failure")

    tried = []
    with monkeypatch.context() as patch:
        watch_batches(patch, fail_from_the_second_batch)
        assert run(tmp_path / "out", grid=GRID) == 1
    message = capsys.readouterr().err
    assert "cpu had a fatal error while it flew cells 2, 3" in message
    assert "To resume" in message
    assert (len(tried), list(tmp_path.glob("out/results/*.failed"))) == (2, [])
    assert resume(tmp_path / "out") == 0
    assert tables(tmp_path / "out") == tables(unbroken)


def test_an_unknown_error_is_fatal_only_if_the_gpu_no_longer_answers(monkeypatch):
    def no_answer(device):
        raise RuntimeError("CUDA error: unknown error")

    error, gpu = RuntimeError("CUBLAS_STATUS_EXECUTION_FAILED"), torch.device("cuda:1")
    monkeypatch.setattr(torch.cuda, "synchronize", lambda device: None)
    assert not is_device_lost(error, gpu)
    monkeypatch.setattr(torch.cuda, "synchronize", no_answer)
    assert is_device_lost(error, gpu)
    assert not is_device_lost(error, torch.device("cpu"))


@pytest.mark.slow
def test_the_other_workers_take_over_from_a_lost_device(tmp_path, capsys):
    planner = ["allow_code=true", "planner=running.OnFailingDevice", f"planner.notes={tmp_path}"]
    grid = {"planner.stride": [1, 2, 3, 4]}
    assert run(tmp_path / "whole", *planner, grid=grid) == 0
    (tmp_path / "fail").touch()
    assert run(tmp_path / "out", *planner, "device=[cpu,cpu]", grid=grid) == 0
    assert "illegal memory access was encountered. The other workers take over" in capsys.readouterr().err
    assert tables(tmp_path / "out") == tables(tmp_path / "whole")


def failing(alpha, error=None, number=0):
    def before(episodes):
        if any((episode.mission.camera.alpha, episode.number) == (alpha, number) for episode in episodes):
            raise error or ZeroDivisionError("in a model")

    return before


def test_failing_cells_are_reported_and_the_rest_finish(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        watch_batches(patch, failing(0.5))
        assert run(tmp_path / "out", grid={"mission.camera.alpha": [0.3, 0.5, 7, 0.9]}) == 1
    table = rows(tmp_path / "out/sweep.csv")
    assert [bool(row["success_rate"]) for row in table] == [True, False, False, True]
    assert table[1]["error"] == "ZeroDivisionError: in a model"
    assert "camera.alpha" in table[2]["error"]
    message = capsys.readouterr().err
    assert "2 of 4 cells failed" in message
    assert "Traceback" not in message
    assert "Traceback" in (tmp_path / "out/run.log").read_text()

    sizes = watch_batches(monkeypatch)
    assert resume(tmp_path / "out") == 1
    assert sizes == [6]
    assert summary(tmp_path / "out")["failed_cells"] == [2]


@pytest.mark.parametrize("grid", [{"mission.camera.alpha": [0.6]}, None], ids=["sweep", "run"])
@pytest.mark.slow
def test_the_last_shard_fails_if_another_did_until_that_is_made_good(tmp_path, monkeypatch, capsys, grid):
    with monkeypatch.context() as patch:
        watch_batches(patch, failing(0.6, number=5))
        assert run(tmp_path / "out", "shards=2", "shard=1", grid=grid) == 1
    capsys.readouterr()
    assert run(tmp_path / "out", "shards=2", "shard=0", "-m", grid=grid) == 1
    assert "ZeroDivisionError: in a model" in capsys.readouterr().err
    assert resume(tmp_path / "out", "shards=2") == 0
    assert summary(tmp_path / "out")["episodes"] == 6


@pytest.mark.parametrize(
    ("device", "status", "cause"),
    [("cpu", 143, "interrupted"), ("cuda:99", 1, "device: cuda:99")],
    ids=["SIGTERM", "GPU"],
)
@pytest.mark.slow
def test_the_last_shard_fails_if_another_ended_early(tmp_path, monkeypatch, capsys, device, status, cause):
    folder, grid = tmp_path / "out", {"seed": [0]}
    with monkeypatch.context() as patch:
        watch_batches(patch, lambda _: signal.getsignal(signal.SIGTERM)())
        assert run(folder, "shards=3", "shard=0", f"device={device}", grid=grid) == status
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert [resume(folder, "shards=3", f"shard={shard}") for shard in (1, 2)] == [0, 1]
    assert f"1 of 3 shards ended early, so there are no tables: {cause}" in capsys.readouterr().err
    assert resume(folder, "shards=3", "shard=0") == 0
    assert summary(folder)["episodes"] == 6


def test_the_time_limit_is_not_taken_for_a_missing_compiler(tmp_path, monkeypatch, capsys):
    def compile_one(*_):
        raise RuntimeError("backend failed") from UncompletedJobError("timed-out")

    monkeypatch.setattr(compiler, "graph_path", lambda *_: None)
    monkeypatch.setattr(compiler, "_compile", compile_one)
    assert run(tmp_path / "out", "compile=true") == 1
    assert "the scheduler ended a job early: timed-out" in capsys.readouterr().err


def test_the_schedulers_time_limit_is_no_cells_failure(unbroken, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        limit = UncompletedJobError("Job not requeued because: timed-out too many times.")
        sizes = watch_batches(patch, failing(0.9, limit))
        assert run(tmp_path / "out", grid=GRID) == 1
    message = capsys.readouterr().err
    assert "timed-out too many times" in message
    assert "To resume" in message
    assert (sizes, list(tmp_path.glob("out/results/*")), list(tmp_path.glob("out/*.csv"))) == ([], [], [])


def test_a_run_cut_into_batches_is_the_same_run(tmp_path, monkeypatch):
    assert run(tmp_path / "whole") == 0
    monkeypatch.setattr(worker, "fitting_episodes", lambda *_: 2)
    sizes = watch_batches(monkeypatch)
    assert run(tmp_path / "cut") == 0
    assert sizes == [2, 2, 2]
    assert rows(tmp_path / "cut/episodes.csv") == rows(tmp_path / "whole/episodes.csv")
    cut, whole = (events(tmp_path / name / "tensorboard") for name in ("cut", "whole"))
    assert cut.Tags() == whole.Tags()
    for tag in set(whole.Tags()["scalars"]) - {"progress/planning_seconds", "calibration/success_by_score"}:
        assert curve(cut, tag) == pytest.approx(curve(whole, tag), abs=1e-5)
