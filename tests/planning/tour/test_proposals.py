"""Each kind of change to a route, made with chosen random numbers on a straight path."""

import math

import pytest
import torch
from flying import mission, problem_of, start, target

from torch_prstl.planning.tour.scenarios.places import Places
from torch_prstl.planning.tour.scenarios.proposals import NOISE_SHAPE, Draws, proposed

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

STEPS = 20
PATH = torch.tensor([[[6.0 * step, 0, 0] for step in range(STEPS + 1)]])
CONTROLS = torch.arange(STEPS)[None] % 2
PLACES = Places(
    torch.tensor([[[60.0, 3], [0, 50]]]), torch.tensor([[3.0, 1]]), torch.tensor([[0, 1]]), torch.tensor([[8.0, 8]])
)
# A detour that begins at step 5, leaves out two steps, and has one visit.
DETOUR = dict.fromkeys(Draws._fields, 0.5) | {"start": 0.51}
VISIT = {"dwell": 0.0, "source": 0.0, "pick": 0.0, "bearing": 0.25, "distance": 0.0, "beside": 0.0}


@pytest.fixture(scope="module")
def scene():
    return problem_of(mission(f"G[0,{STEPS}] a", start(0, 0, 0), targets={"a": target(60, 3)})).scene


def guide_of(scene, visit=None, **draws):
    noise = torch.zeros(1, 3, *NOISE_SHAPE)
    noise[:, :, 0] = torch.tensor(list((DETOUR | draws).values()))
    noise[:, :, 1:, :6] = torch.tensor(list((VISIT | (visit or {})).values()))
    return proposed(scene, CONTROLS, PATH, PLACES, torch.zeros(1, 2, STEPS + 1, 2), noise, None)


def proposal(scene, visit=None, **draws):
    """The steps that keep their controls, and the waypoints after them: a step of the path, or else a position."""
    guide = guide_of(scene, visit, **draws)
    kept = int((guide.fixed[0, 2] >= 0).sum())
    assert torch.equal(guide.fixed[0, 2, :kept], CONTROLS[0, :kept])
    return kept, [
        round(x / 6) if abs(y) < 1e-3 else (round(x, 2), round(y, 2)) for x, y, _ in guide.points[0, 2].tolist()
    ]


@pytest.mark.parametrize("kind", [0.1, 0.5, 0.9])
def test_the_first_two_options_keep_the_controls_and_the_path(scene, kind):
    guide = guide_of(scene, kind=kind)
    assert torch.equal(guide.fixed[0, 0], CONTROLS[0]) and (guide.fixed[0, 1] == -1).all()
    assert torch.equal(guide.points[0, 1, :STEPS], PATH[0, 1:])


@pytest.mark.parametrize(
    ("draws", "kept", "waypoints"),
    [
        ({}, 5, [(60, 3), 8, 9]),
        ({"placing": 0.2}, 0, [(60, 3), 3, 4]),
        ({"length": 0.1}, 5, [(60, 3), 6, 7]),
        ({"length": 0.8}, 5, [(60, 3), 16, 17]),
        ({"further": 0.16}, 5, [(60, 3), 14, 15]),
        ({"visits": 0.1}, 5, [8, 9, 10]),
        ({"visits": 0.8}, 5, [(60, 3), (60, 3), 8]),
        ({"visits": 0.95}, 5, [(60, 3), (60, 3), (60, 3), 8]),
        ({"stays": 0.1}, 5, [(60, 3)] * STEPS),
        ({"backwards": 0.05}, 5, [7, 6, 8, 9]),
        ({"placing": 0.9, "width": 0.0, "start": 0.9}, 8, [(60, 3), 13, 14]),  # around step 10, which is nearest
        ({"placing": 0.9, "width": 0.7, "start": 0.1}, 7, [(60, 3), 14, 15]),
    ],
)
def test_a_detour_leaves_the_path_and_rejoins_it(scene, draws, kept, waypoints):
    found, points = proposal(scene, **draws)
    assert (found, points[: len(waypoints)]) == (kept, waypoints)


@pytest.mark.parametrize(
    ("visit", "waypoints"),
    [
        ({"pick": 0.7}, [(60, 3), 8]),
        ({"pick": 0.8}, [(0, 50), 8]),
        ({"distance": 0.25}, [(60, -1), 8]),  # half the reach away, and facing the place
        ({"distance": 0.25, "bearing": 0.5}, [(64, 3), 8]),
        ({"distance": 0.25, "beside": 0.7}, [(60, 3), 8]),
        ({"dwell": 0.71}, [(60, 3)] * 3 + [8]),
        ({"source": 0.8, "distance": 0.5}, [(30, -18), 8]),  # a quarter of 12 steps from where it begins
        ({"source": 0.95, "distance": 0.5, "pick": 0.76}, [15, 8]),
    ],
)
def test_a_visit_is_near_a_place_or_the_path(scene, visit, waypoints):
    assert proposal(scene, visit)[1][: len(waypoints)] == waypoints


def test_a_visit_faces_its_place_and_drifts_with_it(scene):
    guide = guide_of(scene, {"pick": 0.8})
    assert guide.points[0, 2, 0, 2] == pytest.approx(math.pi / 2) and guide.follows[0, 2, :3].tolist() == [1, 0, 0]


@pytest.mark.parametrize(("stays", "peak"), [(0.5, 1.5), (0.1, -3.0)])
def test_a_bend_is_a_bell_curve_toward_a_place_or_away_from_it(scene, stays, peak):
    guide = guide_of(scene, kind=0.9, width=0.0, start=0.9, stays=stays)
    assert (guide.fixed[0, 2] >= 0).sum() == 6
    steps = torch.arange(7.0, 21)
    expected = torch.stack([6 * steps, peak * (-((steps - 10) / 2).square()).exp()], 1)
    torch.testing.assert_close(guide.points[0, 2, :14, :2], expected, atol=1e-4, rtol=0)


def test_a_direct_change_overwrites_inserts_or_cuts_out_a_stretch(scene):
    old = CONTROLS[0].tolist()
    changed = [guide_of(scene, kind=0.1, length=0.6, choice=0.9, size=size).fixed[0, 2] for size in (0.5, 0.7, 0.9)]
    assert [one.tolist() for one in changed] == [
        old[:5] + [2] * 3 + old[8:],
        old[:5] + [2] * 3 + old[5:-3],
        old[:5] + old[8:] + old[-1:] * 3,
    ]
