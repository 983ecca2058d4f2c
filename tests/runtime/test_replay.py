from collections import Counter as Counted
from types import SimpleNamespace

import pytest
import stand_in
import torch
from features import chase, errand
from flying import circle, fly, mission, target, tune

import torch_prstl as prstl
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.tour.replayed import ReplayedPlanner
from torch_prstl.runtime.deadline import within
from torch_prstl.runtime.graph_pool import GraphPool, can_capture, sharing
from torch_prstl.runtime.replay import Replayer
from torch_prstl.runtime.tensors import listed
from torch_prstl.simulation.simulator import Episode, Simulator


def costs_of(step, replayer, monkeypatch):
    """Launches, those of graphs included, and waits; or None for a step that had a graph to record."""
    recorded, record = [], Replayer._record
    with monkeypatch.context() as patch:
        patch.setattr(Replayer, "_record", lambda *arguments: recorded.append(1) or record(*arguments))
        stand_in.books.clear()
        result, books = step(), stand_in.books
    assert replayer.enabled
    return result, None if recorded else (books.launches.total() + books.graphs.total(), books.waits.total())


@pytest.mark.compiles
@pytest.mark.slow
def test_a_step_on_a_gpu_makes_at_most_100_launches_and_3_waits_and_the_flights_of_a_cpu(monkeypatch):
    # So that the host has to work out expiries, as it does for large formulas.
    tune(monkeypatch, {"abstraction.most_transitions": 100, "calibration.deepest": 4, "calibration.longest_stay": 2})
    monkeypatch.setattr("torch_prstl.runtime.replay.FEWEST_ROWS", 4)
    flown = mission(
        "F[0,9] (tom & F[0,24] jerry)", targets={"tom": target(50, 45, 8, speed=2), "jerry": target(60, 55)}
    )
    regions = {"pad": circle(60, 50), "pole": circle(42, 30, 3)}
    bound = mission("F[0,7] tom & F[4,10] pad & G[0,10] !pole", targets={"tom": target(50, 45, 8)}, regions=regions)
    flights, device = [fly(one, episodes=12, particles=32) for one in (bound, flown)], stand_in.start()
    for one, expected, most_waits in zip((bound, flown), flights, (3, 2), strict=True):
        episodes = [Episode(one, 0, number) for number in range(12)]
        simulator = Simulator(episodes, PlannerSettings(), particles=32, device=device, compile=True)
        costs, left = set(), True
        while left:
            left, cost = costs_of(simulator.step, simulator.controller.compiler.replayer, monkeypatch)
            costs.add(cost)
        assert stand_in.differences(simulator.recording(), expected) == []
        assert max(launches for launches, _ in costs - {None}) <= 100
        assert 2 <= max(waits for _, waits in costs - {None}) <= most_waits  # in a step that searches
    assert simulator.controller.policy.problem.expiry is not None

    monkeypatch.setattr("torch_prstl.interface.setup.resolve_device", lambda name: device)
    pilot, costs = prstl.Pilot(flown, episodes=12, particles=32, compile=True), set()
    for now in range(int(expected.steps.max())):
        inputs = expected.poses[:, now, 0], dict(zip(flown.targets, expected.seen[:, 0, :, now].T, strict=True))
        replayer = pilot._controller.compiler.replayer
        costs.add(costs_of(lambda inputs=inputs: pilot.step(*inputs), replayer, monkeypatch)[1])
    assert max(launches for launches, _ in costs - {None}) <= 100
    assert max(waits for _, waits in costs - {None}) == 3


@pytest.mark.compiles
@pytest.mark.slow
def test_searches_that_need_the_host_replay_each_depth_with_the_same_result(monkeypatch):
    left, replan = [], ReplayedPlanner.replan
    monkeypatch.setattr(ReplayedPlanner, "replan", lambda *given: left.append(replan(*given)) or left[-1])
    cases = (errand(gust=4), "tour"), (chase(), "paper")
    expected, device = [fly(*case, particles=32) for case in cases], stand_in.start()
    for case, flights in zip(cases, expected, strict=True):
        stand_in.books.clear()
        assert stand_in.differences(fly(*case, particles=32, device=device, compile=True), flights) == []
        assert stand_in.books.graphs["replayed"] > 2 * stand_in.books.graphs["compiled"] > 0
    assert {0, 1} <= {len(rows) for _, rows in left}  # at times a gust makes one route break its constraint


