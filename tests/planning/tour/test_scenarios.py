"""Planning on scenarios: each part against an independent value, and then the missions that it is there for."""

import itertools
import math

import numpy as np
import pytest
import torch
from flying import box, circle, fly, mission, problem_of, start, start_pose, target
from teams import drone, least_gap_of, team

import torch_prstl as prstl
from torch_prstl.models.world import build_world
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.tour.config import TrustConfig
from torch_prstl.planning.tour.scenarios import worth
from torch_prstl.planning.tour.scenarios.improver import Improver
from torch_prstl.planning.tour.scenarios.seeds import shortest_path
from torch_prstl.planning.tour.scenarios.steering import Guide, steered
from torch_prstl.planning.tour.trust import Trust, trust_in_table
from torch_prstl.planning.traffic import rolled_out

HOVERS = {
    "agent": {"start": {"x": 30, "y": 5, "heading_deg": 90}, "speeds": [0, 3], "turns_deg": [0, 45, -45, 90, -90]}
}
ROUND = {"camera.fov_deg": 360, "camera.falloff": math.inf}
PEOPLE = {"a": target(40, 35, 7, speed=1), "b": target(55, 30, 6)}
GROUND = {"zone": circle(45, 25, 9)}


class Slipping:
    """On a grid. A move fails if its draw is below 0.25."""

    start, controls, draws = (0.0, 0.0), 4, 1

    def step(self, state, control, noise):
        return state + state.new_tensor([[1, 0], [0, 1], [-1, 0], [0, -1]])[control] * (noise >= 0.25)


def doors(**changes):
    parts = [{"weight": 1, "mean": [x, 26], "std": 1} for x in (17, 43)]
    camera = {"camera": {"range": 20, "fov_deg": 90, "alpha": 0.7, "falloff": math.inf, "false_alarm": 0.05}}
    sections = {"targets": {"tiger": {"prior": {"kind": "mixture", "parts": parts}}}}
    regions = {"left": circle(17, 26, 3), "right": circle(43, 26, 3)}
    return mission(
        "F[0,22] (left | right) & G[0,22] distance(tiger) > 8", HOVERS | camera | changes, regions=regions, **sections
    )


@pytest.mark.parametrize(
    ("formula", "trust"),
    [
        ("F[0,9] a & F[3,20] (b | zone) & G[0,20] !zone", Trust.FULL),
        ("G[0,30] (F[0,40] a & F[0,40] b)", Trust.FULL),
        ("F[0,60] a & G[0,60] (a -> F[0,8] b)", Trust.FULL),
        ("!zone U[0,20] (a & F[0,20] (b & F[0,9] zone))", Trust.FULL),
        ("F[0,9] a | F[0,12] b", Trust.FULL),
        ("F[0,5] G[0,2] zone", Trust.FULL),
        ("F[0,20] a & P<0.1 [F[0,20] b]", Trust.ROUTES),
        ("(!a U[0,40] b) & F[0,40] a", Trust.ROUTES),
        ("F[0,20] a & G[0,20] !b", Trust.NONE),
        ("F[0,60] a & G[0,60] (a -> F[0,7] b)", Trust.NONE),
        ("F[0,60] (a & F[2,30] b)", Trust.NONE),
        ("F[0,60] (a & F[0,30] a)", Trust.NONE),
        ("F[0,60] (a & b)", Trust.NONE),
        ("G[0,12] a", Trust.NONE),
        ("F[0,50] G[0,3] !a", Trust.NONE),
        ("F[0,50] distance(a) < 5", Trust.NONE),
    ],
)
def test_the_table_is_trusted_with_searches_in_long_windows(formula, trust):
    flown = mission(formula, targets=PEOPLE, regions=GROUND)
    assert trust_in_table(flown, resolution_of(flown), TrustConfig()) is trust


def test_the_table_is_not_trusted_with_a_spread_prior_or_many_targets():
    def trust(count, one):
        flown = mission(
            " & ".join(f"F[0,90] t{at}" for at in range(count)),
            {"camera.range": 10},
            targets={f"t{at}": one for at in range(count)},
        )
        return trust_in_table(flown, resolution_of(flown), TrustConfig())

    found = [trust(9, target(50, 50)), trust(10, target(50, 50)), trust(1, {"prior": {"kind": "uniform"}})]
    assert found == [Trust.FULL, Trust.NONE, Trust.NONE]


