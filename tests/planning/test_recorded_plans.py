"""The paper's planner and the baselines still make the plans in stored/plans.json, which commit 578e51c made.

The pilots are moved by the recorded controls, so one plan that differs does not carry the later ones away.
To record again, after a change that is meant to alter plans, run from the project's root:

    PYTHONPATH=tests/helpers python tests/planning/test_recorded_plans.py

Then run this file with ATEN_CPU_CAPABILITY=default too: a plan that hangs on rounding needs another start.
"""

import cmath
import json
import math
import tempfile
from pathlib import Path

import numpy as np
import pytest
from flying import box, circle, polygon, target
from mission_files import mission_data

import torch_prstl as prstl

STORED = Path(__file__).parents[1] / "stored" / "plans.json"
STARTS = [(21.3, 17.9, 0.83), (83.1, 38.7, 2.71), (47.7, 93.4, -1.37), (-6.2, 61.3, -0.21)]
MODES = [{"weight": 2, "mean": [27, 66], "std": [6, 11]}, {"weight": 1, "mean": [74, 23], "std": 7}]
POCKET = polygon((33, 41), (67, 38), (69, 72), (35, 74), (34, 67), (62, 66), (61, 46), (33, 48))
ALL, SEARCHERS = ("paper", "greedy", "lawnmower", "random"), ("paper",)


class Hopper:
    """An agent without a heading, and its sensor."""

    start, controls, range = (20.0, 20.0), 4, 13

    def step(self, state, control):
        return state + state.new_tensor([[5.3, 0.4], [-0.7, 4.9], [-4.6, -0.9], [1.1, -5.1]])[control]

    def likelihood(self, agent, target):
        return 0.8 / (1 + ((agent - target).square().sum(-1) / 90) ** 3)

    def __repr__(self):
        return "Hopper"


# For each mission: its planners, its formula, and what else differs from `mission_data`.
MISSIONS = {
    "patrol": (
        ALL,
        "G[0,9] (F[0,17] a & F[0,21] b)",
        {"targets": {"a": target(44, 39, 5, speed=1.3), "b": target(63, 68, 8, speed=0.6)}},
    ),
    "duty": (
        SEARCHERS,
        "F[0,19] a & G[0,19] (P=1 [a] -> F[0,8] b)",
        {"targets": {"a": target(52, 47, 3), "b": target(29, 71, 7, speed=1)}, "stop": "camera_off"},
    ),
    "six goals": (
        ("greedy",),
        "G[0,9] !e & F[0,37] a & F[0,23] b & F[3,31] c & F[0,41] d & F[11,29] f & F[0,17] g",
        {
            "targets": {"e": target(93, 91), "a": target(14, 83, 5), "b": target(71, 12, 4)},
            "regions": {"c": circle(88, 67), "d": box(8, 33, 17, 44), "f": circle(57, 54, 7), "g": circle(36, 69, 6)},
        },
    ),
    "detours": (
        ALL[:3],
        "F[0,27] a & F[0,31] home & G[0,31] !(pocket | away)",
        {
            "targets": {"a": target(71, 58, 9)},
            "regions": {"home": circle(19, 33, 6), "pocket": POCKET, "away": {**circle(44, 52, 67), "outside": True}},
        },
    ),
    "bans that end": (
        ALL[:3],
        "F[0,24] goal & G[0,7] !wall & G[4,13] !pond & F[0,19] a",
        {
            "targets": {"a": target(78, 81, 4)},
            "regions": {"goal": circle(13, 84), "wall": box(-170, 49, 260, 53), "pond": circle(42, 27, 14)},
            "wind": {"steady": [0.9, -0.6], "gust": 0.3},
        },
    ),
    "all round": (
        ALL[:3],
        "F[0,13] a & F[3,18] b & F[0,18] pad",
        {
            "targets": {"a": {"prior": {"kind": "mixture", "parts": MODES}}, "b": target(55, 52, 9, speed=1.5)},
            "regions": {"pad": circle(61, 77, 7)},
            "camera": {"range": 11, "fov_deg": 360, "alpha": 0.8, "falloff": 190, "false_alarm": 0.01},
            "wind.steady": [-0.8, 0.5],
        },
    ),
    "cover": (
        SEARCHERS,
        "F[0,14] G[0,1] a",
        {"targets": {"a": {**target(49, 44, 8), "cover": {"share": 0.3, "steps": 4}}}, "camera.false_alarm": 0.04},
    ),
    "thresholds": (
        ALL[:2],
        "P>0.6 [F[0,12] a] & P<0.1 [F[0,12] guard] & G[0,12] !guard",
        {"targets": {"a": target(66, 73, 6), "guard": target(47, 46, 7)}},
    ),
    "late": (
        ALL[:2],
        "F[15,19] G[0,2] pen & (!door U[0,16] key) & G[3,9] !zone",
        {
            "targets": {},
            "regions": {
                "pen": circle(68, 63, 12),
                "door": box(41, 29, 54, 58),
                "key": circle(72, 21, 7),
                "zone": circle(17, 23, 19),
            },
        },
    ),
    "wide": (
        ALL[:3],
        "F[0,110] a",
        {
            "area": {"x": [-310, 520], "y": [-170, 440]},
            "targets": {"a": target(160, 90, 130)},
            "camera.falloff": 110,
            "agent.speed": 17,
        },
    ),
    "own agent": (
        ALL[:2],
        "F[0,15] a & G[0,15] !pole",
        {"agent": Hopper(), "camera": Hopper(), "targets": {"a": target(56, 51, 6)}, "regions.pole": circle(36, 31, 8)},
    ),
}
CASES = [f"{name}, {planner}" for name, (planners, *_) in MISSIONS.items() for planner in planners]


