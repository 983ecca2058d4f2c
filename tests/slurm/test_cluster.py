"""Sharded sweeps on a real Slurm, whose jobs meet their time limit or are cancelled."""

import subprocess
import sys

import pytest
from running import command, run, tables

pytestmark = [pytest.mark.slurm, pytest.mark.usefixtures("unchecked_shapes")]

GRID = {"planner.stride": [1, 2, 3, 4]}
LAUNCHER = {"gpus_per_node": "null", "cpus_per_task": 1, "mem_gb": 1, "timeout_min": 10, "signal_delay_s": 5}


class Sweep:
    """Four cells in two shards. The last cell stalls once, and so holds up the second shard after its first cell."""

    def __init__(self, cluster, folder):
        self.cluster, self.notes, self.folder = cluster, folder, folder / "out"
        self.planner = ["allow_code=true", "planner=running.Stalling", f"planner.notes={folder}"]
        assert run(folder / "unbroken", *self.planner, grid=GRID) == 0
        self.expected = tables(folder / "unbroken")
        (folder / "stall").touch()

    def launch(self, **launcher):
        keys = [f"hydra.launcher.{key}={value}" for key, value in (LAUNCHER | launcher).items()]
        arguments = command(self.folder, *self.planner, "shards=2", "hydra/launcher=slurm", *keys, grid=GRID)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        program = [sys.executable, "-m", "torch_prstl.run"]
        return subprocess.Popen([*program, *arguments], env=self.cluster.environment, **pipes)

    def stalled_job(self):
        self.cluster.wait_until((self.notes / "stalled").exists, "a job to stall")
        return (self.notes / "stalled").read_text()

    def stored(self):
        return {path.stem: path.stat().st_mtime_ns for path in self.folder.glob("results/*.json")}


@pytest.fixture
def sweep(cluster, tmp_path):
    yield Sweep(cluster, tmp_path)
    cluster.empty_the_queue()


def test_a_job_that_meets_its_time_limit_is_queued_again_and_goes_on(cluster, sweep):
    launched = sweep.launch(timeout_min=1)
    job = sweep.stalled_job()
    before = sweep.stored()
    printed, errors = launched.communicate(timeout=600)
    assert launched.returncode == 0, errors
    assert "Restarts=1" in cluster.ask("scontrol", "show", "job", job)
    assert sweep.stored()["2_0-6"] == before["2_0-6"]
    assert tables(sweep.folder) == sweep.expected
    assert printed.count((sweep.folder / "sweep.md").read_text()) == 1
    assert "4 of 4, with 24 episodes in all" in printed


def test_after_a_job_is_cancelled_a_resume_shares_out_only_what_is_missing(cluster, sweep):
    launched = sweep.launch()
    cluster.ask("scancel", sweep.stalled_job())
    _, errors = launched.communicate(timeout=600)
    assert launched.returncode == 1
    assert "CANCELLED" in errors
    assert f"To resume, run the same command with hydra.run.dir={sweep.folder}" in errors
    assert len(errors.splitlines()) < 8, errors
    before = sweep.stored()
    assert sorted(before) == ["0_0-6", "1_0-6", "2_0-6"]

    resumed = sweep.launch()
    printed, errors = resumed.communicate(timeout=600)
    assert resumed.returncode == 0, errors
    assert sorted(sweep.stored().keys() - before) == ["3_0-3", "3_3-6"]
    assert sweep.stored().items() >= before.items()
    assert tables(sweep.folder) == sweep.expected
    assert (sweep.folder / "sweep.md").read_text() in printed
