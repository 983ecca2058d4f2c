import math

import pytest
import torch
from flying import CPU, box, circle, mission, polygon, target
from mission_files import map_data

from torch_prstl.belief.filter import prior_points
from torch_prstl.mission.loading import load_mission
from torch_prstl.models.noise import Stream, episode_keys, uniform
from torch_prstl.models.priors import sample_targets
from torch_prstl.models.team import batch_key
from torch_prstl.models.world import build_world, start_states

L_SHAPE = [(0, 0), (100, 0), (100, 40), (40, 40), (40, 100), (0, 100)]


def state(*numbers):
    return tuple(torch.tensor([float(number)]) for number in numbers)


def test_the_agent_moves_along_its_old_heading_then_turns_and_drifts_with_the_wind():
    world = build_world([mission(wind={"steady": [1, -2]})], CPU)
    after = world.advance(state(0, 0, math.pi / 2), torch.tensor([1]))
    assert torch.cat(after).tolist() == pytest.approx([1, 4, 0.75 * math.pi], abs=1e-6)


@pytest.mark.parametrize(
    ("fov", "point", "in_view"),
    [
        (60, (10, 0), True),
        (60, (10, 5.7), True),
        (60, (10, 5.8), False),
        (60, (20.1, 0), False),
        (60, (-10, 0), False),
        (270, (-5, 6), True),
        (270, (-6, 5), False),
        (360, (-10, 0), True),
    ],
)
def test_the_cameras_likelihood(fov, point, in_view):
    world = build_world([mission(changes={"camera.fov_deg": fov})], CPU)
    expected = in_view * 0.9 * math.exp(-(point[0] ** 2 + point[1] ** 2) / 800)
    assert float(world.detection(state(0, 0, 0), state(*point))) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("falloff", [1, 30, 800, math.inf])
def test_the_compiled_cameras_series_is_within_its_stated_error(falloff, monkeypatch):
    world = build_world([mission(changes={"camera.falloff": falloff})], CPU)
    agent, points = (torch.zeros(1, 1),) * 3, (torch.linspace(0, 30, 3000)[None], torch.zeros(1, 3000))
    exact = world.detection(agent, points)
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.testing.assert_close(world.detection(agent, points, rough=True), exact, atol=1e-4, rtol=0)


def test_a_walk_has_nine_equally_likely_moves_and_stops_at_the_edge():
    walker = {**target(50, 50), "motion": {"kind": "random_walk", "speed": 2, "drift": [0.5, 0]}}
    motion = build_world([mission(targets={"tom": walker})], CPU).motion
    noise = ((torch.arange(900) + 0.5) / 900)[None, :, None]
    x, y = motion.step((torch.full((1, 1, 900), 50.0),) * 2, noise)
    moves, counts = torch.stack([x - 50.5, y - 50], -1)[0, 0].round(decimals=3).unique(dim=0, return_counts=True)
    assert counts.tolist() == [100] * 9
    assert sorted(moves.norm(dim=1).tolist()) == pytest.approx([0] + [2] * 8, abs=1e-3)
    assert motion.step((torch.full((1, 1, 900), 99.9),) * 2, noise)[0].max() == 100


def test_cutting_a_mixture_to_the_area_reweighs_its_parts():
    parts = [{"weight": 1, "mean": [0, 50], "std": 3}, {"weight": 1, "mean": [70, 50], "std": [2, 6]}]
    points = prior_points(mission(targets={"tom": {"prior": {"kind": "mixture", "parts": parts}}}), 6000)[0]
    west = points[:, 0] < 35
    assert points.min() >= 0
    assert west.float().mean() == pytest.approx(1 / 3, abs=0.005)
    assert points[west, 0].mean() == pytest.approx(3 * math.sqrt(2 / math.pi), abs=0.05)
    assert points[~west].std(0).tolist() == pytest.approx([2, 6], rel=0.02)


@pytest.mark.parametrize(
    ("region", "leg", "expected"),
    [
        (box(50, 0, 50.01, 100), (47, 50, 53, 50), True),
        (box(50, 0, 50.01, 100), (43, 50, 49, 50), False),
        (box(10, 10, 90, 90), (47, 50, 53, 50), True),
        (box(50, 50, 60, 60), (48, 52, 52, 48), True),
        (circle(50, 50, 1), (47, 50.9, 53, 50.9), True),
        (circle(50, 50, 1), (47, 51.1, 53, 51.1), False),
        ({**circle(50, 50), "outside": True}, (47, 50, 53, 50), False),
        ({**circle(50, 50), "outside": True}, (50, 50, 56, 50), True),
        (polygon(*L_SHAPE, outside=True), (39, 43, 43, 39), True),
        (polygon(*L_SHAPE, outside=True), (37, 42, 42, 37), False),
        (polygon(*L_SHAPE, outside=True), (0, 7, 6, 7), False),
    ],
)
def test_a_region_is_true_when_the_leg_meets_it(region, leg, expected):
    world = build_world([mission(regions={"zone": region})], CPU)
    assert bool(world.touches(state(*leg[:2]), state(*leg[2:]))) == expected


def test_noise_is_uniform_and_independent_across_every_part_of_its_key():
    def draw(seed=0, episode=0, step=0, stream=Stream.CAMERA):
        return uniform(episode_keys([seed], [episode], CPU), step, stream, (40_000,))[0]

    draws = torch.stack([draw(), draw().roll(1), draw(seed=1), draw(episode=1), draw(step=1), draw(stream=Stream.GUST)])
    assert (draws.corrcoef() - torch.eye(6)).abs().max() < 0.02
    assert (draws[0].histc(20, 0, 1) - 2000).abs().max() < 180
    assert torch.equal(uniform(episode_keys([0, 0], [5, 0], CPU), 0, Stream.CAMERA, (40_000,))[1], draws[0])


