"""Whole flights of the default planner."""

import math
import random
import runpy
from pathlib import Path

import pytest
import torch
from flying import CPU, box, circle, fly, incumbent_of, mission, route, start, start_pose, target, tune

import torch_prstl as prstl
from torch_prstl.models.world import build_world
from torch_prstl.planning.tour.schedule import SearchSchedule
from torch_prstl.runtime.tensors import join

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
EXAMPLES = Path(__file__).parents[3] / "examples"
SAFETY = (
    "G[0,{T}] !{a}",
    "!F[{s},{T}] ({a} | {b})",
    "G[0,{T}] field",
    "G[0,{T}] (!field -> false)",
    "G[0,{s}] G[0,{s}] !{a}",
    "G[0,{T}] !{a} | G[0,{T}] !{b}",
    "G[0,{s}] ({a} -> G[1,{s}] !{b})",
    "P<0.1 [F[0,{T}] {a}]",
    "!{a} U[0,{T}] {b}",
    "!{a} U[0,{T}] tom",
    "G[0,{T}] ({a} -> O {b})",
    "G[0,{T}] (y < 48 & distance({a}) > 4)",
)
GOALS = (
    "F[0,{s}] tom",
    "F[0,{T}] tom & F[0,{T}] {a}",
    "F[0,{T}] (tom & F[0,4] {b})",
    "F[0,{s}] {a} & G[0,{s}] F[0,9] tom",
)


def flight(flown, seen=lambda time: False, episodes=1, steps=None, **options):
    """The pilot, its poses [episode, time, 3] and its scores, to the horizon whatever the verdict."""
    pilot, world = prstl.Pilot(flown, episodes=episodes, particles=64, **options), build_world([flown] * episodes, CPU)
    poses, scores = [torch.tensor([start_pose(flown)] * episodes)], []
    for time in range(steps or flown.formula.horizon):
        control = pilot.step(poses[-1], dict.fromkeys(flown.targets, seen(time)))
        poses.append(join(world.advance(poses[-1].unbind(1), control)))
        scores.append(pilot.probability)
    return pilot, torch.stack(poses, 1), torch.stack(scores, 1)


def touched(flown, poses):
    before = torch.cat([poses[:, :1], poses[:, :-1]], 1)
    met = build_world([flown] * len(poses), CPU).touches(before.unbind(-1), poses.unbind(-1))
    trace = torch.cat([torch.zeros(len(poses), flown.signals.uncertain, poses.shape[1]), met.float()], 1)
    return flown.signals.as_written(flown.formula, trace)


@pytest.mark.parametrize("name", ["locked_gate", "loiter"])
def test_a_mission_of_regions_is_planned_once_and_scores_1_all_the_way(name):
    flights = fly(prstl.load_mission(EXAMPLES / "missions" / f"{name}.yaml"), episodes=2)
    assert flights.success.all()
    assert (flights.satisfaction == 1).all()


@pytest.mark.parametrize("agent", ["Holonomic", "DoubleIntegrator"])
@pytest.mark.parametrize("task", ["reach and avoid", "narrow passage", "dwell"])
@pytest.mark.slow
def test_agents_of_ones_own_complete_missions_of_regions(agent, task):
    example = runpy.run_path(str(EXAMPLES / "own_agents.py"))
    assert example["fly"](example[agent](), task)[0]


def test_a_wider_search_finds_what_the_first_could_not(monkeypatch):
    flown = prstl.load_mission(EXAMPLES / "missions" / "loiter.yaml")
    tune(monkeypatch, {"search.widening_for_goals": 1})
    assert not flight(flown, steps=1, beams=1)[0].hopeless
    tune(monkeypatch, {"search.widening_for_goals": 1, "search.widths": (), "search.first_widths": (2,)})
    assert flight(flown, steps=1, beams=1)[0].hopeless