def moved(data, pose, control):
    agent, wind = data["agent"], complex(*data.get("wind", {}).get("steady", (0, 0)))
    if isinstance(agent, Hopper):
        return [pose[0] + 4.7 * math.cos(1.6 * control), pose[1] + 4.7 * math.sin(1.6 * control)]
    place = complex(*pose[:2]) + cmath.rect(agent["speed"], pose[2]) + wind
    return [place.real, place.imag, pose[2] + math.radians(agent["turns_deg"][control])]


def plans(case, folder, recorded=None):
    """For each step and episode: the control, the candidates scored so far, and each conjunct's log score."""
    name, planner = case.split(", ")
    data = mission_data(MISSIONS[name][2], formula=MISSIONS[name][1])
    particles = 2200 if name == "wide" else 150
    pilot = prstl.Pilot(data, planner, len(STARTS), particles, seed=5, beams=4, device="cpu", compile=False)
    poses = [start[: 2 if isinstance(data["agent"], Hopper) else 3] for start in STARTS]
    for step in range(6 if planner in SEARCHERS else 12):
        seen = {key: [key == "a" and step == 3, key == "b" and step == 4, False, False] for key in data["targets"]}
        controls = pilot.step(poses, seen).tolist()
        pilot.save(folder / "pilot.npz")
        with np.load(folder / "pilot.npz") as state:
            rows = np.column_stack([controls, state["candidates"], state["conjuncts"].clip(-1e6)])
        yield rows
        flown = [row[0] for row in recorded[step]] if recorded else controls
        poses = [moved(data, pose, control) for pose, control in zip(poses, flown, strict=True)]


def compare(case, folder):
    recorded = json.loads(STORED.read_text())[case]
    for step, rows in enumerate(plans(case, folder, recorded)):
        np.testing.assert_allclose(rows, recorded[step], rtol=1e-4, atol=1e-6, err_msg=f"step {step}")


@pytest.mark.parametrize("case", CASES)
def test_planners_make_the_recorded_plans(case, tmp_path, unchecked_shapes):
    compare(case, tmp_path)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = {case: np.array(list(plans(case, Path(scratch)))).tolist() for case in CASES}
    short = json.loads(json.dumps(found), parse_float=lambda text: json.loads(f"{float(text):.6g}"))
    lines = [f'"{case}":{json.dumps(steps, separators=(",", ":"))}' for case, steps in short.items()]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
