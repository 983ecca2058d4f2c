"""The value table against closed forms, and the score against the true chance of the route that it was made for."""

import math
from types import SimpleNamespace

import pytest
import torch
from flying import circle, fly, incumbent_of, mission, problem_of, start, start_pose, target

import torch_prstl as prstl
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.tour.automata.build import Alphabet, automata_of
from torch_prstl.planning.tour.automata.stack import stack
from torch_prstl.planning.tour.config import AbstractionConfig, ConstraintConfig
from torch_prstl.planning.tour.constraints.expiry import Expiry
from torch_prstl.planning.tour.constraints.risk import bounds_of
from torch_prstl.planning.tour.interfaces import Leaves
from torch_prstl.planning.tour.value import calibration, induction
from torch_prstl.planning.tour.value.induction import AbstractMdp, tabulate
from torch_prstl.planning.tour.value.pursuit import FocusedPursuit

WIDE = {"area": {"x": [0, 600], "y": [0, 600]}, "camera.fov_deg": 360, "camera.range": 9, "agent.speed": 12}


def value(formula, travel, hazards=(0.2, 0.2, 0.2), hop=5, **config):
    """At step 0, with the targets a and b and the region r each `hop` apart."""
    alphabet, config = Alphabet(("a", "b", "r"), 2, prstl.parse(formula).horizon), AbstractionConfig(**config)
    parts = automata_of(prstl.parse(formula), alphabet, config)
    automata = stack(parts, alphabet, config.longest_flight)
    curves = (torch.tensor(hazards)[:, None, None, None] * torch.eye(2)[:, None]).expand(3, 2, 2, 2)
    hops, regions = torch.full((3, 3), hop), torch.eye(3)[:, 2:]
    mdp = AbstractMdp._make(
        one[None] for one in (torch.arange(3), torch.ones(2), curves, hops, regions, torch.zeros(()))
    )
    table = tabulate(parts, automata, mdp, config)
    states = automata.follow(automata.roots, torch.zeros(3)).expand(1, 1, 3, -1)
    return float(table.value(automata, Leaves(torch.tensor([0]), states, torch.tensor([[travel]]).float()))[0, 0, 0])


def at_least(finds, looks, chance=0.2):
    return 1 - sum(math.comb(looks, k) * chance**k * (1 - chance) ** (looks - k) for k in range(finds))


@pytest.mark.parametrize(
    ("formula", "travel", "expected"),
    [
        ("F[0,12] a", [3, 0, 0], at_least(1, 9)),
        ("F[0,12] a", [3.5, 0, 0], (at_least(1, 9) + at_least(1, 8)) / 2),
        ("F[8,12] a", [3, 0, 0], at_least(1, 5)),
        ("F[0,12] a", [12, 0, 0], 0),
        ("F[0,20] a & F[0,20] b", [3, 9, 0], at_least(2, 13)),
        ("F[0,20] a & F[0,20] b", [9, 3, 0], at_least(2, 13)),
        ("F[0,10] (a & F[0,8] b)", [3, 30, 0], at_least(1, 7) * at_least(1, 4)),
        ("F[0,20] a & F[20,20] r", [3, 0, 9], at_least(1, 12)),
        ("F[0,9] a & G[0,9] (a -> F[0,5] r)", [3, 0, 30], at_least(1, 6)),
        ("F[0,9] a & G[0,9] (a -> F[0,4] r)", [3, 0, 30], 0),
        ("F[0,4] a | F[0,12] b", [3, 8, 0], 1 - 0.8 * 0.8**4),
        ("G[0,9] !a", [0, 0, 0], 1),
    ],
)
def test_the_table_holds_the_best_tours_chance(formula, travel, expected):
    assert value(formula, travel, **{"luck": 0.0} if expected < 0.1 else {}) == pytest.approx(expected, abs=1e-4)


def test_a_target_just_seen_is_searched_for_along_its_own_curve():
    hazards = 0.2, 0.3, 0.7
    assert value("F[0,0] G[1,4] a", [0, 0, 0], hazards) == pytest.approx(0.2 * 0.7**3, abs=1e-4)


def test_a_formula_whose_automata_are_too_large_has_none(unchecked_shapes):
    names = tuple(f"t{number}" for number in range(10))
    reading, each = (
        (Alphabet(names, 10, 60), AbstractionConfig(most_transitions=10_000)),
        [f"F[0,60] {one}" for one in names],
    )
    assert len(automata_of(prstl.parse(" & ".join(each[:9])), *reading)) == 9
    assert automata_of(prstl.parse(" & ".join(each)), *reading) is None
    assert automata_of(prstl.parse(f"({' & '.join(each[1:])}) | G[0,60] !t0"), *reading) is None


