import pytest
from mission_files import mission_data, refusal
from running import Slider
from teams import drone, team, team_data

import torch_prstl as prstl
from torch_prstl.planning.advice import advise

FIELD = {"field": {"kind": "box", "x": [0, 100], "y": [0, 100]}}
WIDE = {"range": 30, "fov_deg": 360, "alpha": 0.5, "falloff": 900}


def test_a_team_survives_a_round_trip_with_each_drones_own_keys():
    drones = drone(40, 10), drone(60, 10, camera=WIDE, drops_out=4), {"model": Slider(), "camera": WIDE}
    mission = team("F[0,9] tom@bravo", drones)
    again = prstl.load_mission(mission.to_dict())
    assert again.drones == ("alpha", "bravo", "charlie")
    assert [one.camera.range for one in again.members] == [20, 30, 30]
    assert (again.agents["bravo"].drops_out, again.separation) == (4, 5)
    assert again.fingerprint() == mission.fingerprint() != team("F[0,9] tom@bravo", drones[:2]).fingerprint()


def test_team_size_takes_the_first_drones():
    assert team(team_size=1).drones == ("alpha",)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (team_data() | {"agent": drone(0, 0)}, "agents: stands in place of agent"),
        (team_data(agents={f"d{k}": drone(9 * k, 0) for k in range(33)}), "33 entries, past the limit of 32"),
        (team_data(team_size=3), "team_size: is 3, but agents lists only 2"),
        (team_data("F[0,9] tom@brvo"), "'bravo'"),
        (team_data("F[0,9] tom@bravo", team_size=1), "not a drone that flies"),
        (mission_data(formula="F[0,9] tom@alpha"), "@ needs a team"),
        (team_data(drones=[drone(0, 0), drone(9, 0, speed=-1)]), "agents.bravo.speed"),
        (team_data(drones=[drone(0, 0, camera=WIDE), drone(9, 0)], camera=None), "agents.bravo.camera: is missing"),
        (team_data(separation=-1), "separation"),
    ],
)
def test_a_refusal_names_the_cause(data, cause):
    assert cause in refusal(data)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("G[0,9] field", "`(field@alpha & field@bravo)`"),
        ("G[0,9] y >= 0", "`(y@alpha >= 0 & y@bravo >= 0)`"),
        ("field U[0,9] y > 30", "`(field@alpha & field@bravo)`"),
        ("G[0,9] (field@alpha & field@bravo)", None),
        ("G[0,9] !(x > 90)", None),
        ("F[0,9] field", None),
    ],
)
def test_a_rule_that_binds_only_some_drone_gets_a_warning_with_the_remedy(formula, remedy):
    warnings = [one for one in advise(team(formula, targets={}, regions=FIELD)) if "any drone" in one]
    assert [remedy in one for one in warnings] == ([True] if remedy else [])


def test_a_start_within_the_separation_gets_a_warning():
    assert any("start 3 m apart" in one for one in advise(team(drones=[drone(0, 0), drone(3, 0)])))
