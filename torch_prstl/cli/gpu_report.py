"""Flies the same episodes on the CPU and on a GPU, compares and times them, and prints a report to send us."""

import argparse
import logging
import platform
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version

import torch
from scipy.stats import fisher_exact

from torch_prstl.cli.gpu_sweep import timed_sweep
from torch_prstl.inputs.errors import require_count
from torch_prstl.inputs.limits import MAX_EPISODES
from torch_prstl.interface.setup import Setup, checked_setup
from torch_prstl.planning.settings import DEFAULT_PLANNER
from torch_prstl.planning.workload import footprint_of
from torch_prstl.runtime import compiler, replay
from torch_prstl.runtime.device import device_name, resolve_device
from torch_prstl.runtime.memory import fitting_episodes
from torch_prstl.runtime.source import package_digest
from torch_prstl.simulation.recording import Recording
from torch_prstl.simulation.simulator import Episode, simulate

CASES = (("surveillance", "random"), ("search", "tour"), ("retrieve", "tour"), ("team", "tour"), ("search", "paper"))
# A GPU is timed on a batch of this many times the episodes as well.
LARGE = 16
# Rounding may tip a planner to another route that is as good, so only the scores and the rates of success must agree.
SCORE_GAP, SIGNIFICANCE = 0.05, 1e-3
# Random routes are the same everywhere. A sighting may still fall the other way, in this share of the episodes.
STRAYS = 0.03
CPU = torch.device("cpu")


class _Fallbacks(logging.Handler):
    """Code that could not be compiled or replayed gives the right results, slowly. Its warning is the only sign."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.messages[record.getMessage()] = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        loggers = [logging.getLogger(module.__name__) for module in (compiler, replay)]
        for logger in loggers:
            logger.addHandler(self)
        try:
            yield
        finally:
            for logger in loggers:
                logger.removeHandler(self)


def main(arguments: Sequence[str]) -> int:
    """0 if all agrees, 1 if not, and 2 for bad arguments."""
    parser = argparse.ArgumentParser("python -m torch_prstl.check_gpu", description=__doc__)
    parser.add_argument("missions", nargs="*", help="names or files, flown by the tour; by default five bundled cases")
    parser.add_argument("--device", default="cuda", help="cuda or cuda:N")
    parser.add_argument(
        "--episodes", type=int, default=256, help="how many are compared, and the cells of the sweep (256)"
    )
    options = parser.parse_args(arguments)
    cases = [(name, DEFAULT_PLANNER) for name in options.missions] or CASES
    print(*_machine(), sep="\n", flush=True)
    try:
        require_count("--episodes", options.episodes, most=MAX_EPISODES)
        device = resolve_device(options.device, instead="--device cpu to try the check itself")
        setups = [checked_setup(name, planner, 1, "auto", 0, 10, None, device, True, False) for name, planner in cases]
    except ValueError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    print(f"device: {device_name(device)}{_card(device)}")
    notices, faults = logging.StreamHandler(sys.stdout), 0
    notices.setFormatter(logging.Formatter("  notice: %(message)s"))
    logging.getLogger("torch_prstl").addHandler(notices)
    try:
        for (name, planner), setup in zip(cases, setups, strict=True):
            print(f"\n{name}, {planner}", flush=True)
            faults += _report(_compare(setup, options.episodes))
        name, mission = next(
            (name, one.mission)
            for (name, planner), one in zip(cases, setups, strict=True)
            if planner == DEFAULT_PLANNER
        )
        print(f"\n{name}, a sweep", flush=True)
        faults += _report(timed_sweep(name, mission.horizon, device, options.episodes))
    finally:
        logging.getLogger("torch_prstl").removeHandler(notices)
    print(
        f"\n{faults} of {len(cases) + 1} cases have a fault."
        if faults
        else "\nThe GPU agrees with the CPU in every case."
    )
    return int(faults > 0)


def disagreements(flights: Recording, expected: Recording, has_same_routes: bool) -> Iterator[str]:
    gap = (flights.satisfaction[:, 0] - expected.satisfaction[:, 0]).abs().mean()
    if not gap <= SCORE_GAP:
        yield f"the first scores are {gap:.3f} from the CPU's"
    counts = [[int(one.success.sum()), int((~one.success).sum())] for one in (flights, expected)]
    if fisher_exact(counts).pvalue < SIGNIFICANCE:
        yield f"{counts[0][0]} episodes succeed, and on the CPU {counts[1][0]}"
    if has_same_routes:
        is_close = torch.isclose(flights.spread, expected.spread, rtol=0.25, atol=1).flatten(1).float().mean(1) > 0.9
        if (strays := int((~is_close | (flights.steps != expected.steps)).sum())) > 1 + STRAYS * len(is_close):
            yield f"{strays} episodes have other beliefs or verdicts than on the CPU"


def _report(case: Iterator[str]) -> bool:
    """Flies a case, and says whether it yields a fault. An error is reported like any other fault."""
    fallbacks = _Fallbacks()
    try:
        with fallbacks.listening():
            faults = list(case)
    except Exception as error:
        logging.getLogger(__name__).exception("this case could not be flown")
        faults = [type(error).__name__]
    faults += [f"a fallback: {message}" for message in fallbacks.messages]
    for fault in faults:
        print(f"  FAULT: {fault}", flush=True)
    return bool(faults)


def _compare(setup: Setup, episodes: int) -> Iterator[str]:
    fitting = fitting_episodes(setup.device, footprint_of(setup.mission, setup.planner, setup.particles), 1)
    episodes = min(episodes, fitting)
    expected = _fly("CPU, compiled", setup._replace(device=CPU), episodes)
    for label, compile in (("GPU, uncompiled", False), ("GPU, compiled", True)):
        flights = _fly(label, setup._replace(compile=compile), episodes)
        yield from (
            f"{label}: {fault}" for fault in disagreements(flights, expected, setup.planner.traits.is_open_loop)
        )
    large = _fly("GPU, compiled", setup, min(LARGE * episodes, fitting))
    as_cpu, as_large = (
        int((flights.controls == one.controls[:episodes]).flatten(1).all(1).sum()) for one in (expected, large)
    )
    print(f"  of {episodes} routes, {as_cpu} are the CPU's and {as_large} are the same in the larger batch")


def _fly(label: str, setup: Setup, count: int) -> Recording:
    episodes, device = [Episode(setup.mission, 0, number) for number in range(count)], setup.device
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    flights = simulate(episodes, setup.planner, particles=setup.particles, device=device, compile=setup.compile)
    memory = f", {torch.cuda.max_memory_allocated(device) / 2**30:.2f} GB" if device.type == "cuda" else ""
    print(
        f"  {label:<16}{count:>6} episodes, success {flights.success.float().mean():.3f}, "
        f"{count / flights.seconds:7.1f} a second, {flights.compile_seconds:.0f} s compiling{memory}",
        flush=True,
    )
    return flights


def _machine() -> Iterator[str]:
    yield f"system: {platform.platform()}, Python {platform.python_version()}, {torch.get_num_threads()} threads"
    yield f"source: {package_digest()[:12]}"
    yield f"torch: {torch.__version__}"
    for name in ("torch_prstl", "triton"):
        with suppress(PackageNotFoundError):
            yield f"{name}: {version(name)}"


def _card(device: torch.device) -> str:
    if device.type != "cuda":
        return ""
    (major, minor), memory = torch.cuda.get_device_capability(device), torch.cuda.mem_get_info(device)[1]
    return f", compute capability {major}.{minor}, {memory / 2**30:.0f} GB, CUDA {torch.version.cuda}"