def test_the_deadline_that_a_route_races_is_exact():
    targets, regions = {"a": target(20, 20), "b": target(50, 50)}, {"r": circle(9, 9)}
    flown = mission("F[0,9] (a & F[0,20] b) & (G[0,40] !b | F[0,9] r)", targets=targets, regions=regions)
    expiry = Expiry(dict(enumerate(flown.formula.parts)), flown)
    past = torch.zeros(3, 41)
    past[0, 7] = 1
    lefts = [expiry.after_flight(None, past.numpy(), time) for time in (3, 7, 12)]
    assert [expiry.of(left, [True] * 2, 40) for left in lefts] == [9, 27, 27]
    assert [expiry.of(left, [True] * 2, 15) for left in lefts] == [9, 41, 27]
    past[1, 14] = past[2, 2] = 1
    assert expiry.of(expiry.after_flight(None, past.numpy(), 14), [True] * 2, 40) == 41


@pytest.mark.parametrize(
    ("part", "budget", "lasting"),
    [
        ("P<0.1 [F[0,9] a]", 0.1, True),
        ("P>=0.8 [G[0,9] !a]", 0.2, True),
        ("!P>0.3 [F[0,9] a]", 0.3, True),
        ("G[0,9] P<0.1 [a]", 0.1, False),
        ("G[0,9] (b -> P<0.1 [F[0,3] a])", 0.025, False),
    ],
)
def test_a_p_operator_is_a_budget_for_the_flight_or_for_each_step(part, budget, lasting):
    bounds = bounds_of([prstl.parse("F[0,9] P<0.1 [b]"), prstl.parse(part)], ConstraintConfig())
    assert (bounds.automata.tolist(), bounds.lasting.tolist()) == ([[0], [1]], [lasting])
    assert bounds.budgets.tolist() == pytest.approx([budget])
    assert bounds.spend(torch.tensor([0.5]), torch.tensor([0.25])).tolist() == [0.75 if lasting else 0.5]


@pytest.mark.parametrize(
    ("formula", "changes", "tom"),
    [
        ("F[0,16] tom", {}, target(55, 50, 10, speed=1)),
        ("F[0,16] tom & F[0,16] pad & G[0,16] !pole", {}, target(55, 50, 10)),
        ("F[0,16] tom", {"camera.false_alarm": 0.03}, {**target(55, 50, 10), "cover": {"share": 0.5, "steps": 4}}),
        ("F[0,26] tom", WIDE, target(100, 100, 70)),
        ("F[0,26] tom", WIDE, {**target(100, 100, 70), "motion": {"kind": "random_walk", "speed": 0, "drift": [2, 0]}}),
    ],
    ids=["walking", "with a goal", "cover and false alarms", "grid", "drifting grid"],
)
def test_the_score_for_one_sighting_is_the_true_chance_of_the_route(formula, changes, tom, unchecked_shapes):
    flown = mission(formula, changes, targets={"tom": tom}, regions={"pad": circle(20, 70), "pole": circle(42, 35)})
    assert (resolution_of(flown).side is None) == (changes is not WIDE)
    pilot = prstl.Pilot(flown, beams=2)
    pilot.step(start_pose(flown), {"tom": False})
    controls = incumbent_of(pilot).controls[:, :-1].clamp(min=0)
    chance, _ = prstl.route_probability(flown, controls, samples=20_000)
    assert 0.05 < chance < 0.95
    assert float(pilot.probability) == pytest.approx(float(chance), rel=0.08)


def test_the_first_score_of_a_mission_in_stages_is_near_its_success_rate(unchecked_shapes):
    targets = {"a": target(45, 45, 9), "b": target(80, 40, 9, speed=1)}
    flights = fly(mission("F[0,10] (a & F[0,9] b)", start(30, 10, 70), targets=targets), episodes=200, particles=256)
    assert 0.3 < flights.success.float().mean() < 0.8
    assert float(flights.satisfaction[:, 0].mean()) == pytest.approx(float(flights.success.float().mean()), abs=0.1)


def test_failure_is_laid_to_the_parts_that_may_cause_it():
    targets = {"near": target(40, 35, 2), "far": target(70, 70, 14)}
    flown = mission("F[0,20] near & (F[0,20] far & G[0,20] !pole)", targets=targets, regions={"pole": circle(5, 5)})
    flights = fly(flown, episodes=1, beams=2)
    near, far, pole = flights.parts[0, :, 0].tolist()
    assert near * far == pytest.approx(float(flights.satisfaction[0, 0]))
    assert far < 0.9 * near
    assert pole == 1


def test_a_deadline_that_the_typical_flight_misses_is_unlikely_but_not_hopeless():
    sure = (1.0,) * 3
    chances = [value(f"F[0,9] (a & F[0,{steps}] r)", [0, 0, 0], sure, hop=10) for steps in (6, 7, 10)]
    assert chances == pytest.approx([0, 0.6, 1], abs=1e-3)


