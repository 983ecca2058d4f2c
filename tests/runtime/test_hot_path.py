import logging

import pytest
import torch
from features import HIDDEN, chase, everything
from flying import fly, mission, start_pose, target
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_prstl as prstl
from torch_prstl.runtime import compiler, graph_cache
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import map_tensors

pytestmark = pytest.mark.usefixtures("unchecked_shapes")


@pytest.mark.parametrize(
    ("planner", "changes"),
    [("paper", {}), ("tour", {}), ("tour", {"camera.fov_deg": 360}), ("paper", HIDDEN), ("tour", HIDDEN)],
)
def test_hot_functions_mix_no_devices_and_never_sync(planner, changes, monkeypatch):
    calls = {}

    def record(self, function, *arguments):
        calls[function] = arguments[:3]
        return function(*arguments[:3])

    monkeypatch.setattr(Compiler, "call", record)
    flown = everything(changes)
    prstl.Pilot(flown, planner, 2, 32).step([start_pose(flown)] * 2, {"a": False, "b": False})
    assert {"extend", "filter_step"} <= {function.__name__ for function in calls}
    for function, (static, *inputs) in calls.items():
        on_meta = map_tensors(lambda tensor: tensor.to("meta"), tuple(inputs))
        devices = set()
        map_tensors(lambda tensor, found=devices: found.add(tensor.device.type), function(static, *on_meta))
        assert devices == {"meta"}
        with FakeTensorMode() as mode:
            function(static, *map_tensors(mode.from_tensor, on_meta))


@pytest.mark.compiles
@pytest.mark.slow
@pytest.mark.parametrize("planner", ["tour", "paper"])
def test_compiled_flights(planner, monkeypatch):
    compiled, compile_one = [], compiler._compile
    monkeypatch.setattr(compiler, "_graphs", {})
    monkeypatch.setattr(compiler, "load_graph", lambda *_: None)
    monkeypatch.setattr(compiler, "_compile", lambda *args: compiled.append(args[0].__name__) or compile_one(*args))
    batch, eager = fly(chase(), planner, 24, compile=True), fly(chase(), planner, 24)
    assert batch.compiled
    assert len(batch.steps.unique()) > 2
    torch.testing.assert_close(batch.conjuncts[..., 0].log(), eager.conjuncts[..., 0].log(), rtol=1e-3, atol=1e-3)
    assert (batch.controls == eager.controls).all(1).sum() >= 22
    assert fly(mission(str(chase().formula), {"camera.alpha": 0.5}), planner, 3, compile=True).compiled
    if planner == "tour":  # it takes other windows too
        longer = mission("G[0,3] F[0,21] tom", targets={"tom": target(50, 45, 8, speed=2)})
        flights = fly(longer, planner, 8, compile=True)
        assert flights.compiled and (flights.controls == fly(longer, planner, 8).controls).all(1).sum() >= 7

    monkeypatch.setattr(compiler, "_graphs", {})
    monkeypatch.setattr(compiler, "load_graph", graph_cache.load_graph)
    alone = fly(chase(), planner, [17], compile=True)
    assert torch.equal(alone.satisfaction[0], batch.satisfaction[17])
    assert torch.equal(alone.poses[0], batch.poses[17])
    # Neither episodes that finish, nor other numbers, nor a new process that finds the graphs on disk compile again.
    assert compiled == ["filter_step", "extend"]


@pytest.mark.compiles
@pytest.mark.slow
def test_a_search_step_of_every_feature_is_one_graph(monkeypatch):
    traced, calls = [], {}

    def record(self, function, *arguments):
        calls[function] = arguments[:3]
        return function(*arguments[:3])

    monkeypatch.setattr(Compiler, "call", record)
    for planner in ("paper", "tour"):
        hidden = HIDDEN | {"formula": f"{everything().formula} & {HIDDEN['formula']}"}
        flown = everything(hidden if planner == "paper" else {})
        pilot = prstl.Pilot(flown, planner, 2, 32, beams=2, lookahead=1)
        for seen in (False, True):
            pilot.step([start_pose(everything())] * 2, {"a": seen, "b": False})
    for function, arguments in calls.items():
        if function.__name__ != "filter_step":
            torch.compile(function, fullgraph=True, backend=lambda graph, _: traced.append(graph) or graph)(*arguments)
    assert len(traced) == 3


@pytest.mark.compiles
@pytest.mark.slow
def test_without_a_compiler_it_says_so_once_and_flies_on(caplog, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    with torch._inductor.config.patch({"cpp.cxx": (None, "no-such-compiler")}), caplog.at_level(logging.WARNING):
        flights = fly(chase(), "paper", particles=24, compile=True)
    assert not flights.compiled
    assert [record.message.count("uncompiled") for record in caplog.records if "torch_prstl" in record.name] == [1]
    assert torch.equal(flights.poses, fly(chase(), "paper", particles=24).poses)


@pytest.mark.cuda
@pytest.mark.parametrize("planner", ["paper", "tour", "greedy", "lawnmower", "spiral", "random"])
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.compiles
def test_a_gpu_flies_as_the_cpu_does(planner, compile):
    gpu, cpu = (
        fly(everything(), planner, 32, compile=compile, device=torch.device("cuda")),
        fly(everything(), planner, 32),
    )
    assert gpu.compiled == compile
    torch.testing.assert_close(gpu.satisfaction[:, 0], cpu.satisfaction[:, 0], atol=1e-2, rtol=0)
    assert (gpu.success == cpu.success).sum() >= 28


@pytest.mark.cuda
def test_semantics_on_a_gpu():
    signals = dict(zip("ab", torch.rand(2, 8, 30, generator=torch.Generator().manual_seed(0)), strict=True))
    formula = "G[0,9] (a U[1,4] b | P>0.5 [F[0,3] a])"
    on_gpu = prstl.probability(formula, {name: signal.cuda() for name, signal in signals.items()})
    torch.testing.assert_close(on_gpu.cpu(), prstl.probability(formula, signals))
