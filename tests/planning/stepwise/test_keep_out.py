import math

import pytest
import torch
from flying import CPU, box, mission

import torch_prstl as prstl
from torch_prstl.models.world import build_world
from torch_prstl.planning.stepwise.keep_out import forbidden_schedule, margin, meeting_chances
from torch_prstl.planning.travel import Scales


def test_a_region_is_banned_only_in_the_windows_that_forbid_it_outright():
    formula = prstl.parse("G[1,2] !a & G[4,4] !a & F[0,5] !b & G[0,5] c & G[0,5] !tom & !F[3,5] d")
    banned = forbidden_schedule(formula, ("a", "b", "c", "d"), 5)
    assert banned.int().tolist() == [[0, 1, 1, 0, 1, 0], [0] * 6, [0] * 6, [0, 0, 0, 1, 1, 1]]


@pytest.mark.parametrize(
    ("gust", "depth", "metres"), [(0, 3, 0.012), (0.4, 1, 1.012), (0.4, 4, 2.012), (0.4, 9, 2.012)]
)
def test_the_margin_grows_with_the_gusts_of_four_steps(gust, depth, metres):
    world, scales = build_world([mission(wind={"gust": gust})], CPU), Scales._make([torch.tensor([6.0])] * 6)
    assert float(margin(world, scales, torch.tensor(depth))) == pytest.approx(metres)


def test_the_chance_of_meeting_a_region_falls_smoothly_across_its_edge():
    world = build_world([mission(regions={"wall": box(0, 0, 50, 100)})], CPU)
    leg = torch.tensor([[[40.0, 48, 49, 50, 51, 52, 60]]]), torch.full((1, 1, 7), 50.0)
    # Smootherstep is the distribution function of Beta(3, 3): the chance of 3 or more successes in 5.
    quarter = sum(math.comb(5, k) * 0.25**k * 0.75 ** (5 - k) for k in (3, 4, 5))
    chances = meeting_chances(world, leg, leg, torch.tensor([2.0]))
    assert chances.flatten().tolist() == pytest.approx([1, 1, 1 - quarter, 0.5, quarter, 0, 0], abs=1e-6)
    inside = torch.linspace(48, 48.1, 500)[None, None], torch.full((1, 1, 500), 50.0)
    assert meeting_chances(world, inside, inside, torch.tensor([2.0])).max() == 1