@pytest.mark.parametrize("seed", range(len(SAFETY)))
def test_no_safety_part_is_broken_whether_or_not_the_mission_can_be_completed(seed):
    rng = random.Random(seed)
    regions = {name: circle(rng.uniform(30, 70), rng.uniform(45, 70), rng.uniform(6, 14)) for name in "abc"}

    def written(text):
        a, b = rng.sample("abc", 2)
        return text.format(a=a, b=b, s=rng.randint(6, 9), T=18)

    parts = [written(SAFETY[seed]), written(rng.choice(SAFETY))]
    formula = " & ".join(f"({part})" for part in (*parts, written(rng.choice(GOALS))))
    flown = mission(
        formula, start(50, 12, 90), targets={"tom": target(50, 60, 8)}, regions=regions | {"field": box(25, 0, 75, 62)}
    )
    sightings = torch.rand(3, flown.formula.horizon + 1, generator=torch.Generator().manual_seed(seed)) < 0.06
    sightings[:, -1] = False
    _, poses, _ = flight(flown, lambda time: sightings[:, time], 3, beams=3)
    signals = touched(flown, poses) | {"tom": sightings.float()}
    for part in map(prstl.parse, parts):
        # An until whose goal never comes has broken no safety part.
        kept = part | prstl.Always(0, 18, part.left) if isinstance(part, prstl.Until) else part
        assert (prstl.probability(kept, signals)[:, 0] == 1).all(), part


def test_a_safety_part_that_is_broken_at_the_start_is_left_by_the_shortest_way_and_the_others_are_kept():
    regions = {"zone": circle(50, 50, 10), "wall": box(68, -100, 70, 200), "pad": circle(90, 50, 15)}
    flown = mission("G[0,20] !(zone | wall) & G[10,20] pad", start(50, 50, 0), targets={}, regions=regions)
    signals = touched(flown, flight(flown)[1])
    assert signals["zone"][0].nonzero()[:, 0].tolist() == [0, 1, 2]
    assert not signals["wall"].any()


def test_a_mission_that_cannot_be_completed_is_hopeless_at_once_and_says_which_part():
    flown = mission("F[0,5] far & G[0,9] !pole", targets={}, regions={"far": circle(90, 90), "pole": circle(36, 27)})
    assert flight(flown, steps=1)[0].hopeless
    assert fly(flown, episodes=1).parts[0, :, 0].tolist() == [0, 1]


def test_with_the_camera_off_a_flight_may_end_in_a_dead_end():
    regions = {"goal": circle(60, 50, 2), "out": {**box(0, 47, 70, 53), "outside": True}}
    ends = [
        mission("F[0,12] goal & G[0,20] !out", start(10, 50, 0), targets={}, regions=regions, stop=stop)
        for stop in ("camera_off", "decided")
    ]
    assert [float(fly(flown, episodes=1).satisfaction[0, 0]) for flown in ends] == [1, 0]


def test_a_route_is_kept_through_misses_and_made_anew_on_an_event():
    flown = mission("F[0,25] a & F[0,25] b", targets={"a": target(45, 45, 9), "b": target(75, 45, 9)})
    world = build_world([flown] * 4, CPU)
    pilot, pose = prstl.Pilot(flown, episodes=4, particles=256), torch.tensor([start_pose(flown)] * 4)
    for _ in range(4):
        pose = join(world.advance(pose.unbind(1), pilot.step(pose, {"a": False, "b": False})))
    before = pilot._controller.progress.candidates.clone()
    pose[3, 0] += 3
    pilot.step(pose, {"a": [False, True, False, False], "b": False}, looked=[True, True, False, True])
    assert (pilot._controller.progress.candidates > before).tolist() == [False, True, True, True]


@pytest.mark.slow
def test_a_sighting_is_sought_from_where_the_rest_can_still_be_done():
    flights = fly(prstl.load_mission(EXAMPLES / "missions" / "report_back.yaml"), episodes=24, particles=256, beams=3)
    assert flights.success.sum() >= 18


