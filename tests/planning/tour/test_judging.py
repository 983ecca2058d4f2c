"""How given routes are judged on scenarios: their safety, their worth, and the places that their failures point to."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from flying import CPU, box, circle, mission, problem_of, start, target
from scipy.stats import norm, poisson

from torch_prstl.logic import bits
from torch_prstl.models.team import build_team
from torch_prstl.planning.tour.scenarios import worth
from torch_prstl.planning.tour.scenarios.parts import Outcome, Parts
from torch_prstl.planning.tour.scenarios.places import drifts_of, places_for
from torch_prstl.planning.tour.scenarios.safety import safety_of
from torch_prstl.planning.tour.scenarios.sample import Shape, scenarios_of
from torch_prstl.planning.tour.scenarios.traces import Routes, together, traces_of

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

SURE = {"camera": {"range": 7, "fov_deg": 360, "alpha": 1, "falloff": math.inf}}
WALL = {"wall": box(27, 60, 90, 90)}


class Judge:
    """Of routes that go east from x = 0 at 6 m a step, each along its own y."""

    def __init__(self, formula, changes=None, count=256, paired=False, **sections):
        flown = mission(formula, start(0, 50, 0) | SURE | (changes or {}), **{"targets": {}} | sections)
        self.problem, self.parts, team = problem_of(flown), Parts(flown), build_team([flown], CPU)
        self.scene, self.steps = self.problem.scene._replace(world=team.world), flown.horizon
        self.past = torch.zeros(1, len(flown.signals.names), 1)
        belief = self.problem.prior(torch.zeros(1, dtype=torch.long), 2048, True)
        self.scenarios = scenarios_of(team, belief, self.past, Shape(count, self.steps, paired), 0)

    def traces(self, *drones):
        def of(ys):
            path = torch.tensor([[[[6.0 * step, y, 0] for step in range(self.steps + 1)] for y in ys]])
            return traces_of(self.scene, 0, Routes(path[:, :, 1:, 2].long(), path), self.scenarios)

        return together([of(ys) for ys in drones])

    def safety(self, *drones, depth=99, separation=None):
        request = SimpleNamespace(past=self.past, time=0, flying=torch.ones(1, len(drones), dtype=torch.bool))
        apart = separation and torch.tensor([separation])
        found = safety_of(self.parts, self.scene, request, self.traces(*drones), apart, torch.tensor([depth]))
        return [part[0].long().tolist() for part in found]

    def worth(self, *ys):
        return worth.worth_of(self.parts, self.problem.search.bounds, self.scene, self.traces(ys), self.scenarios)


def outcome(holds, when):
    return Outcome(torch.tensor([[holds]]).bool(), torch.tensor([[when]]))


def test_a_route_breaks_a_wall_or_nearly_does_by_one_or_two_margins():
    judge = Judge("G[0,9] !wall", {"margin": 1}, regions=WALL)
    assert judge.safety([61, 59.5, 58.5, 57]) == [[1, 0, 0, 0], [0, 0, 0, 0], [2, 2, 1, 0]]
    assert [judge.safety([61], depth=depth)[0] for depth in (4, 5)] == [[0], [1]]  # the fifth leg ends at x = 30


def test_the_margin_is_waived_for_the_steps_that_it_takes_to_turn_away():
    near = [Judge("G[0,9] !wall", {"margin": 1}, regions={"wall": box(0, 60, east, 90)}) for east in (15, 20)]
    assert [judge.safety([59.5])[2] for judge in near] == [[0], [2]]


def test_two_drones_break_their_separation_or_nearly_do_by_both_their_margins():
    judge = Judge("G[0,9] !wall", {"margin": 1}, regions=WALL)
    breaks, _, near = judge.safety([0, 0, 0, 0, 0], [4, 6, 8, 10, 61], separation=5.0)
    assert (breaks, near) == ([1, 0, 0, 0, 1], [2, 2, 1, 0, 2])


@pytest.mark.parametrize(("west", "count"), [(69, 1), (75, 0)])
def test_a_part_that_a_sighting_may_lift_is_enforced_for_twelve_steps(west, count):
    judge = Judge("!wall U[0,15] a", targets={"a": target(5, 5)}, regions={"wall": box(west, 60, 99, 90)})
    assert judge.safety([61, 50]) == [[0, 0], [count, 0], [0, 0]]


def test_the_chance_is_the_product_over_independent_targets_and_sooner_is_better():
    people = {"a": target(18, 57, 3), "b": target(42, 40, 3)}
    judge = Judge("F[0,9] a & F[0,9] b", {"agent.speed": 6}, 1024, targets=people)
    found, (x, y) = judge.worth(50), (part[0, :, 0, 0] for part in judge.scenarios.targets)
    seen = (x[..., None] - 6 * torch.arange(1, 10)).hypot(y[..., None] - 50) <= 7
    shares = seen.any(-1).float().mean(1)
    assert shares.tolist() == pytest.approx([norm.cdf(-0.2 / 3), norm.cdf(-3.2 / 3)], abs=0.04)
    torch.testing.assert_close(found.parts[0, 0], shares)
    assert float(found.blind) == pytest.approx(float(shares.prod()))
    assert torch.equal(found.failing[0, 0], ~seen.any(-1)) and found.matters.all() and not found.is_over
    delays = torch.where(seen.any(-1), 1 + seen.float().argmax(-1), -9).float().mean(1) / 9
    expected = (shares + 0.5 / 1024).log() - (0.03 + 0.25 / 2) * delays
    assert float(found.objective) == pytest.approx(float(expected.sum()), abs=1e-5)


def test_a_mission_that_the_past_has_decided_is_over():
    judge = Judge("F[0,0] a & G[0,0] !b & G[0,5] true", targets={"a": target(5, 5), "b": target(5, 5)})
    found = judge.worth(50)
    assert found.is_lost and not found.matters.any() and not found.failing.any() and found.chance == 0


def test_in_gusts_a_route_beside_a_wall_fails_as_often_as_the_error_exceeds_its_distance():
    judge = Judge("G[4,4] !wall", {"wind": {"gust": 0.5}}, regions={"wall": box(0, 60, 90, 90)})
    assert judge.worth(60.5, 59.5, 58.5).blind[0].tolist() == pytest.approx(norm.cdf([-0.5, 0.5, 1.5]), abs=0.02)


@pytest.mark.parametrize("part", ["P<0.1 [F[0,9] a]", "G[0,9] P<0.1 [a]"])
def test_the_risk_is_the_chance_of_the_forbidden_sighting_so_far_or_at_its_worst_step(part):
    judge = Judge(part, targets={"a": target(30, 57, 6)})
    x, y = (one[0, 0, 0, 0] for one in judge.scenarios.targets)
    ever = ((x[:, None] - 6 * torch.arange(1, 10)).hypot(y[:, None] - 50) <= 7).cummax(1).values.float().mean(0)
    expected = ever.diff(prepend=torch.zeros(1)).cummax(0).values if part.startswith("G") else ever
    torch.testing.assert_close(judge.worth(50).risks[0, 0, :, 0], expected)


def test_a_conjunction_is_decided_by_its_last_success_or_its_first_failure():
    both = outcome([1, 1, 0, 0], [3, 3, 3, 3]) & outcome([1, 0, 1, 0], [5, 5, 1, 1])
    assert both.holds.flatten().tolist() == [True, False, False, False] and both.when.flatten().tolist() == [5, 5, 3, 1]


def test_parts_that_share_a_target_form_a_group():
    people = {name: target(5, 5) for name in "abc"}
    parts = Parts(mission("F[0,4] a & F[0,9] c & F[0,7] distance(b) < 3 & F[0,5] (a | b)", targets=people))
    assert sorted(parts.groups) == [((0, 2, 3), (0, 1), True, 7), ((1,), (2,), False, 9)]


def test_a_warning_averts_more_of_a_failure_the_more_time_it_leaves():
    judge = Judge("G[0,10] distance(a) > 3", count=128, paired=True, targets={"a": target(5, 5)})
    holds, when = torch.ones(1, 1, 128, dtype=torch.bool), torch.full((1, 1, 128), 10)
    differences = torch.zeros(1, 1, 1, 10, 64, dtype=torch.bool)
    differences[..., 1, :4] = True  # the warning comes at step 2
    # Twins are 64 apart. Pair 2 fails alike, pair 3 before its warning, and pair 4 without one.
    for scenario, step in {0: 9, 65: 4, 2: 7, 66: 7, 3: 1, 4: 9}.items():
        holds[..., scenario], when[..., scenario] = False, step
    traces = SimpleNamespace(differences=bits.packed(differences))
    found = worth._averted(judge.scene, traces, judge.parts.groups[0], Outcome(holds, when), 10)
    reaction = 1.5 + 3 / math.radians(45)
    assert 128 * float(found) == pytest.approx(0.8 * sum(1 - math.exp(-left / reaction) for left in (7, 2)))


def test_a_group_nearly_always_succeeds_within_two_standard_deviations():
    assert float(worth._finish(outcome([1, 1, 0], [4, 10, 99]))) == 7 + 2 * 3
    assert float(worth._finish(outcome([0], [9]))) == -math.inf


@pytest.mark.parametrize("retries", [0, 2])
def test_spare_time_lets_a_tour_turn_back_for_so_many_misses(retries):
    scene = Judge("G[0,3] a", targets={"a": target(5, 5)}).scene
    turning_back = 8 + 2 * float(scene.scales.sight) / 6
    gain = worth._retried(scene, torch.tensor([[0.5]]), torch.tensor([[retries * turning_back]]))
    assert float(gain) == pytest.approx(poisson.cdf(retries, 0.4) / poisson.pmf(0, 0.4), rel=1e-4)


def test_twins_share_their_luck_and_differ_where_only_one_is_seen():
    judge = Judge("G[0,6] distance(a) > 1", {"camera.alpha": 0.6}, paired=True, targets={"a": target(20, 55, 5)})
    assert torch.equal(*judge.scenarios.luck.chunk(2, -1))
    traces = judge.traces([50])
    first, second = bits.unpacked(traces.uncertain[0, 0, 0]).chunk(2, -1)
    assert torch.equal(bits.unpacked(traces.differences[0, 0, 0]), first != second) and (first != second).any()


def test_places_weigh_most_where_the_route_fails():
    people, goals = {"a": target(20, 57, 3), "b": target(20, 50, 0.1)}, {"far": circle(50, 90), "near": circle(30, 50)}
    judge = Judge("F[0,9] a & G[3,3] b & F[0,9] far & F[0,9] near", targets=people, regions=goals)
    found = judge.worth(50)
    places = places_for(judge.scene, judge.scenarios, found, torch.eye(4)[:, 2:])
    weights, points = places.weights[0], places.points[0]
    of_a, of_b, of_goals = (places.follows[0] == follows for follows in (1, 2, 0))
    fails = found.failing[0, 0, 0]
    np.testing.assert_allclose(weights[of_a][:-1][fails] / weights[of_a][:-1][~fails][0], 101, rtol=1e-4)
    assert float(weights[of_a].sum()) == pytest.approx(1.5 * (float(fails.float().mean()) + 0.01) ** 0.5, rel=1e-4)
    assert float(weights[of_b].sum()) == pytest.approx(1.5 * 0.1, rel=1e-4)
    assert points[of_a][-1].tolist() == pytest.approx([20, 57], abs=0.5)
    within = [(points - torch.tensor(one["center"])).norm(dim=1) < 5.01 for one in goals.values()]
    assert [float(weights[of_goals & one].sum()) for one in within] == pytest.approx([2.1, 1.1], rel=1e-4)
    assert (places.reach[0, of_goals] == 0).all() and (places.reach[0, of_a] == judge.scene.scales.sight).all()


def test_a_drift_is_the_displacement_of_a_targets_mean():
    scenarios = Judge("G[0,3] a", targets={"a": target(5, 5)}).scenarios
    x, y = scenarios.targets
    drifts = drifts_of(scenarios._replace(targets=(x + 2 * torch.arange(3)[:, None], y)))
    expected = torch.tensor([[[0.0, 0]] * 4, [[0, 0], [0, 0], [2, 0], [4, 0]]])
    torch.testing.assert_close(drifts[0], expected, atol=1e-4, rtol=0)
