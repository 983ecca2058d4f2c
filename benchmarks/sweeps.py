"""What a sweep costs beside one large run, beside Hydra's -m, and at ten times the cells.

    python benchmarks/sweeps.py [--cells 256] [--episodes 8] [KEY=VALUE ...]

Keys, such as device=cuda or planner=paper, go to every run. Each run is a process of its own. Needs Linux or macOS.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

KEY = "mission.camera.alpha"
LOWEST, HIGHEST = 0.88, 0.92  # close to the search mission's own value, so that all runs do much the same work


@dataclass(frozen=True)
class Cost:
    wall: float
    compiling: float
    loop: float
    plans: int
    peak_bytes: int

    @property
    def busy(self) -> float:
        """The whole command, with its start, storage and pictures, but without compilation."""
        return self.wall - self.compiling


def measure(keys: Sequence[str], cells: int = 0, multirun: bool = False) -> Cost:
    values = np.linspace(LOWEST, HIGHEST, cells).round(6).tolist()
    with tempfile.TemporaryDirectory() as scratch:
        folder, grid = Path(scratch, "out"), Path(scratch, "grid.yaml")
        grid.write_text(json.dumps({"grid": {KEY: values}}))
        sweep = ["-m", f"{KEY}={','.join(map(str, values))}"] if multirun else [f"+sweep={grid}"] if cells else []
        command = [sys.executable, "-m", "torch_prstl.run", "+mission=search", *keys, *sweep, f"hydra.run.dir={folder}"]
        with open(Path(scratch, "output"), "w+") as output:
            start = time.perf_counter()
            process = subprocess.Popen(command, stdout=output, stderr=output)
            _, status, usage = os.wait4(process.pid, 0)
            wall = time.perf_counter() - start
            if status:
                output.seek(0)
                raise SystemExit(output.read())
        summaries = [json.loads(file.read_text()) for file in folder.rglob("summary.json")]
    totals = (sum(summary[name] for summary in summaries) for name in ("compile_seconds", "seconds", "plans"))
    return Cost(wall, *totals, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))


def show(name: str, cost: Cost) -> Cost:
    print(
        f"{name:<30} {cost.wall:>8.1f} {cost.compiling:>11.1f} {cost.plans / cost.loop:>14,.0f}"
        f" {cost.plans / cost.busy:>15,.0f} {cost.peak_bytes / 2**20:>9,.0f}",
        flush=True,
    )
    return cost


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=256, help="of the sweep that is set beside one run")
    parser.add_argument("--episodes", type=int, default=8, help="in each cell")
    parser.add_argument("--multirun-cells", type=int, default=8, help="of the sweep that is set beside -m")
    parser.add_argument("--scale-cells", type=int, default=64, help="of the sweep that is then made ten times as large")
    parser.add_argument("keys", nargs="*")
    options = parser.parse_intermixed_args()
    each = [*options.keys, f"episodes={options.episodes}"]
    total = options.cells * options.episodes

    def sweep(cells: int) -> Cost:
        return show(f"{cells} cells x {options.episodes}", measure(each, cells))

    print(f"{platform.platform()}, {os.cpu_count()} cores; {' '.join(options.keys) or 'default keys'}")
    print(f"{'':<30} {'wall s':>8} {'compiling s':>11} {'plans/s, loop':>14} {'plans/s, whole':>15} {'peak MiB':>9}")
    # The first run fills the compiler's cache, which would otherwise count against its memory and time.
    small = [sweep(options.scale_cells) for _ in range(2)][-1]
    large = sweep(10 * options.scale_cells)
    single, swept = show(f"one run of {total}", measure([*options.keys, f"episodes={total}"])), sweep(options.cells)
    few = sweep(options.multirun_cells)
    multirun = show(f"{options.multirun_cells} jobs of -m", measure(each, options.multirun_cells, multirun=True))

    loop, whole = ((swept.plans / single.plans) * getattr(single, t) / getattr(swept, t) for t in ("loop", "busy"))
    print(f"\nA sweep reaches {loop:.0%} of one run's plans per second in the loop, and {whole:.0%} over the command.")
    print(f"Hydra's -m takes {multirun.wall / few.wall:.1f} times the wall time of the same sweep.")
    memory = large.peak_bytes / small.peak_bytes
    print(
        f"Ten times the cells take {large.busy / small.busy:.1f} times the time and {memory:.2f} times the peak memory."
    )


if __name__ == "__main__":
    main()
