import json

import pytest
import torch
from flying import circle, target
from matplotlib.text import Text
from mission_files import ORIGIN
from running import column, write_yaml
from teams import team_data

import torch_prstl as prstl
from torch_prstl.cli.command import main

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
SIDES = {"west": circle(10, 45), "east": circle(90, 45), "pond": circle(50, 60)}


def run(folder, *arguments, formula="F[0,9] west & F[0,9] east", **sections):
    file = write_yaml(folder / "team.yaml", team_data(formula, **{"targets": {}, "regions": SIDES} | sections))
    return main([f"+mission={file}", "episodes=2", "particles=32", f"hydra.run.dir={folder / 'out'}", *arguments])


@pytest.mark.usefixtures("without_pictures")
def test_a_sweep_over_the_number_of_drones(tmp_path):
    grid = write_yaml(tmp_path / "grid.yaml", {"grid": {"mission.team_size": [1, 2]}})
    assert run(tmp_path, f"+sweep={grid}") == 0
    assert column(tmp_path / "out" / "sweep.csv", "success_rate", float) == [0, 1]


def test_a_stored_run_holds_the_flights_of_simulate(tmp_path):
    sections = {"formula": "F[0,5] tom", "targets": {"tom": target(50, 45, 8)}, "regions": {}}
    assert run(tmp_path, "mission.agents.bravo.speed=4", **sections) == 0
    data = team_data(**sections)
    data["agents"]["bravo"]["speed"] = 4
    stored, flown = prstl.load_run(tmp_path / "out"), prstl.simulate(data, episodes=2, particles=32)
    assert torch.equal(stored.controls, flown.controls) and torch.equal(stored.poses, flown.poses)
    assert {"alpha", "bravo"} <= {text.get_text() for text in stored.plot(0).findobj(Text)}


def test_each_drone_gets_its_own_route_and_fence(tmp_path):
    formula = "F[0,9] west & F[0,9] east & G[0,9] !pond@bravo"
    assert run(tmp_path, "export=true", formula=formula, origin=ORIGIN) == 0
    alpha, bravo = (json.loads((tmp_path / "out" / f"route_{name}.plan").read_text()) for name in ("alpha", "bravo"))
    assert [len(plan["geoFence"]["circles"]) for plan in (alpha, bravo)] == [0, 1]
    west, east = ([item["params"][5] for item in plan["mission"]["items"]] for plan in (alpha, bravo))
    assert west[-1] < west[0] < east[0] < east[-1]
