"""The speed benchmark: planners, the camera kernel and formula evaluation, beside the alternatives.

    pip install ".[bench]"
    python benchmarks/speed.py [--device auto] [--only planners latency kernel formulas]

Peers that are not installed are left out. Needs Linux or macOS, and a C compiler.
"""

import argparse
import ctypes
import importlib.util
import os
import platform
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from flight_timing import fly, fly_numpy

import torch_prstl as prstl
from torch_prstl.belief.filter import initial_belief
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.world import build_world, start_states
from torch_prstl.planning.stepwise.paper_step import expected_sightings
from torch_prstl.planning.tour.search import step as tour_step
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.device import resolve_device

CPU = torch.device("cpu")
MISSIONS = ("search", "surveillance")
BATCHES = (
    ("tour", False, (1, 32)),
    ("tour", True, (1, 32, 512, 4096)),
    ("paper", False, (1, 32)),
    ("paper", True, (1, 32, 512)),
)
LATENCY_EPISODES = 12


def median_seconds(work: Callable[[], object], device: torch.device = CPU, repeats: int = 9) -> float:
    times = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:])


def planners(device: torch.device) -> None:
    print("Episodes a second over whole missions, set-up included and compilation left out.")
    for name in MISSIONS:
        mission = prstl.load_mission(name)
        base = fly_numpy(mission, 4)
        print(f"{name}, NumPy: {4 / sum(base.steps):.1f} ({len(base.steps) / sum(base.steps):.0f} plans a second)")
        if importlib.util.find_spec("pytorch_mppi"):
            seconds = _mppi_seconds(mission, base.candidates // len(base.steps), device)
            print(f"{name}, pytorch-mppi: {1 / seconds:.0f} commands a second")
        for planner, compile, sizes in BATCHES:
            rates = (
                f"{size}: {size / fly(mission, planner, range(size), device, compile).seconds:,.1f}" for size in sizes
            )
            print(f"{name}, {planner}, {'compiled' if compile else 'uncompiled'}: " + "   ".join(rates), flush=True)


def _mppi_seconds(mission: Mission, rollout_steps: int, device: torch.device) -> float:
    """One MPPI command of 30 rollouts, as long as the NumPy planner's mean search, on the same belief and camera."""
    from pytorch_mppi import MPPI

    world = build_world([mission], device)
    belief = initial_belief([mission], episode_keys([0], [0], device), 1024)
    noise, speed = torch.rand(*belief.weights.shape[1:], 1, device=device), mission.agent.speed

    def dynamics(state: torch.Tensor, turn: torch.Tensor) -> torch.Tensor:
        return state + torch.stack([speed * state[:, 2].cos(), speed * state[:, 2].sin(), turn[:, 0]], 1)

    def cost(state: torch.Tensor, _: torch.Tensor) -> torch.Tensor:
        points = world.motion.step(belief.points, noise)
        return -expected_sightings(world, state.T[:, None, :, None].unbind(), points, belief.weights[:, :, None])[
            0
        ].sum(0)

    limit = world.agent.turns.abs().amax(1)
    sizes = {"num_samples": 30, "horizon": rollout_steps // 30}
    mppi = MPPI(dynamics, cost, 3, limit[:, None] ** 2, device=device, u_min=-limit, u_max=limit, **sizes)
    return median_seconds(lambda: mppi.command(start_states([mission])[0].to(device)), device)


def latency(device: torch.device) -> None:
    print(f"Milliseconds a step for one episode at a time, over {LATENCY_EPISODES} episodes, simulator included.")
    for name in MISSIONS:
        mission = prstl.load_mission(name)
        flights = {"NumPy": [fly_numpy(mission, 1, number) for number in range(LATENCY_EPISODES)]}
        for planner, compile in (("paper", True), ("tour", True), ("tour", False)):
            each = (fly(mission, planner, range(k, k + 1), device, compile) for k in range(LATENCY_EPISODES))
            flights[f"{planner}, {'compiled' if compile else 'uncompiled'}"] = list(each)
        for label, some in flights.items():
            median, rare, worst = 1e3 * np.percentile([step for one in some for step in one.steps[1:]], [50, 99, 100])
            first = 1e3 * statistics.median(one.before + one.steps[0] for one in some)
            print(
                f"{name}, {label}: median {median:.1f}, 99th percentile {rare:.0f}, worst {worst:.0f}; "
                f"set-up and step 0 {first:.0f}",
                flush=True,
            )


def _whole_plans(mission: Mission, planner: str) -> float:
    """Millions of pairs a second, over all the time of the steps in flight. Shared work counts once."""
    pairs, call = [], Compiler.call

    def counted(compiler: Compiler, function: Callable, static: Any, rows: Any, *rest: Any) -> Any:
        if compiler.enabled and function is tour_step.extend:
            scene, _, beams, memory, tally = rows[:5]
            going = (beams.violations < tour_step.EMPTY)[tally.depth == 0]
            pairs.append(int(going.sum()) * scene.world.agent.controls * memory.points[0][0].numel())
        return call(compiler, function, static, rows, *rest)

    with patch.object(Compiler, "call", counted):
        timing = fly(mission, planner, range(512), CPU, True)
    if planner == "paper":
        return timing.candidates * len(mission.targets) * 1024 / sum(timing.steps) / 1e6
    return sum(pairs) / sum(timing.steps[1:]) / 1e6


def _camera_kernel(_: None, rows: tuple, __: None) -> torch.Tensor:
    return expected_sightings(*rows)


def kernel(_: torch.device) -> None:
    print("The camera kernel on one CPU thread, in millions of candidate-particle pairs a second.")
    beliefs, beams, fan, particles = 48, 10, 3, 1024
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    world = build_world([prstl.load_mission("search")] * beliefs, CPU)
    x, y = 100 * torch.rand(2, beliefs, 1, particles)
    weights, poses = torch.full((beliefs, 1, 1, particles), 1 / particles), 100 * torch.rand(beliefs, beams, fan, 3)
    out, camera = torch.empty(beliefs, 1, beams * fan), world.camera
    with tempfile.TemporaryDirectory() as scratch:
        flags = ["-O3", "-march=native", "-ffast-math", "-funroll-loops", "-shared", "-fPIC"]
        flags += ["-mprefer-vector-width=512"] * (platform.machine() == "x86_64")
        source = Path(__file__).with_name("camera_loop.c")
        subprocess.run(["cc", *flags, source, "-lm", "-o", f"{scratch}/loop.so"], check=True)
        loop = ctypes.CDLL(f"{scratch}/loop.so").sightings
    arrays = [ctypes.c_void_p(tensor.data_ptr()) for tensor in (x, y, weights, poses, out)]
    numbers = [ctypes.c_float(part[0]) for part in (camera.alpha, camera.range**2, camera.edge, camera.decay)]
    limit = median_seconds(lambda: loop(*arrays, beliefs, beams * fan, particles, *numbers), repeats=199)
    pairs = beliefs * beams * fan * particles / 1e6
    print(f"C loop: {pairs / limit:,.0f}")
    for compiler in (Compiler(False), Compiler(True)):
        rows = compiler.pack((world, poses.unbind(-1), (x, y), weights))
        torch.testing.assert_close(compiler.call(_camera_kernel, None, rows, None), out, atol=2e-3, rtol=0)
        seconds = median_seconds(lambda c=compiler, r=rows: c.call(_camera_kernel, None, r, None), repeats=199)
        print(f"{'compiled' if compiler.ran else 'eager'}: {pairs / seconds:,.0f} ({limit / seconds:.0%} of C)")
    for planner in ("paper", "tour"):
        rate = _whole_plans(prstl.load_mission("surveillance"), planner)
        print(f"whole plans of {planner} on surveillance: {rate:,.0f} ({rate * limit / pairs:.0%} of C)")
    torch.set_num_threads(threads)


def formulas(device: torch.device) -> None:
    print("G[0,30] F[0,40] a at every step of 1,024 traces, in ms. The peers compute robustness, not probability.")
    formula, ours = prstl.parse("G[0,30] F[0,40] a"), {}
    for length in (71, 710, 7100):
        traces = torch.rand(1024, length, device=device)
        ours[length] = median_seconds(lambda a=traces: prstl.probability(formula, {"a": a}), device, repeats=25)
        print(f"torch_prstl, {length} steps: {1e3 * ours[length]:.1f}")
    traces, peers = torch.rand(1024, 71, device=device), {}
    if importlib.util.find_spec("stlcgpp"):
        from stlcgpp.formula import Always, Eventually, Predicate

        masked = Always(Eventually(Predicate("a", lambda a: a) > 0.5, interval=[0, 40]), interval=[0, 30])
        peers["stlcgpp"] = lambda: torch.vmap(masked)(traces)
    if importlib.util.find_spec("sentil"):
        import sentil

        text = sentil.Formula.parse("always[0,30](eventually[0,40](a > 0.5))")
        each = [sentil.Trace(np.arange(71.0), {"a": row}) for row in traces.double().cpu().numpy()]
        peers["sentil"] = lambda: [text.robustness_signal(trace) for trace in each]
    for name, work in peers.items():
        seconds = median_seconds(work, device)
        print(f"{name}, 71 steps: {1e3 * seconds:.1f} ({seconds / ours[71]:.1f} times ours)")


def hardware(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in (info.read_text() if info.exists() else "").splitlines() if "model name" in line]
    processor = models[0].partition(": ")[2] if models else platform.processor()
    gpu = torch.cuda.get_device_name(device) if device.type == "cuda" else "no GPU used"
    vectors = torch.backends.cpu.get_cpu_capability()
    return f"{processor}, {os.cpu_count()} cores, {vectors}; {gpu}; torch {torch.__version__}"


def main() -> None:
    parts = {part.__name__: part for part in (planners, latency, kernel, formulas)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="auto")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    device = resolve_device(options.device)
    print(hardware(device))
    for name in options.only:
        print()
        with torch.no_grad():
            parts[name](device)


if __name__ == "__main__":
    main()