@pytest.mark.parametrize("changes", [{}, ROUND, {"camera.fov_deg": 250, "camera.alpha": 0.5}])
def test_a_camera_detects_where_its_likelihood_is_above_the_luck(changes):
    covered = target(50, 50) | {"cover": {"share": 0.5, "steps": 4}}
    world, draw = (
        build_world([mission("F[0,9] a", changes, targets={"a": covered})], torch.device("cpu")),
        torch.Generator().manual_seed(0),
    )
    x, y, hidden, luck = torch.rand(4, 1, 1, 1, 4000, generator=draw)
    agent, points = (
        tuple(torch.tensor(one).view(1, 1, 2, 1) for one in ([1.0, -3], [2.0, 0], [0.5, -2])),
        (50 * x - 25, 50 * y - 25, hidden.round()),
    )
    found = world.detects(agent, points, luck - 0.1)
    assert torch.equal(found, world.detection(agent, points) > luck - 0.1) and 0.11 < found.float().mean() < 0.5


@pytest.mark.parametrize("changes", [{}, HOVERS, {"wind": {"steady": [1, -0.5]}}])
def test_steering_flies_a_path_again_exactly(changes):
    problem = problem_of(mission("G[0,20] a", changes, targets=PEOPLE), particles=8)
    scene, draw = problem.scene, torch.Generator().manual_seed(1)
    controls = torch.randint(scene.world.agent.controls, (1, 8, 20), generator=draw)
    path = rolled_out(scene.world, problem.start, controls)
    found = steered(
        scene, problem.start, Guide(0 * controls - 1, path[:, :, 1:], 0 * controls), torch.zeros(1, 1, 21, 2)
    )
    assert torch.equal(found.controls[..., :-1], controls[..., :-1])


def test_the_order_of_a_tour_is_nearly_the_best(unchecked_shapes):
    rng, excess = np.random.default_rng(0), []
    orders = np.array(list(itertools.permutations(range(7))))
    for _ in range(20):
        home, points = rng.random(2), rng.random((7, 2))
        places = np.r_[home[None], points]
        every = np.r_[[shortest_path(np.linalg.norm(places[:, None] - places, axis=-1), np.arange(7))], orders]
        lengths = np.linalg.norm(np.diff(points[every], axis=1), axis=-1).sum(1) + np.linalg.norm(
            points[every[:, 0]] - home, axis=1
        )
        assert sorted(every[0]) == list(range(7))
        excess.append(lengths[0] / lengths.min())
    assert np.mean(excess) < 1.015


def first_worth(flown, monkeypatch):
    """That of the first route, and its controls."""
    found, first = [], Improver.first
    monkeypatch.setattr(Improver, "first", lambda *given: found.append(first(*given)) or found[-1])
    pilot = prstl.Pilot(flown, particles=64, beams=2)
    pilot.step(start_pose(flown), None)
    return found[0].worth, pilot.plan.clamp(min=0)


@pytest.mark.parametrize(
    ("formula", "changes"),
    [
        ("G[4,6] a & G[0,9] !b", ROUND),
        ("F[0,9] (G[0,1] a & O[0,3] zone)", {"camera.false_alarm": 0.05}),
        ("F[0,6] distance(a) < 6 & (!zone U[0,9] b)", {}),
        ("F[1,4] a & G[1,12] (zone | !a)", ROUND | {"stop": "camera_off", "camera.range": 12}),
    ],
)
def test_the_blind_worth_of_a_route_is_its_true_chance(formula, changes, monkeypatch):
    flown = mission(formula, changes, targets=PEOPLE, regions=GROUND)
    found, controls = first_worth(flown, monkeypatch)
    chance = float(prstl.route_probability(flown, controls, 4000)[0])
    assert 0.1 < chance < 0.95 and float(found.blind) == pytest.approx(chance, abs=0.05)


def test_a_look_is_worth_more_the_more_it_tells(monkeypatch, unchecked_shapes):
    cameras = [{"camera.alpha": 0.0}, {"camera.range": 900, "camera.fov_deg": 360}, {"camera.alpha": 0.1}, {}]
    chances = [float(first_worth(doors(**one), monkeypatch)[0].chance) for one in cameras]
    assert chances[:2] == pytest.approx([0.5, 0.5], abs=0.02)  # one sees nothing, and one sees both doors alike
    assert 0.52 < chances[2] < chances[3] - 0.05


@pytest.mark.slow
def test_it_looks_before_it_commits_and_only_because_of_what_that_teaches(monkeypatch, unchecked_shapes):
    flown = doors(**{"camera.range": 11, "camera.alpha": 0.6})
    looking = fly(flown, episodes=96).success.float().mean()
    monkeypatch.setattr(worth, "_averted", lambda *_: torch.zeros(1, 1))
    assert looking > max(0.87, fly(flown, episodes=96).success.float().mean() + 0.05)