def test_a_target_behind_a_long_wall_is_reached():
    sections = {"targets": {"tom": target(90, 15, 3)}, "regions": {"wall": box(45, -200, 55, 80)}}
    assert fly(mission("F[0,36] tom & G[0,36] !wall", start(10, 10, 45), **sections), beams=2).success.all()


def test_targets_that_must_be_seen_together_are():
    flights = fly(mission("F[0,20] (a & b)", targets={"a": target(55, 50, 1), "b": target(59, 50, 1)}), episodes=8)
    assert flights.success.sum() >= 7


@pytest.mark.slow
def test_the_risk_of_a_whole_flight_stays_within_its_bound_although_every_step_is_planned_anew():
    wary = prstl.load_mission(EXAMPLES / "missions" / "wary.yaml").to_dict()
    chances = []
    for bound in (0.03, 0.9):
        flown = prstl.load_mission(wary | {"formula": f"F[0,24] person & P<{bound} [F[0,24] sentry]"})
        pilot, world = prstl.Pilot(flown, lookahead=12), build_world([flown], CPU)
        pose, controls = torch.tensor([start_pose(flown)]), []
        for _ in range(24):
            incumbent_of(pilot).due.zero_()
            controls.append(pilot.step(pose, {"person": False, "sentry": False}))
            pose = join(world.advance(pose.unbind(1), controls[-1]))
        events = (wary | {"formula": f"F[0,24] {name}"} for name in ("sentry", "person"))
        chances.append([float(prstl.route_probability(one, torch.cat(controls)[None], 20_000)[0]) for one in events])
    (tight_risk, tight_find), (loose_risk, loose_find) = chances
    assert tight_risk < 0.035 < 0.1 < loose_risk
    assert 0.2 < tight_find < loose_find


@pytest.mark.slow
def test_a_sweep_of_a_wide_belief_leaves_few_strips_and_little_overlap():
    changes = {**start(300, 300, 0), "area": {"x": [0, 600], "y": [0, 600]}, "agent.speed": 12}
    changes |= {"agent.turns_deg": [0, 30, -30, 60, -60, 90, -90]}
    camera = {"range": 10, "fov_deg": 360, "alpha": 1, "falloff": math.inf}
    flown = mission("F[0,80] tom", changes, camera=camera, targets={"tom": target(300, 300, 70)})
    spots = 300 + 70 * torch.randn(20_000, 2, generator=torch.Generator().manual_seed(0))
    tour, spiral = (
        float((torch.cdist(spots, route(flown, name)[:, :2]).amin(1) < 10).float().mean())
        for name in ("tour", "spiral")
    )
    best = 1 - math.exp(-80 * 12 * 20 / (2 * math.pi * 70**2))
    assert 0.84 * best < tour < best
    assert 0.8 * best < spiral < best


def test_a_patrol_comes_back_to_each_target_in_time():
    targets = {"a": target(35, 50, 3, speed=0.3), "b": target(70, 50, 3, speed=0.3)}
    flights = fly(mission("G[0,18] (F[0,22] a & F[0,22] b)", targets=targets), episodes=12, beams=4)
    assert flights.success.sum() >= 10


def test_gusts_make_a_route_keep_its_distance_and_cost_it_some_of_its_score():
    regions = {"goal": circle(90, 50, 9), "rock": circle(50, 50, 12)}
    gaps, scores = [], []
    for gust in (0, 1):
        flown = mission(
            "F[0,15] goal & G[0,15] !rock", start(10, 50, 0), targets={}, regions=regions, wind={"gust": gust}
        )
        _, poses, score = flight(flown, beams=3)
        gaps.append(float((poses[0, :, :2] - 50).norm(dim=1).min()) - 12)
        scores.append(float(score[0, 0]))
    assert 0 < gaps[0] < gaps[1] - 1
    assert 0.5 < scores[1] < scores[0] == 1


def test_a_safety_part_that_only_a_sighting_can_keep_does_not_make_the_mission_hopeless():
    flown = mission("F[4,4] (tom & zone)", targets={"tom": target(42, 43, 1)}, regions={"zone": circle(38, 30, 9)})
    assert 0.6 < fly(flown, episodes=1).satisfaction[0, 0] < 0.9