def test_a_wanderer_is_harder_to_find_again_the_longer_the_mission(monkeypatch, unchecked_shapes):
    returns = []

    def note(parts, automata, mdp, config):
        returns.append(1 - float((1 - mdp.hazards[0, induction.RETURN, 0, :4, 0]).prod()))
        return tabulate(parts, automata, mdp, config)

    monkeypatch.setattr("torch_prstl.planning.tour.prepare.tabulate", note)
    for steps in (12, 120):
        prstl.Pilot(mission(f"F[0,6] a & F[7,{steps}] a", targets={"a": target(42, 42, 2, speed=3)}), particles=64)
    assert returns[1] < returns[0] - 0.15


def test_a_table_does_not_depend_on_the_others_in_its_batch(unchecked_shapes):
    targets = {"a": target(42, 42, 4, speed=1), "b": target(50, 46, 6, speed=2)}
    formula = "G[0,4] F[0,12] a & F[0,18] (b & F[0,8] r)"
    cases = (12, circle(60, 30, 8)), (20, circle(60, 30, 8)), (20, circle(45, 40, 20)), (4, circle(99, 0, 2))
    missions = [mission(formula, {"camera.range": far}, targets=targets, regions={"r": r}) for far, r in cases]
    alone = [problem_of(one, particles=64).search.leaf.values for one in missions]
    assert (alone[0] - alone[1]).abs().max() > 0.05
    assert torch.equal(problem_of(*missions, particles=64).search.leaf.values, torch.cat(alone))


def test_a_calibration_route_is_measured_as_the_simulator_would_find_it(monkeypatch, unchecked_shapes):
    flown = mission("F[0,30] a & F[0,30] b", targets={"a": target(45, 45, 9, speed=1), "b": target(50, 30, 6)})
    results, measured = [], FocusedPursuit.measured
    monkeypatch.setattr(FocusedPursuit, "measured", lambda *given: results.append(measured(*given)) or results[-1])
    problem_of(flown, particles=1024)
    for name, controls, survival in zip("ab", results[0].controls, results[0].path.beams.accrued.survival, strict=True):
        for steps in (6, 9, 14):
            sought = flown.to_dict() | {"formula": f"F[1,{steps}] {name}"}
            chance, _ = prstl.route_probability(sought, controls[None, :steps].clamp(min=0), samples=20_000)
            assert 1 - float(survival[steps - 1]) == pytest.approx(float(chance), abs=0.025)


def test_a_target_that_lies_on_the_way_to_another_is_not_seen_from_there(monkeypatch):
    mdps, people = [], {"near": target(45, 10, 2), "far": target(90, 10, 2)}
    monkeypatch.setattr(
        "torch_prstl.planning.tour.prepare.tabulate", lambda *given: mdps.append(given[2]) or tabulate(*given)
    )
    problem_of(mission("F[0,40] near & F[0,40] far", start(5, 10, 0), targets=people))
    at_far = mdps[0].hazards[0, induction.FIRST, 1, 0]
    assert at_far[0] == 0 and at_far[1] > 0.3


def test_a_hazard_is_the_mean_rate_of_its_phase_and_goes_on_as_in_the_second_half(unchecked_shapes):
    sighting = 1 - (-torch.tensor([0.1, 0.0, 0.2, 0.4, 0.6, 0.3, 0.5, 0.1, 9])).exp()
    estimate = SimpleNamespace(sighting=sighting[None, :, None].expand(-1, -1, 2))
    route = SimpleNamespace(depth=torch.tensor([8]), path=SimpleNamespace(estimate=estimate))
    found = calibration._hazards(route, torch.tensor([2]), torch.tensor([1.0, 2, 4, 8]), torch.tensor([[True, False]]))
    # What is seen before the arrival counts only for the target that is sought.
    torch.testing.assert_close(-(1 - found[0].T).log(), torch.tensor([[0.3, 0.5, 0.3, 0.3], [0.2, 0.5, 0.3, 0.3]]))


def test_the_belief_after_a_typical_sighting_has_wandered_for_as_many_steps(monkeypatch, unchecked_shapes):
    calls, real = [], calibration._Calibration._sighting_at
    monkeypatch.setattr(
        calibration._Calibration, "_sighting_at", lambda *given: calls.append((given[3], real(*given))) or calls[-1][1]
    )
    all_seeing = {"camera.range": 900, "camera.fov_deg": 360, "camera.falloff": math.inf, "camera.alpha": 0.2}
    problem_of(mission("F[0,30] a", all_seeing, targets={"a": target(45, 45, 0.01, speed=2)}), particles=512)
    ((step, sighting),) = calls
    assert int(step) == 3  # 1 - 0.8 ** 4 is the first to pass a half
    x, y = (part.flatten() for part in sighting.belief.points[:2])
    assert float(((x - 45) ** 2 + (y - 45) ** 2).mean()) == pytest.approx(4 * 2**2, rel=0.15)
