"""This checkout beside an earlier commit: episodes a second, the first compilation, and the default command.

    python benchmarks/against_release.py [--commit 578e51c] [--episodes 512] [--missions surveillance search retrieve]

Each figure comes from the command itself, in a process of its own, and the compiler's cache starts empty.
Needs git and a clone.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
REPEATS = 3
# Many different missions with few episodes each, where the set-up of each weighs most.
SMALL_CELLS = {"mission.camera.alpha": [0.6, 0.7, 0.8, 0.9], "mission.camera.range": [16, 18, 20, 22]}


def run(source: Path, cache: Path, *keys: str) -> dict:
    """The run's summary, with the whole command's time as `wall`."""
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(cache), "PYTHONPATH": str(source)}
    with tempfile.TemporaryDirectory() as folder:
        command, began = (
            [sys.executable, "-m", "torch_prstl.run", *keys, f"hydra.run.dir={folder}"],
            time.perf_counter(),
        )
        subprocess.run(command, cwd=source, env=environment, check=True, capture_output=True)
        wall, summary = time.perf_counter() - began, Path(folder, "summary.json")
        return (json.loads(summary.read_text()) if summary.exists() else {}) | {"wall": wall}


def show(what: str, before: float, now: float) -> None:
    print(f"{what}: {before:.3g} before, {now:.3g} now ({now / before:.2f} times)", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--commit", default="578e51c")
    parser.add_argument("--episodes", type=int, default=512)
    parser.add_argument("--missions", nargs="*", default=["surveillance", "search", "retrieve"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        subprocess.run(["git", "archive", "-o", scratch / "source.tar", options.commit], cwd=CHECKOUT, check=True)
        with tarfile.open(scratch / "source.tar") as archive:
            archive.extractall(scratch / "source", filter="data")
        sources = scratch / "source", CHECKOUT
        walls = [[run(one, scratch / "default", "+mission=search")["wall"] for one in sources] for _ in range(REPEATS)]
        show("the default command, seconds", *map(statistics.median, zip(*walls, strict=True)))
        for mission in options.missions:
            keys = f"+mission={mission}", f"episodes={options.episodes}", "compile=true"
            caches = [scratch / f"{mission}_{side}" for side in ("before", "now")]
            firsts, *agains = (
                [run(*each, *keys) for each in zip(sources, caches, strict=True)] for _ in range(REPEATS)
            )
            seconds = [statistics.median(one["seconds"] for one in side) for side in zip(firsts, *agains, strict=True)]
            show(f"{mission}, episodes a second", *(options.episodes / each for each in seconds))
            show(f"{mission}, success", *(one["success_rate"] for one in firsts))
            show(f"{mission}, first compilation, seconds", *(one["compile_seconds"] for one in firsts))
            sweep = scratch / "cells.yaml"
            sweep.write_text(json.dumps({"settings": {"mission": mission, "episodes": 16}, "grid": SMALL_CELLS}))
            swept = [run(*each, f"+sweep={sweep}", "compile=true") for each in zip(sources, caches, strict=True)]
            show(f"{mission}, the command for 16 cells of 16 episodes, seconds", *(one["wall"] for one in swept))


if __name__ == "__main__":
    main()
