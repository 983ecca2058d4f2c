"""The default planner still makes the plans in stored/routes.json.

The pilots are moved by the recorded controls. To record again, after a change that is meant to alter plans, run from
the project's root:

    PYTHONPATH=tests/helpers python tests/planning/test_recorded_routes.py

Then run this file with ATEN_CPU_CAPABILITY=default too: a plan that hangs on rounding needs another start.
"""

import json
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import scripted

import torch_prstl as prstl
from torch_prstl.simulation.rehearsed import RehearsedController

STORED = Path(__file__).parents[1] / "stored" / "routes.json"
STEPS = 9


def plans(name, folder, recorded=None):
    """At each step: every episode's intended controls, its log scores, and the candidates that it has scored."""
    flown = scripted.MISSIONS[name]()
    particles = "auto" if "grid" in name else 300
    pilot = prstl.Pilot(flown, "tour", scripted.EPISODES, particles, beams=4, device="cpu", compile=False)
    pose = scripted.first_pose(flown)
    for time in range(STEPS):
        controls = scripted.step(pilot, pose).tolist()
        pilot.save(folder / "pilot.npz")
        with np.load(folder / "pilot.npz") as state:
            scores, candidates = state["conjuncts"].clip(-1e3).astype(float), state["candidates"]
        yield {
            "controls": controls,
            "routes": ["".join(".0123456789"[one + 1] for one in plan.flatten().tolist()) for plan in pilot.plan],
            "candidates": candidates.tolist(),
            "scores": scores.round(5).tolist(),
        }
        pose = scripted.moved(flown, pose, recorded[time]["controls"] if recorded else controls, time)


@pytest.mark.parametrize("name", scripted.MISSIONS)
def test_the_default_planner_makes_the_recorded_plans(name, tmp_path, unchecked_shapes):
    recorded = json.loads(STORED.read_text())[name]
    for time, (found, expected) in enumerate(zip(plans(name, tmp_path, recorded), recorded, strict=True)):
        np.testing.assert_allclose(found["scores"], expected["scores"], rtol=1e-3, atol=1e-4, err_msg=f"step {time}")
        assert found == expected | {"scores": found["scores"]}, f"step {time}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, patch.object(RehearsedController, "_rehearse"):
        found = {name: list(plans(name, Path(scratch))) for name in scripted.MISSIONS}
    lines = [f'"{name}":{json.dumps(steps, separators=(",", ":"))}' for name, steps in found.items()]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