class Counter:
    def __init__(self):
        self.count = torch.zeros(2)

    def add(self, step):
        return 2 * self.count.add_(step)


def sound(work, device):
    return SimpleNamespace(replay=work)


def idle(work, device):
    return SimpleNamespace(replay=lambda: None)


def refused(work, device):
    work()
    raise RuntimeError("operation not permitted\nwhen stream is capturing")


@pytest.mark.parametrize(
    ("capture", "cause"), [(sound, None), (idle, "a replay gave another result"), (refused, "operation not permitted")]
)
def test_a_recording_is_checked_and_given_up_with_a_notice_and_no_step_is_lost(capture, cause, caplog):
    replayer, counter = Replayer(True), Counter()
    replayer._pool.capture = capture
    results = [replayer.run(counter.add, step, changes=counter.count).tolist() for step in (1, 1, 3, 1)]
    assert results == [[2, 2], [4, 4], [10, 10], [12, 12]]
    notice = f"CUDA graphs are not usable here, so kernels are launched one by one ({cause})"
    assert (replayer.enabled, caplog.messages) == ((False, [notice]) if cause else (True, []))


def test_nothing_is_recorded_under_a_deadline():
    replayer, counter = Replayer(True), Counter()
    replayer._pool.capture = refused
    with within(60.0):
        assert replayer.run(counter.add, 1, changes=counter.count).tolist() == [2, 2]
    assert replayer.enabled


def test_results_of_a_replayed_function_outlast_its_next_call():
    replayer, shared = Replayer(True), torch.ones(1)
    replayer._pool.capture = sound

    def scaled(static, rows, shared):
        return static * rows + shared

    results = [
        replayer.call(scaled, static, torch.tensor([row]), shared) for static, row in ((2, 1.0), (2, 5.0), (3, 5.0))
    ]
    assert torch.cat(results).tolist() == [3, 11, 16]


def test_batches_that_share_a_pool_record_a_function_once_and_drop_what_a_whole_batch_has_not_used():
    pool, captures = GraphPool(), []
    pool.capture = lambda work, device: captures.append(1) or sound(work, device)
    for function, value, recorded in ((torch.neg, 1, 1), (torch.neg, 2, 1), (torch.abs, 3, 2), (torch.neg, 4, 3)):
        with sharing(pool):
            assert Replayer(True).call(function, torch.tensor([value])) == function(torch.tensor(value))
        assert len(captures) == recorded


@pytest.mark.compiles
@pytest.mark.slow
def test_a_second_batch_on_a_gpu_uses_the_first_ones_pool_and_graphs_and_flies_as_on_the_cpu(monkeypatch):
    tom = {"tom": target(50, 45, 8, speed=1)}
    missions = [mission("F[0,6] tom", {"camera.alpha": alpha}, targets=tom) for alpha in (0.9, 0.4)]
    expected, device = [fly(one, particles=32) for one in missions], stand_in.start()
    calls, pool, record = Counted(), GraphPool(), Replayer._record
    monkeypatch.setattr(Replayer, "_record", lambda *given: calls.update(["record"]) or record(*given))
    for name in ("graph_pool_handle", "empty_cache"):
        monkeypatch.setattr(torch.cuda, name, lambda name=name: calls.update([name]) or name)
    recorded = []
    for flown, flights in zip(missions, expected, strict=True):
        with sharing(pool):
            assert stand_in.differences(fly(flown, particles=32, device=device, compile=True), flights) == []
        recorded.append(calls.pop("record"))
    assert calls == {"graph_pool_handle": 1, "empty_cache": 1}
    assert recorded[1] <= recorded[0] - 3  # calibration's search and its particles, and the first search


@pytest.mark.parametrize(("version", "expected"), [("2.10.0+cu128", False), ("2.12.1", False), ("2.13.0+cu130", True)])
def test_graphs_are_captured_only_where_a_failed_capture_is_harmless(version, expected, monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    assert can_capture(torch.device("cuda")) == expected
    assert not can_capture(torch.device("cpu"))


def test_listed_places_equal_nonzero_padded_with_the_last():
    for mask in torch.rand(20, 9, generator=torch.Generator().manual_seed(0)) < 0.5:
        places = mask.nonzero()[:, 0].tolist()
        assert listed(mask, 10).tolist() == (places + places[-1:] * 10)[:10]
