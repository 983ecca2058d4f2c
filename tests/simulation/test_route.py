import itertools
import math

import pytest
import torch
from flying import CPU, box, circle, mission, start, target

import torch_prstl as prstl
from torch_prstl.simulation import route
from torch_prstl.simulation.route import judge_flight

STRAIGHT = torch.zeros(1, 4, dtype=torch.long)


def chance(x):
    """Of seeing a target at (x, 50) at each step of a flight east from (30, 50)."""
    return [0.9 * math.exp(-(gap**2) / 800) * (0 <= gap <= 20) for gap in (x - 30 - 6 * t for t in range(5))]


def two_places(formula, changes=None, **sections):
    parts = [{"weight": weight, "mean": [x, 50], "std": 1e-3} for weight, x in ((0.3, 45), (0.7, 63))]
    targets = {"tom": {"prior": {"kind": "mixture", "parts": parts}}}
    return mission(formula, {**start(30, 50, 0), **(changes or {})}, targets=targets, **sections)


def enumerated(formula, false_alarm=0.0, may_stop=False):
    traces = torch.tensor(list(itertools.product([0.0, 1.0], repeat=5)))
    cuts = range(1, 6) if may_stop else [5]
    holds = torch.stack([prstl.probability(formula, {"tom": traces * (torch.arange(5) < cut)})[:, 0] for cut in cuts])
    total = 0.0
    for weight, x in ((0.3, 45), (0.7, 63)):
        p = 1 - (1 - torch.tensor(chance(x))) * (1 - false_alarm)
        total += weight * float(torch.where(traces > 0, p, 1 - p).prod(1) @ holds.amax(0))
    return total


@pytest.mark.parametrize(
    "formula",
    [
        "F[0,4] tom",
        "G[0,1] F[0,3] tom",
        "!tom U[1,4] tom",
        "F[0,3] G[0,1] tom",
        "P<0.5 [F[2,4] tom]",
        "Pmin [F[0,4] tom]",
    ],
)
def test_agrees_with_exact_enumeration(formula):
    estimate, error = prstl.route_probability(two_places(formula), STRAIGHT, samples=40_000)
    exact = enumerated(formula)
    assert float(error) == pytest.approx(math.sqrt(exact * (1 - exact) / 40_000), rel=0.1)
    assert float(estimate) == pytest.approx(exact, abs=4 * float(error))


def test_honours_false_alarms_and_the_stop_rule():
    formula = "F[0,4] tom & G[3,4] !tom"
    alarmed = two_places(formula, {"camera.false_alarm": 0.2})
    assert float(prstl.route_probability(alarmed, STRAIGHT)[0]) == pytest.approx(enumerated(formula, 0.2), abs=0.006)
    formula = "F[0,1] tom & G[2,4] !tom"
    stopping = prstl.route_probability(two_places(formula, stop="camera_off"), STRAIGHT)[0]
    assert float(stopping) == pytest.approx(enumerated(formula, may_stop=True), abs=0.006)


def test_honours_cover():
    covered = {**target(45, 50, 1e-3), "cover": {"share": 0.5, "steps": 4}}
    unseen, switch = torch.tensor([0.5, 0.5]), torch.tensor([[0.75, 0.25], [0.25, 0.75]])
    for p in chance(45):
        unseen = (unseen * torch.tensor([1 - p, 1])) @ switch
    estimate, _ = prstl.route_probability(mission("F[0,4] tom", start(30, 50, 0), targets={"tom": covered}), STRAIGHT)
    assert float(estimate) == pytest.approx(1 - float(unseen.sum()), abs=0.006)


def test_honours_wind_and_gusts():
    sections = {"targets": {}, "regions": {"line": box(59, -99, 199, 199)}, "wind": {"steady": [1, 0], "gust": 0.5}}
    estimate, _ = prstl.route_probability(mission("F[0,4] line", start(30, 50, 0), **sections), STRAIGHT)
    # After four steps x is normal, with mean 58 and deviation 1.
    assert float(estimate) == pytest.approx(0.1587, abs=0.005)


