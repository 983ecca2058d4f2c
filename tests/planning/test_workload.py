from types import SimpleNamespace

import pytest
from flying import CPU, box, circle, mission, target

from torch_prstl.planning import workload
from torch_prstl.planning.settings import PlannerSettings


def errand(horizon=99):
    """Five signals, five edges and eight nodes, which count as two signals more."""
    regions = {"pole": circle(5, 5), "wall": box(0, 0, 1, 1)}
    targets = {name: target(9, 9) for name in "abc"}
    return mission(f"F[0,{horizon}] (a & b & c) & !pole", targets=targets, regions=regions)


@pytest.mark.parametrize(
    ("horizon", "settings", "size"),
    [
        (40, {}, (10, 12)),
        (7, {"beams": 3}, (3, 7)),
        (0, {}, (10, 1)),
        (40, {"lookahead": 20}, (10, 20)),
        (40, {"name": "paper"}, (10, 40)),
        (40, {"name": "greedy"}, (1, 1)),
        (4, {"name": "exhaustive"}, (27, 4)),
        (40, {"name": "exhaustive", "lookahead": 9}, (6561, 9)),
    ],
)
def test_the_width_and_depth_of_a_search(horizon, settings, size):
    assert workload.search_size(errand(horizon), PlannerSettings(**settings)) == size


def test_exhaustive_search_stops_at_19_683_routes():
    flown = mission("F[0,99] tom", agent=SimpleNamespace(start=(0, 0, 0), controls=2, step=None))
    with pytest.raises(ValueError, match=r"2\^15 routes, past its limit of 19,683; .* at most 14,"):
        workload.search_size(flown, PlannerSettings("exhaustive", lookahead=15))


@pytest.mark.parametrize(
    ("planner", "particles", "elements"),
    [
        ("paper", 1000, 30 * (3000 + 700 + 20)),
        ("tour", 1000, 30 * (3000 + 8 * 5 + 4 * (4 * 5 * 3) + 64)),
        ("lawnmower", 10, 3 * (30 + 700 + 20)),
        ("greedy", 10, 13 * 5 * 700),
    ],
)
def test_a_step_holds_particles_traces_and_edges_for_each_candidate_or_else_the_trials(planner, particles, elements):
    assert workload.elements_per_step(errand(), PlannerSettings(planner), particles) == elements


def test_memory_is_counted_to_the_byte(monkeypatch):
    resident = 96 * 3000 + 100 * (64 + 16 * 5)
    assert workload.footprint_of(errand(), PlannerSettings("paper"), 1000, 9) == (*[24 * 111_600 + resident] * 2, False)
    monkeypatch.setattr(workload, "free_bytes", lambda device: 7 * resident)
    workload.require_memory(errand(), 1000, 7, CPU)
    with pytest.raises(ValueError, match="lower episodes"):
        workload.require_memory(errand(), 1000, 8, CPU)


def test_an_episode_may_need_32_gb():
    workload.check_workload(errand(), PlannerSettings("paper", 150), 10**6)
    with pytest.raises(ValueError, match="need 34 GB, past the limit of 32 GB"):
        workload.check_workload(errand(), PlannerSettings("paper", 168), 10**6)
    with pytest.raises(ValueError, match="beams: 100,001 is past the limit"):
        workload.check_workload(errand(), PlannerSettings("random", 100_001), 1)


@pytest.mark.parametrize(("planner", "episodes"), [("paper", 31), ("tour", 68)])
def test_compiling_pays_from_four_billion_camera_evaluations(planner, episodes):
    # 49 plans an episode, each 24 or 12 steps deep, of about 110,000 elements.
    settings = PlannerSettings(planner)
    assert not workload.repays_compiling(errand(), settings, 1000, episodes - 1)
    assert workload.repays_compiling(errand(), settings, 1000, episodes)
    assert not workload.repays_compiling(errand(), PlannerSettings("greedy"), 1000, 10**7)


@pytest.mark.parametrize(("planner", "episodes", "repays"), [("paper", 1, True), ("tour", 1, False), ("tour", 8, True)])
def test_on_a_gpu_compiling_pays_by_the_launches_saved(planner, episodes, repays):
    assert workload.repays_compiling(errand(), PlannerSettings(planner), 16, episodes, "cuda") == repays


@pytest.mark.parametrize("key", ["beams", "lookahead"])
def test_settings_check_their_own_counts(key):
    with pytest.raises(ValueError, match=f"planner.{key}: must be a whole number"):
        PlannerSettings(**{key: 0})
