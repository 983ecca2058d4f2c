"""The Triton code that a GPU would run: it is written, built for a real card, and interpreted beside the CPU."""

import os
import subprocess
import sys

import pytest
import torch
from features import MISSIONS
from flying import fly

from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import leaves, map_tensors

pytestmark = [pytest.mark.cuda_build, pytest.mark.compiles]

CASES = [(name, "tour") for name in MISSIONS] + [(name, "paper") for name in ("regions", "predicates", "team")]


def calls_in_flight(name, planner, monkeypatch):
    """The fourth call of each graph, by when its beams and beliefs have come apart; or else its last."""
    calls = {}

    def note(self, function, static, rows, shared, drone=0):
        if self.enabled and len(made := calls.setdefault((function, static), [])) < 4:
            made.append(map_tensors(torch.clone, (rows, shared)))
        return function(static, rows, shared)

    monkeypatch.setattr(Compiler, "call", note)
    fly(MISSIONS[name](), planner, 3, particles=48, beams=4, compile=True)
    return [(*key, *made[-1]) for key, made in calls.items()]


@pytest.mark.parametrize(("name", "planner"), CASES)
def test_the_kernels_build_and_give_the_cpus_results(name, planner, tmp_path, monkeypatch):
    import triton_code
    import triton_interpreter

    calls = calls_in_flight(name, planner, monkeypatch)
    assert "extend" in {call[0].__name__ for call in calls}
    for function, *inputs in calls:
        graph = triton_code.write(function, *inputs)
        assert "cpp_pybinding" not in graph.source  # no part is left to the host
        assert all(binary.startswith(b"\x7fELF") for binary in triton_code.build(graph.source))
        torch.save((graph.source, graph.inputs), tmp_path / "graph.pt")
        interpret = [sys.executable, triton_interpreter.__file__, tmp_path / "graph.pt", tmp_path / "results.pt"]
        subprocess.run(interpret, env=os.environ | {"TRITON_INTERPRET": "1"}, check=True)
        for result, expected in zip(torch.load(tmp_path / "results.pt"), leaves(graph.results), strict=True):
            torch.testing.assert_close(result, expected, rtol=1e-3, atol=1e-4, equal_nan=True)