def test_missions_share_a_batch_when_only_numbers_differ():
    numbers = {"camera.alpha": 0.5, "agent.speed": 3, "wind.gust": 1}
    assert batch_key(mission(changes=numbers, targets={"tom": target(5, 5, speed=2)})) == batch_key(mission())
    assert batch_key(mission(changes={"agent.turns_deg": [0, 9]})) != batch_key(mission())
    rare, common = (batch_key(mission(changes={"camera.false_alarm": rate})) for rate in (0.01, 0.1))
    assert rare == common != batch_key(mission())
    assert batch_key(mission("F[0,8] tom")) != batch_key(mission())


def test_headings_and_turns_wrap_round():
    flown = mission(changes={"agent.turns_deg": [405, -350], "agent.start.heading_deg": 530})
    world, pose = build_world([flown], CPU), start_states([flown])
    assert world.agent.turns[0].rad2deg().tolist() == pytest.approx([45, 10])
    assert pose[0].tolist() == pytest.approx([30, 10, math.radians(170)])
    assert float(world.advance(pose.unbind(1), torch.tensor([0]))[2].rad2deg()) == pytest.approx(-145)


def test_cover_comes_and_goes_at_the_stated_rates():
    targets = {"tom": {**target(50, 50), "cover": {"share": 0.2, "steps": 5}}, "ann": target(50, 50)}
    flown = mission(targets=targets)
    noise = ((torch.arange(1000) + 0.5) / 1000)[None, :, None].expand(2, -1, 2)
    place, motion = torch.full((1, 2, 1000), 50.0), build_world([flown], CPU).motion
    hidden = [motion.step((place, place, place * 0 + was), noise)[2][0].mean(1).tolist() for was in (0, 1)]
    assert hidden == [pytest.approx([0.05, 0]), pytest.approx([0.8, 0])]
    assert sample_targets([flown], noise[None, ..., :1].expand(-1, -1, -1, 4))[2][0].mean(1).tolist() == pytest.approx(
        [0.2, 0]
    )


def test_a_walker_drifts_both_ways_and_is_stopped_by_every_edge():
    walker = {**target(50, 50), "motion": {"kind": "random_walk", "speed": 0, "drift": [1, -2]}}
    motion = build_world([mission(targets={"tom": walker}, area={"x": [10, 90], "y": [20, 70]})], CPU).motion
    x, y = motion.step((torch.tensor([[[50.0, 0, 99]]]),) * 2, torch.full((1, 3, 1), 0.5))
    assert (x.flatten().tolist(), y.flatten().tolist()) == ([51, 10, 90], [48, 20, 70])


def test_a_uniform_prior_covers_the_area_more_evenly_than_chance():
    flown = mission(targets={"tom": {"prior": {"kind": "uniform"}}}, area={"x": [10, 90], "y": [-20, 20]})
    counts, _ = torch.histogramdd(prior_points(flown, 3200)[0], [4, 4], range=[10.0, 90, -20, 20])
    assert (counts - 200).abs().max() <= 6


def test_a_map_prior_fills_each_cell_evenly_by_its_weight(tmp_path):
    (tmp_path / "map.csv").write_text("1,0,0,3\n")
    counts, _ = torch.histogramdd(
        prior_points(load_mission(map_data(tmp_path / "map.csv")), 3200)[0], [8, 2], range=[0.0, 100] * 2
    )
    assert counts.flatten().tolist() == pytest.approx([200] * 4 + [0] * 8 + [600] * 4, abs=8)


def test_a_seed_means_the_same_numbers_in_every_release():
    keys = episode_keys([7], [3], CPU)
    draws = [int(uniform(keys, 2, stream, (2,))[0, 1] * 2**24) for stream in list(Stream)[:11]]
    assert draws == [
        2981303,
        14126281,
        13980325,
        13473073,
        3975231,
        10440289,
        3340889,
        14094785,
        4769045,
        8110083,
        5690333,
    ]


@pytest.mark.parametrize(
    ("changes", "shared"),
    [
        ({"regions.zone": box(1, 1, 5, 5)}, True),
        ({"regions.zone": polygon((0, 0), (9, 0), (0, 9))}, False),
        ({"regions.zone": circle(5, 5)}, False),
        ({"regions.zone.outside": True}, False),
        ({"camera.fov_deg": 360}, False),
        ({"stop": "camera_off"}, False),
        ({"targets.tom.cover": {"share": 0.5, "steps": 4}}, False),
    ],
)
def test_missions_of_another_shape_do_not_share_a_batch(changes, shared):
    one, other = (mission(changes=each, regions={"zone": box(0, 0, 9, 9)}) for each in ({}, changes))
    assert (batch_key(one) == batch_key(other)) == shared


def test_the_view_turns_with_the_agent_and_false_alarms_fill_in_for_misses():
    world = build_world([mission(changes={"camera.false_alarm": 0.25})], CPU)
    offset = torch.polar(torch.full((1, 4), 10.0), torch.tensor([[-31.0, -29, 29, 31]]).deg2rad() + 2)
    agent, seen = [part[:, None] for part in state(3, 4, 2)], 0.9 * math.exp(-1 / 8)
    reports = world.alarm(world.detection(tuple(agent), (3 + offset.real, 4 + offset.imag), rough=True))
    assert reports[0].tolist() == pytest.approx([0.25, *[1 - 0.75 * (1 - seen)] * 2, 0.25])
