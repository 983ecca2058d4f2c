"""Every planner flies a team, and the tour divides the work."""

from pathlib import Path

import pytest
import torch
from flying import box, circle, target
from teams import drone, least_gap_of, team

import torch_prstl as prstl

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
EXAMPLES = Path(__file__).parents[3] / "examples"
BOTH = "F[0,9] west & F[0,9] east"
SIDES = {"west": circle(10, 45), "east": circle(90, 45)}
PEOPLE = {"west": target(10, 45), "east": target(90, 45)}
FACING = [drone(25, 50, 0), drone(75, 50, 180), drone(50, 25, 90)]
SURE = {"range": 20, "fov_deg": 90, "alpha": 1, "falloff": 1e9}


class Walker:
    """A state without a heading, and five controls."""

    start, controls = (60.0, 10.0), 5

    def step(self, state, control):
        return state + 7 * torch.tensor([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])[control]


def flown(mission, planner="tour", episodes=1):
    return prstl.simulate(mission, planner, episodes, 64)


@pytest.mark.parametrize("planner", ["tour", "paper", "greedy", "lawnmower", "spiral"])
def test_drones_that_head_for_one_spot_keep_apart(planner):
    mission = team("G[0,3] F[6,9] tom", FACING, targets={"tom": target(50, 50, 4)}, separation=9)
    assert least_gap_of(flown(mission, planner, 2)) >= 9


@pytest.mark.parametrize("planner", ["tour", "paper", "greedy"])
def test_two_drones_find_what_one_cannot(planner):
    assert flown(team(BOTH, targets=PEOPLE, camera=SURE), planner, 2).success.all()
    assert not flown(team(BOTH, targets=PEOPLE, camera=SURE, team_size=1), planner, 2).success.any()


def test_lawnmowers_take_a_band_each():
    mission = team("F[30,30] tom", [drone(5, 60, 0), drone(5, 40, 0)], targets={"tom": target(99, 99, 0.1)})
    north, south = flown(mission, "lawnmower").poses[0, :, :, 1].T
    assert north.min() > 50 > south.max()


@pytest.mark.parametrize(
    "formula",
    [
        BOTH,
        "F[0,14] (west & east)",
        "F[0,13] west@bravo & F[0,13] east@alpha",
        "F[0,14] (west & F[1,2] east)",
        "!east U[0,12] west & F[0,12] east",
        "G[10,13] (x < 20 & x > 80)",
    ],
)
def test_the_tour_deals_out_the_regions(formula):
    flights = flown(team(formula, targets={}, regions=SIDES))
    assert flights.success.all() and flights.scores[0, 0] == 1 and least_gap_of(flights) >= 5


def test_two_drones_pass_one_gap_in_turn():
    regions = {"left": box(-90, 30, 47, 34), "right": box(53, 30, 190, 34)}
    formula = "F[0,16] (y@alpha > 45 & y@bravo > 45) & G[0,16] !(left | right)"
    flights = flown(team(formula, targets={}, regions=regions, separation=8))
    assert flights.success.all() and least_gap_of(flights) >= 8


def test_the_drone_that_can_see_is_given_the_target():
    drones = [drone(45, 10, camera=SURE | {"alpha": 0.01}), drone(55, 10, camera=SURE)]
    mission = team("F[0,10] tom & F[0,12] east", drones, targets={"tom": PEOPLE["west"]}, regions=SIDES)
    flights = flown(mission, episodes=2)
    assert flights.success.all() and (flights.poses[:, 6, 0, 0] > flights.poses[:, 6, 1, 0]).all()


def test_an_agent_of_ones_own_flies_beside_a_uav():
    drones = [drone(40, 10), {"model": Walker(), "camera": SURE | {"fov_deg": 360}}]
    flights = flown(team(BOTH, drones, targets=PEOPLE, camera=SURE), episodes=2)
    assert flights.success.all() and least_gap_of(flights) >= 5
    assert flights.poses[0, 0, 1].tolist() == [60, 10, 0]


@pytest.mark.slow
def test_the_others_take_over_from_a_drone_that_drops_out():
    flights = flown(EXAMPLES / "missions" / "dropout.yaml")
    assert flights.success.all()
    assert (flights.poses[0, 22:, 1] == flights.poses[0, 21, 1]).all()
    assert flights.poses[0, :22, 0, 0].max() < 50 and flights.signals["ben"][0, 24:].any()


def test_an_episode_flies_the_same_in_any_batch(monkeypatch):
    people = {"west": target(25, 45, 8, speed=1), "east": target(75, 45, 8, speed=1)}
    mission = team("F[0,12] west & F[0,12] east", targets=people)
    whole = flown(mission, episodes=4)
    monkeypatch.setattr("torch_prstl.interface.batch.fitting_episodes", lambda *_: 2)
    assert torch.equal(flown(mission, episodes=4).controls, whole.controls)
    assert len(whole.controls.unique(dim=0)) > 1