@pytest.mark.parametrize("planner", ["tour", "paper", "greedy", "spiral"])
def test_an_agent_without_a_heading_may_have_the_built_in_camera_if_there_is_nothing_to_see(planner):
    agent = runpy.run_path(str(EXAMPLES / "own_agents.py"))["Holonomic"]()
    assert fly(mission("F[0,3] pad", agent=agent, targets={}, regions={"pad": circle(1, 1, 1)}), planner).success.all()


def test_a_pilot_saved_in_flight_goes_on_with_the_route_and_the_budget_that_it_had(tmp_path):
    wary = prstl.load_mission(EXAMPLES / "missions" / "wary.yaml").to_dict()
    flown = prstl.load_mission(
        wary | {"formula": "F[0,19] person & P<0.2 [F[0,19] sentry] & G[0,19] !a", "regions": {"a": circle(40, 36)}}
    )
    pilot, poses, _ = flight(flown, steps=12, beams=3)
    pilot.save(tmp_path / "pilot.npz")
    pilots, nothing = (pilot, prstl.Pilot.load(tmp_path / "pilot.npz", flown)), dict.fromkeys(flown.targets, False)
    for pose in (poses[:, -1], poses[:, -1] + 1):
        ours, theirs = ((one.step(pose, nothing), one.probability) for one in pilots)
        assert ours == theirs


def test_once_the_target_is_found_a_route_that_keeps_its_safety_parts_is_flown_on():
    flown = mission(
        "F[0,20] tom & G[0,20] field", targets={"tom": target(50, 50, 20)}, regions={"field": box(0, 0, 100, 100)}
    )
    pilot, _, scores = flight(flown, lambda time: time == 5, steps=9, beams=2)
    assert scores[0, 4] < 0.9
    assert scores[0, 5:].tolist() == [1] * 4
    assert pilot._controller.progress.candidates == flight(flown, steps=1, beams=2)[0]._controller.progress.candidates


def test_an_agent_with_momentum_is_steered_by_where_it_is_carried(monkeypatch):
    tune(monkeypatch, {"search.widths": (), "search.first_widths": (80,)})
    agent = runpy.run_path(str(EXAMPLES / "own_agents.py"))["DoubleIntegrator"](thrust=0.6)
    regions = {"a": circle(60, 20, 4), "b": circle(20, 50, 4), "c": circle(70, 70, 4)}
    flown = mission("F[0,60] a & F[0,60] b & F[0,60] c", agent=agent, targets={}, regions=regions)
    assert fly(flown, episodes=1).success.all()


def test_a_search_too_narrow_to_find_the_incumbent_still_keeps_it(monkeypatch):
    flown = prstl.load_mission(EXAMPLES / "missions" / "loiter.yaml")
    pilot, poses, _ = flight(flown, steps=1, beams=1)
    plan = pilot.plan
    monkeypatch.setattr(SearchSchedule, "_feasibility_search", None)
    incumbent_of(pilot).due.zero_()
    pilot.step(poses[:, 1], {})
    assert pilot.probability == 1
    assert pilot._controller.progress.candidates > 0
    assert torch.equal(pilot.plan, plan[:, 1:])


def test_a_route_ends_where_its_safety_parts_do():
    flown = mission("G[0,4] !rock", horizon=30, targets={}, regions={"rock": circle(70, 70)})
    assert int((flight(flown, steps=1)[0].plan >= 0).sum()) == 4


def test_with_the_camera_off_a_dead_end_is_not_chosen_if_there_is_another_way():
    regions = {"goal": circle(50, 56, 4), "wall": box(30, 61, 70, 70)}
    flown = mission("F[0,16] goal & G[0,20] !wall", start(50, 12, 90), stop="camera_off", targets={}, regions=regions)
    pilot, poses, _ = flight(flown)
    assert pilot.succeeded
    assert not touched(flown, poses)["wall"].any()
