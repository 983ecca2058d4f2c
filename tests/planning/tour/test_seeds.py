"""The tours and sweeps from which the local search starts."""

import itertools

import numpy as np
import pytest
import torch
from flying import mission, problem_of, start, target

from torch_prstl.planning.tour.scenarios import seeds

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

RING = np.array([[4.0, 0], [0, 4], [-4, 0], [0, -4]])  # its standard deviation along each axis is √8


def distances(places):
    return np.linalg.norm(np.array(places, float)[:, None] - places, axis=-1)


def drone(home, centres=(), sight=10.0, swath=5.0, speed=2.0):
    return seeds._Drone(np.array(home, float), distances([home, *centres]), sight, swath, speed)


def sites(serves, dues):
    return seeds.Sites((), np.array(serves, bool), np.array(dues, float))


def test_without_walls_a_gap_is_a_straight_line():
    places = torch.rand(2, 5, 2, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(seeds._gaps(places, None), torch.cdist(places, places))


@pytest.mark.parametrize("seed", range(6))
def test_no_reversal_and_no_move_of_one_site_shortens_a_path(seed):
    between = distances(np.random.default_rng(seed).random((21, 2)))
    some = np.arange(2, 20)
    path = seeds.shortest_path(between, some).tolist()
    assert sorted(path) == some.tolist()

    def length(order):
        return sum(between[one + 1, other + 1] for one, other in itertools.pairwise([-1, *order]))

    for one, other in itertools.product(range(len(path) + 1), repeat=2):
        rest = path[:one] + path[one + 1 :]
        assert length(rest[:other] + path[one : one + 1] + rest[other:]) > length(path) - 1e-4
        assert one > other or length(path[:one] + path[one:other][::-1] + path[other:]) > length(path) - 1e-4


def test_of_the_sites_that_serve_one_part_the_nearest_to_the_tour_is_taken():
    between = distances([(0, 0), (10, 0), (-12, 0), (14, 0), (1, 0)])
    serves = np.array([[1, 0], [0, 1], [0, 1], [0, 0]], bool)
    assert seeds._needed(between, serves).tolist() == [0, 2]


def test_each_drone_gets_the_sites_on_its_own_side_or_all_if_they_are_too_few():
    centres = [(90, 40), (10, 40), (95, 10), (5, 10)]
    pair = [drone((100, 0), centres), drone((0, 0), centres)]
    assert [own.tolist() for own in seeds._shares(pair, np.arange(4))] == [[2, 0], [3, 1]]
    assert [own.tolist() for own in seeds._shares(pair, np.array([1]))] == [[1], [1]]


def test_tours_try_the_shortest_order_the_fewest_sites_the_deadlines_and_the_reverse():
    centres = np.array([(10.0, 0), (20, 0), (30, 0)])
    known = sites([[1, 0], [0, 1], [1, 0]], [50, 9])
    tours = seeds._tours([drone((0, 0), centres)], [one + RING for one in centres], known, 50, 4)
    assert [tour[:, 0].tolist() for (tour,) in tours] == [[10, 20, 30], [10, 20], [20, 10, 30], [30, 20, 10]]


@pytest.mark.parametrize(("sight", "radius"), [(10, 1.3 * 8**0.5), (0.5, 8**0.5 + 0.5)])
def test_spare_time_is_spent_circling_a_site(sight, radius):
    centre = np.array([30.0, 40])
    tours = seeds._tours([drone((0, 0), [centre], sight)], [centre + RING], sites([[1]], [99]), 45, 3)
    # Of 90 m, the flight there takes 50. A waypoint is set for every two steps.
    assert [len(tour) - 1 for (tour,) in tours] == [0, 5, 10]
    circle = (tours[2][0][1:] - centre) @ [1, 1j]
    np.testing.assert_allclose(circle, radius * np.exp(4j * np.arange(10) / radius), atol=1e-6)


@pytest.mark.parametrize("number", range(8))
def test_a_sweep_covers_the_points_at_the_drones_speed_and_then_comes_back(number):
    points = np.random.default_rng(0).uniform((20, 10), (100, 70), (1500, 2))
    (sweep,) = seeds._sweeps([drone((0, 0))], points, number)
    steps = np.linalg.norm(np.diff(sweep, axis=0, prepend=0), axis=1)
    assert steps[0] == pytest.approx(2) and np.median(steps) == pytest.approx(2) and steps.max() < 2 + 1e-9
    gaps = np.linalg.norm(points[:, None] - sweep[: len(sweep) // 2 + 12], axis=-1).min(1)
    assert (gaps < 6).mean() > 0.96
    assert 0.8 < steps.sum() / (2 * 80 * 60 / 10) < 1.9  # there and back, in lanes 10 m wide
    assert np.linalg.norm(sweep[: len(sweep) // 4] - sweep[-1], axis=1).min() < 2
    moves = np.diff(sweep, axis=0) @ [1, 1j]
    lane = (0, 90, 0, 90, 0, 90, 45, 135)[number]
    assert (abs(np.sin(np.angle(moves) - np.radians(lane))) < 1e-6).mean() > 0.7


def test_drones_sweep_the_band_on_their_own_side():
    points = np.random.default_rng(0).uniform(0, 60, (1500, 2))
    north, south = seeds._sweeps([drone((0, 60)), drone((0, 0))], points, 0)
    assert 31 < north[:, 1].min() < 37 and 23 < south[:, 1].max() < 29


def test_half_the_seeds_are_tours_and_each_waypoint_faces_along_its_way():
    problem = problem_of(mission("G[0,20] a", start(0, 0, 0), targets={"a": target(30, 40)}))
    cloud = torch.tensor(RING + np.array([30, 40])).float()[None]
    known = seeds.Sites([cloud], np.ones((1, 1), bool), np.array([20.0]))
    (guide,) = seeds.seeds_of([problem.scene], [None], [problem.start], known, 20, 4)
    assert guide.points.shape == (1, 4, 20, 3) and (guide.fixed == -1).all() and (guide.follows == 0).all()
    direct, circling, *sweeps = guide.points[0].numpy()
    assert (direct[:, :2] == (30, 40)).all() and len(np.unique(circling, axis=0)) > 5
    for sweep in sweeps:
        moves = np.diff(sweep[:5, :2], axis=0) @ [1, 1j]
        np.testing.assert_allclose(moves, 6 * np.exp(1j * sweep[1:5, 2]), atol=1e-3)