def test_a_route_does_not_depend_on_its_company():
    flown, routes = two_places("F[0,4] tom"), torch.tensor([[1, 2, 0, 0], [0, 0, 0, 0]])
    together, _ = prstl.route_probability(flown, routes.numpy(), samples=20_000, seed=4)
    assert together[1] == prstl.route_probability(flown, routes[1:], samples=20_000, seed=4)[0]
    assert together[0] < together[1]


def test_the_papers_score_counts_second_looks_as_fresh_evidence():
    report = judge_flight(two_places("F[0,4] tom"), STRAIGHT[0, :2, None], samples=40_000, seed=0, device=CPU)
    looks = chance(45)[:3]
    assert report.probability == pytest.approx(0.3 * (1 - math.prod(1 - p for p in looks)), abs=0.01)
    assert report.paper_score == pytest.approx(1 - math.prod(1 - 0.3 * p for p in looks), abs=0.01)


@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ([[0, 0]], "shape"),
        ([[0, 0, 0, 3]], "0 to 2"),
        ([[0, 0, 0, -1]], "0 to 2"),
        ([0] * 4, "shape"),
        ([[0, 0.5, 0, 0]], "whole"),
    ],
)
def test_bad_controls_are_refused(controls, message):
    with pytest.raises(ValueError, match=message):
        prstl.route_probability(two_places("F[0,4] tom"), controls)


def test_routes_and_samples_taken_in_pieces_add_up(monkeypatch):
    flown, routes = two_places("F[0,4] tom"), torch.tensor([[0, 0, 0, 0], [1, 1, 1, 1], [0, 0, 0, 0]])
    monkeypatch.setattr(route, "TRACE_ELEMENTS", 5 * 2000)
    monkeypatch.setattr(route, "SAMPLES_AT_ONCE", 1000)
    pieces = [
        (some.start, *traces.shape[:2]) for some, traces, _ in route._sample_traces(flown, routes[..., None], 2500, 0)
    ]
    assert pieces == [(0, 2, 1000), (0, 2, 1000), (0, 2, 500), (2, 1, 1000), (2, 1, 1000), (2, 1, 500)]
    one, two = (prstl.route_probability(flown, routes, samples)[0] for samples in (1000, 2000))
    assert two[0] == two[2] != one[0]
    monkeypatch.setattr(route, "TRACE_ELEMENTS", 1)
    assert [traces.shape[:2] for _, traces, _ in route._sample_traces(flown, routes[:1, :, None], 2, 0)] == [(1, 1)] * 2


def test_the_defaults_are_100_000_samples_of_seed_0():
    flown = two_places("F[0,4] tom")
    estimate = prstl.route_probability(flown, STRAIGHT)
    assert estimate == prstl.route_probability(flown, STRAIGHT, 100_000, 0)
    assert estimate != prstl.route_probability(flown, STRAIGHT, seed=-1)


@pytest.mark.parametrize("options", [{"samples": 0}, {"seed": 0.5}])
def test_bad_counts_are_refused(options, unchecked_shapes):
    with pytest.raises(ValueError, match="must be a whole number"):
        prstl.route_probability(two_places("F[0,4] tom"), STRAIGHT, **options)


def test_a_route_is_flown_by_its_controls_in_order():
    # Left and then right ends at (52.2, 54.2).
    flown = mission("F[4,4] spot & G[0,3] !spot", start(30, 50, 0), targets={}, regions={"spot": circle(52.2, 54.2, 1)})
    routes = [[1, 2, 0, 0], [2, 1, 0, 0], [0, 0, 0, 0], [1, 0, 0, 0]]
    assert prstl.route_probability(flown, routes, samples=3)[0].tolist() == [1, 0, 0, 0]
    assert judge_flight(flown, torch.tensor(routes[0])[:, None], samples=3, seed=0, device=CPU) == (1, 0, 1)


def test_a_seed_means_the_same_worlds_in_every_release():
    flown = mission("F[0,4] tom", {**start(30, 50, 0), "wind.gust": 1}, targets={"tom": target(55, 55, 8, speed=2)})
    assert float(prstl.route_probability(flown, STRAIGHT, 40_000, 3)[0]) == pytest.approx(0.49968, abs=1e-4)
