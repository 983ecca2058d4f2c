import pytest
import torch
from flying import CPU, circle, fly, mission, start, target

import torch_prstl as prstl
from torch_prstl.models.team import batch_key
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.simulation.simulator import Episode, simulate


def errand(changes=None):
    sections = {
        "targets": {"a": target(55, 35, 7, speed=1), "b": target(40, 55, 7)},
        "regions": {"pole": circle(42, 30, 3)},
        "wind": {"steady": [0.5, 0], "gust": 0.1},
    }
    return mission("G[0,3] F[0,12] a & F[0,15] b & G[0,15] !pole", changes, **sections)


@pytest.mark.parametrize("planner", ["tour", "paper"])
@pytest.mark.parametrize("formula", ["F[0,6] x > {} & F[0,6] tom", "F[0,6] distance(tom) < {} & G[0,6] y < 45"])
def test_missions_that_differ_in_a_predicates_level_share_a_batch_and_fly_as_alone(formula, planner, unchecked_shapes):
    missions = [mission(formula.format(level), targets={"tom": target(60, 50, 9)}) for level in (5, 40, 90)]
    assert len(set(map(batch_key, missions))) == 1
    episodes = [Episode(one, 0, number) for one in missions for number in range(2)]
    together = simulate(episodes, PlannerSettings(planner, 3), particles=32, device=CPU, compile=False)
    alone = [fly(one, planner, 2, particles=32, beams=3) for one in missions]
    assert torch.equal(together.satisfaction, torch.cat([one.satisfaction for one in alone]))
    assert torch.equal(together.poses, torch.cat([one.poses for one in alone]))
    assert not torch.equal(alone[0].satisfaction, alone[2].satisfaction)


def test_predicates_that_are_one_signal_in_one_mission_and_two_in_another_do_not_share_a_batch():
    keys = [batch_key(mission(f"F[0,9] x > 40 & G[0,{last}] x > {level}")) for last, level in ((3, 40), (3, 7), (4, 7))]
    assert len(set(keys)) == 3


@pytest.mark.parametrize("planner", ["tour", "paper", "greedy", "random"])
def test_an_episode_flies_the_same_alone_as_in_a_batch(planner, unchecked_shapes):
    batch, alone = fly(errand(), planner, 7, particles=100), fly(errand(), planner, [5], particles=100)
    assert torch.equal(batch.poses[5], alone.poses[0])
    assert torch.equal(batch.satisfaction[5], alone.satisfaction[0])
    assert not torch.equal(batch.poses[5], batch.poses[4])


def test_rows_with_different_numbers_fly_as_they_would_alone(unchecked_shapes):
    other = errand({"camera.alpha": 0.5, "agent.speed": 4, "regions.pole.radius": 6, "agent.turns_deg": [0, 60, -30]})
    episodes = [Episode(errand(), 0, 0), Episode(other, 0, 0)]
    mixed = simulate(episodes, PlannerSettings(), particles=128, device=CPU, compile=False)
    assert torch.equal(mixed.poses[1], fly(other, episodes=1).poses[0])


def test_a_row_has_its_gusts_beside_one_that_has_none():
    episodes = [Episode(mission("F[3,3] tom", wind={"gust": gust}), 0, 0) for gust in (0, 2)]
    calm, gusty = simulate(episodes, PlannerSettings("random"), particles=8, device=CPU, compile=False).poses
    assert calm[:, 0, :2].diff(dim=0).norm(dim=1).tolist() == pytest.approx([6] * 3)
    assert torch.equal(gusty, fly(episodes[1].mission, "random", 1, particles=8).poses[0])


def test_planners_meet_the_same_hidden_targets(unchecked_shapes):
    tour, random = (
        fly(errand(), planner, size, record=[1]).frames[1] for planner, size in (("tour", 2), ("random", 3))
    )
    assert min(len(tour), len(random)) > 3
    assert all(torch.equal(one.targets, two.targets) for one, two in zip(tour, random, strict=False))


def test_verdicts_agree_with_the_semantics_and_come_early():
    flown = errand()
    flights = fly(flown, "greedy", 32, particles=32)
    signals = dict(zip(["a", "b", "pole"], torch.cat([flights.seen[:, 0], flights.touched], 1).unbind(1), strict=True))
    assert torch.equal(prstl.probability(flown.formula, signals)[:, 0] == 1, flights.success)
    assert torch.equal(flights.satisfaction[:, -1] == 1, flights.success)
    assert 0 < flights.success.sum() < 32
    assert flights.steps.min() < 15


def test_camera_off_ends_the_search_when_jerry_is_found():
    sections = {"targets": {"tom": target(45, 50, 1), "jerry": target(75, 50, 1)}}
    formula = "F[0,12] tom & G[0,12] (P=1 [tom] -> F[0,9] jerry)"
    off, on = (
        fly(mission(formula, start(30, 50, 0), stop=stop, **sections), "paper") for stop in ("camera_off", "decided")
    )
    assert off.success.all()
    assert torch.equal(off.steps, off.seen[:, 0, 1].float().argmax(1))
    assert (on.steps >= 12).all()


def test_false_alarms_can_satisfy_a_formula_but_are_no_true_success():
    flights = fly(mission("F[0,3] tom", {"camera.false_alarm": 0.5}), "random", 200, particles=8)
    assert flights.success.float().mean() == pytest.approx(1 - 0.5**4, abs=0.06)
    assert not flights.true_success.any()


def test_a_formula_without_a_future_is_judged_at_once():
    flights = fly(mission("home", targets={}, regions={"home": circle(30, 10)}))
    assert flights.success.all()
    assert flights.plans.sum() == 0


@pytest.mark.parametrize(
    ("name", "effect", "sizes"),
    [
        ("windy", "wind", {"episodes": 24, "particles": 96, "beams": 2, "lookahead": 6, "planner": "paper"}),
        ("forest", "cover", {"episodes": 48, "particles": 128, "beams": 4}),
        pytest.param(
            "false_alarms", "false_alarm", {"episodes": 64, "particles": 96, "beams": 4}, marks=pytest.mark.slow
        ),
    ],
)
def test_modelling_an_effect_beats_ignoring_it(name, effect, sizes, unchecked_shapes):
    flown = prstl.load_mission(name)
    told, untold = (fly(flown, **sizes, ignore=ignore) for ignore in ((), (effect,)))
    assert told.success.sum() >= untold.success.sum() + 4
