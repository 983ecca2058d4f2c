"""The tour on predicates, past and unbounded operators, and an agent that can slow down."""

import math
import runpy
from pathlib import Path

import pytest
import torch
from flying import circle, fly, mission, start, start_pose, target

import torch_prstl as prstl

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
EXAMPLES = Path(__file__).parents[3] / "examples"
HOVERS = {"agent.speed": None, "agent.speeds": [0, 3, 6]}
REGIONS = {"key": circle(15, 40), "door": circle(60, 50, 12), "goal": circle(60, 50, 4), "pad": circle(45, 30, 1.5)}


def first_plan(flown, particles=256):
    """The score at step 0, and the true chance of the route."""
    pilot = prstl.Pilot(flown, particles=particles, beams=3)
    pilot.step(start_pose(flown), dict.fromkeys(flown.targets, False))
    return float(pilot.probability), float(prstl.route_probability(flown, pilot.plan.clamp(min=0), 4000)[0])


@pytest.mark.parametrize(
    ("formula", "changes"),
    [
        ("F goal & G (door -> O key)", {}),
        ("F (goal & O[8,9] key & H !pad)", {}),
        ("F goal & (!door W key) & G y < 58", {}),
        ("F (x > 70 & X (y < 5)) & G distance(pad) > 10", {}),
        ("F (goal & -120 < heading_deg < -100)", {"camera.fov_deg": 360}),
        ("F G[0,5] pad & F G goal", HOVERS),
        ("F G[0,5] pad & F G goal", HOVERS | {"camera.fov_deg": 360}),
    ],
)
def test_a_certain_mission_is_completed_with_a_score_of_1_all_the_way(formula, changes):
    flights = prstl.simulate(mission(formula, changes, horizon=24, targets={}, regions=REGIONS), episodes=1)
    assert flights.scores.eq(1).all()


def test_a_distance_bends_the_route_where_looking_away_would_not():
    data = prstl.load_mission(EXAMPLES / "missions/guarded.yaml").to_dict()
    unseen = prstl.load_mission(data | {"formula": "F depot & G !guard", "camera": data["camera"] | {"range": 1}})
    pilot = prstl.Pilot(unseen, particles=256, beams=3)
    pilot.step(start_pose(unseen), {"guard": False})
    assert prstl.route_probability(data, pilot.plan.clamp(min=0), 1000)[0] < 0.5
    assert min(first_plan(prstl.load_mission(data))) > 0.98


@pytest.mark.parametrize(
    "formula",
    [
        "F[0,9] goal & G[0,9] distance(a) > 9",
        "F[0,9] goal & G[0,9] (distance(a) > 9 | distance(b) > 9)",
        "F[0,6] (distance(a) < 9 & F[0,4] goal)",
    ],
)
def test_without_a_camera_the_score_is_the_routes_true_chance(formula):
    changes, targets = {"camera.alpha": 0}, {"a": target(45, 32, 8, 0.5), "b": target(45, 32, 8)}
    score, chance = first_plan(mission(formula, changes, targets=targets, regions=REGIONS), 1024)
    assert 0.3 < chance < 0.97
    assert score == pytest.approx(chance, abs=0.04)


def test_a_sighting_from_which_there_is_no_turning_away_is_not_counted_as_a_success():
    changes = start(10, 50, 0) | {"agent.turns_deg": [0], "camera.alpha": 1, "camera.falloff": math.inf}
    score, chance = first_plan(mission("F[0,12] a & G[0,12] distance(a) > 8", changes, targets={"a": target(50, 50)}))
    assert max(score, chance) < 0.05


def test_a_wide_belief_is_worth_a_look_before_flying_close():
    flown = mission("F[0,14] distance(a) < 3", HOVERS | {"camera.locates": 0.5}, targets={"a": target(45, 45, 8)})
    score, blind = first_plan(flown)
    assert score > blind + 0.1


def test_the_drone_recharges_although_the_formula_does_not_name_the_charger():
    flown = runpy.run_path(str(EXAMPLES / "battery.py"))["MISSION"]
    flights = prstl.simulate(flown, episodes=4, particles=128, progress=False)
    assert flights.success_rate >= 0.75
    assert (flights.poses[..., 3].diff() > 0).any(1).all()


def test_the_papers_opening_task_means_what_it_says():
    formula = prstl.load_mission(EXAMPLES / "missions/opening_task.yaml").formula

    def holds(**steps):
        signals = {
            name: torch.zeros(31).index_fill(0, torch.tensor(steps.get(name, [])).long(), 1) for name in formula.names
        }
        return bool(prstl.probability(formula, signals)[0])

    assert holds(first=[3, 25], second=[12], home=[22])
    assert not holds(first=[3, 19], second=[12], home=[0, 11, 23])
    assert not holds(first=[3], second=[12], home=[22], obstacle=[5])
    assert not holds(first=[3], second=[21], home=[22])


class Loader:
    """It gains load only while it waits at (50, 50)."""

    coordinates, start, controls = ("x", "y", "load"), (30.0, 40.0, 0.0), 3

    def step(self, state, control):
        waits = (control == 0) & (state[..., :2] == 50).all(-1)
        return state + torch.stack([5 * (control == 1), 5 * (control == 2), 0.01 * waits], -1)


def test_a_coordinate_that_changes_in_one_place_is_told_apart_whatever_its_unit():
    assert prstl.simulate(mission("F[0,20] load > 0.095", agent=Loader(), targets={}), episodes=1).success.all()


@pytest.mark.slow
def test_a_sighting_that_must_meet_a_condition_is_not_valued_as_if_the_next_would(unchecked_shapes, rehearsals):
    flown = mission("F[0,14] (a & heading_deg < -45)", targets={"a": target(50, 45, 8)})
    flights = fly(flown, episodes=400, beams=3)
    assert float(flights.satisfaction[:, 0].mean()) == pytest.approx(float(flights.success.float().mean()), abs=0.05)