def test_it_circles_a_target_that_must_be_kept_in_view():
    changes = ROUND | start(50, 45, 0) | {"camera.alpha": 1, "camera.range": 22}
    assert fly(mission("G[0,12] a", changes, targets={"a": target(50, 50, 1)}), beams=3).success.all()


@pytest.mark.slow
def test_it_finds_twelve_targets_in_one_tour(unchecked_shapes):
    angles = np.random.default_rng(0).permutation(12) * math.tau / 12
    targets = {
        f"t{at}": target(50 + 38 * math.cos(angle), 50 + 38 * math.sin(angle), 2) for at, angle in enumerate(angles)
    }
    flights = fly(
        mission(" & ".join(f"F[0,44] {name}" for name in targets), ROUND | {"camera.range": 12}, targets=targets),
        beams=2,
    )
    assert flights.success.all() and flights.satisfaction[:, 0].min() > 0.85


@pytest.mark.parametrize(
    "formula", ["G[6,8] a & G[0,16] !wall", "F[0,3] G[0,9] b & G[0,16] !wall", "G[6,8] a & (!wall U[0,16] b)"]
)
def test_it_keeps_out_of_forbidden_ground_whatever_that_costs(formula, unchecked_shapes):
    targets = {"a": target(50, 55, 2), "b": target(5, 95, 1)}
    flown = mission(formula, ROUND | start(50, 10, 90), targets=targets, regions={"wall": box(20, 28, 80, 60)})
    pilot, pose = prstl.Pilot(flown, particles=32, beams=2), torch.tensor([[start_pose(flown)]])
    for _ in range(flown.horizon):
        control = pilot.step(pose[0], {"a": False, "b": False})
        pose = pilot._controller.team.advance(pose, control[None])
        assert not (20 <= pose[0, 0, 0] <= 80 and 28 <= pose[0, 0, 1] <= 60)


def test_two_drones_look_together_and_keep_apart(unchecked_shapes):
    flown = team(
        "F[0,9] (a@alpha & a@bravo)",
        [drone(35, 20, 90), drone(65, 20, 90)],
        targets={"a": target(50, 50, 2)},
        camera={"range": 15, "fov_deg": 90, "alpha": 1, "falloff": math.inf},
    )
    flights = fly(flown, episodes=8, beams=3)
    assert flights.success.sum() >= 7 and least_gap_of(flights) >= flown.separation


def slipping(formula="F[0,7] goal", **sections):
    data = {
        "formula": formula,
        "area": {"x": [-1, 9], "y": [-1, 9]},
        "agent": Slipping(),
        "regions": {"goal": circle(5, 0, 0.3)},
    }
    return prstl.load_mission(data | sections)


def test_an_agent_with_draws_moves_at_random_and_the_score_allows_for_it(unchecked_shapes, rehearsals):
    chance = sum(math.comb(7, moves) * 0.75**moves * 0.25 ** (7 - moves) for moves in (5, 6, 7))
    assert float(prstl.route_probability(slipping(), [[0] * 7], 8000)[0]) == pytest.approx(chance, abs=0.02)
    flights = fly(slipping(), episodes=200, beams=2)
    assert float(flights.success.float().mean()) == pytest.approx(chance, abs=0.08)
    assert float(flights.satisfaction[:, 0].mean()) == pytest.approx(chance, abs=0.12)


@pytest.mark.parametrize("draws", [None, 0, 65, 1.5])
def test_a_step_that_takes_noise_needs_a_count_of_draws(draws):
    agent = Slipping()
    agent.draws = draws
    with pytest.raises(prstl.MissionError, match="needs `draws` from 1 to 64"):
        slipping(agent=agent)


def test_a_step_without_noise_takes_none_whatever_its_model_calls_draws():
    class Steady(Slipping):
        def step(self, state, control):
            return super().step(state, control, torch.ones(1))

    assert fly(slipping(agent=Steady()), episodes=2).steps.tolist() == [5, 5]


def test_an_episode_does_not_depend_on_its_batch(unchecked_shapes):
    together, alone = fly(doors(), episodes=4, beams=1), fly(doors(), episodes=[3], beams=1)
    assert torch.equal(together.controls[3], alone.controls[0]) and torch.equal(
        together.satisfaction[3], alone.satisfaction[0]
    )
