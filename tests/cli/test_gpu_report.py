import sys
import time
from dataclasses import replace

import pytest
import torch
import yaml
from features import chase
from flying import fly
from mission_files import mission_data

from torch_prstl.cli import gpu_report, gpu_sweep
from torch_prstl.runtime import compiler
from torch_prstl.simulation.simulator import simulate
from torch_prstl.sweeps import worker

pytestmark = pytest.mark.usefixtures("unchecked_shapes")


@pytest.fixture
def arguments(tmp_path, monkeypatch):
    """The CPU beside itself, with nothing compiled."""
    file = tmp_path / "small.yaml"
    monkeypatch.setattr(gpu_report, "simulate", lambda *given, **keys: simulate(*given, **keys | {"compile": False}))
    monkeypatch.setattr(worker, "simulate", gpu_report.simulate)
    file.write_text(yaml.safe_dump(mission_data(formula="F[0,4] tom")))
    return [str(file), "--device", "cpu", "--episodes", "2"]


def test_a_device_that_agrees_is_timed_and_passes(arguments, capsys):
    assert gpu_report.main(arguments) == 0
    report = capsys.readouterr().out
    assert f"torch: {torch.__version__}" in report
    assert [line.split("episodes")[0].split()[-1] for line in report.splitlines() if "compiling" in line] == [
        *"222",
        "32",
    ]
    assert "of 2 routes, 2 are the CPU's and 2 are the same in the larger batch" in report
    assert "4 cells of 2 episodes in" in report
    assert "nvidia-smi did not say" in report


@pytest.mark.skipif(sys.platform == "win32", reason="needs a shell script")
def test_the_busy_share_is_the_mean_of_nvidias_samples(tmp_path, monkeypatch, capsys):
    tool, done = tmp_path / "nvidia-smi", tmp_path / "done"
    tool.write_text(f'#!/bin/sh\n[ $1 = --id=GPU-7 ] && printf "20\\n[N/A]\\n70\\n"\ntouch {done}\nexec sleep 60\n')
    tool.chmod(0o755)

    def run_sweep(*_, **__):
        while not done.exists():
            time.sleep(0.01)
        return [{"error": None}, {"error": "too wide"}]

    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.setattr(gpu_sweep, "_nvidia_name", lambda device: "GPU-7")
    monkeypatch.setattr(gpu_sweep, "run_sweep", run_sweep)
    assert list(gpu_sweep.timed_sweep("search", 90, torch.device("cpu"), 8)) == ["a cell failed: too wide"]
    assert "the GPU was busy for 45% of that time" in capsys.readouterr().out


def test_an_error_is_in_the_report_and_fails_it(arguments, monkeypatch, capsys):
    monkeypatch.setattr(gpu_report, "simulate", lambda *_, **__: 1 / 0)
    assert gpu_report.main(arguments) == 1
    report = capsys.readouterr().out
    assert "division by zero\n  FAULT: ZeroDivisionError\n" in report
    assert "1 of 2 cases have a fault" in report


def test_a_fallback_to_uncompiled_code_is_a_fault(arguments, monkeypatch, capsys):
    monkeypatch.setattr(gpu_report, "simulate", simulate)
    monkeypatch.setattr(compiler.Compiler, "_compiled", lambda *_: 1 / 0)
    assert gpu_report.main(arguments) == 1
    assert "FAULT: a fallback: torch.compile is not usable here" in capsys.readouterr().out


def test_without_a_gpu_it_says_so(capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert gpu_report.main([]) == 2
    assert "finds no CUDA GPU" in capsys.readouterr().err


def test_each_kind_of_disagreement_is_named():
    flights = fly(chase(), "random", 24)
    lucky = replace(flights, success=torch.ones_like(flights.success))

    def faults(**changes):
        return list(gpu_report.disagreements(replace(lucky, **changes), lucky, has_same_routes=True))

    assert faults() == []
    assert faults(satisfaction=flights.satisfaction + 0.1) == ["the first scores are 0.100 from the CPU's"]
    assert faults(satisfaction=flights.satisfaction * torch.nan) == ["the first scores are nan from the CPU's"]
    assert faults(success=torch.arange(24) < 9) == ["9 episodes succeed, and on the CPU 24"]
    assert faults(spread=3 * flights.spread) == ["24 episodes have other beliefs or verdicts than on the CPU"]
