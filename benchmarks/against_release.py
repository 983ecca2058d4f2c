"""This checkout beside an earlier commit: sweeps, single runs, the first compilation, and the default command.

    python benchmarks/against_release.py [CASE ...] [--commit 6b2d18e] [--cells 64] [--episodes 512]

A case is a shipped mission, `guarded` for hidden predicates, `default` for the default command, or `deadlines`. That
one sets 16 deadlines beside 16 cameras, both in this checkout and from a cold cache. Each figure is the time of a whole
command, in a process of its own. Needs git and a clone.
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

import numpy as np

import torch_prstl as prstl

CHECKOUT = Path(__file__).resolve().parents[1]
CASES = ("default", "search", "surveillance", "retrieve", "team", "guarded", "lost_person", "deadlines")
FILES = {"guarded": str(CHECKOUT / "examples" / "missions" / "guarded.yaml")}
EPISODES_IN_A_CELL = 32


def run(source: Path, cache: Path, *keys: str, sweep: dict | None = None) -> dict:
    """The run's summary, with the whole command's time as `wall`."""
    environment = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(cache), "PYTHONPATH": str(source)}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "torch_prstl.run", *keys, f"hydra.run.dir={folder}/run"]
        if sweep is not None:
            Path(folder, "sweep.yaml").write_text(json.dumps(sweep))
            command += [f"+sweep={folder}/sweep.yaml", f"episodes={EPISODES_IN_A_CELL}"]
        began = time.perf_counter()
        subprocess.run(command, cwd=source, env=environment, check=True, capture_output=True)
        wall = time.perf_counter() - began
        return json.loads(Path(folder, "run", "summary.json").read_text()) | {"wall": wall}


def grid_of(source: str, cells: int) -> dict:
    """The camera's alpha and range and the agents' speed, round the mission's own. `cells` is a cube."""
    mission, steps = prstl.load_mission(source), np.linspace(0, 1, round(cells ** (1 / 3)))
    speeds = (mission.members[0].agent.speed * (0.85 + 0.45 * steps)).round(2).tolist()
    grid = {
        "mission.camera.alpha": (mission.camera.alpha * (1 - steps / 3)).round(3).tolist(),
        "mission.camera.range": (mission.camera.range * (0.8 + 0.3 * steps)).round(2).tolist(),
    }
    if mission.drones:
        return grid | {"mission.agents": [{name: {"speed": speed} for name in mission.drones} for speed in speeds]}
    return grid | {"mission.agent.speed": speeds}


def show(what: str, key: str, before: dict, now: dict) -> None:
    print(f"  {what}: {before[key]:.3f} before, {now[key]:.3f} now ({before[key] / now[key]:.2f} to 1)", flush=True)


def compare(name: str, sources: list[Path], scratch: Path, cells: int, episodes: int) -> None:
    mission = FILES.get(name, name)
    keys = f"+mission={mission}", "compile=true"
    sides = [(source, scratch / f"{name}_{side}") for side, source in enumerate(sources)]
    show("first compilation, seconds", "compile_seconds", *(run(*side, *keys, "episodes=8") for side in sides))
    singles = [run(*side, *keys, f"episodes={episodes}") for side in sides]
    show(f"{episodes} episodes, seconds", "wall", *singles)
    show("their success", "success_rate", *singles)
    sweeps = [run(*side, *keys, sweep={"grid": grid_of(mission, cells)}) for side in sides]
    show(f"{sweeps[0]['cells']} cells of {EPISODES_IN_A_CELL} episodes, seconds", "wall", *sweeps)
    show("their success", "success_rate", *sweeps)


def deadlines(scratch: Path) -> None:
    formula = "F[0,60] tom & G[0,60] (P=1 [tom] -> F[0,deadline] jerry)"
    settings = {"mission": "search", "mission.formula": formula, "mission.parameters.deadline": 30, "compile": True}
    grids = {"mission.parameters.deadline": range(15, 31), "mission.camera.range": range(15, 31)}
    for key, values in grids.items():
        summary = run(CHECKOUT, scratch / key, sweep={"settings": settings, "grid": {key: list(values)}})
        print(f"  16 values of {key}: {summary['wall']:.1f} seconds", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    for name, default in {"commit": "6b2d18e", "cells": 64, "episodes": 512}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        subprocess.run(["git", "archive", "-o", scratch / "source.tar", options.commit], cwd=CHECKOUT, check=True)
        with tarfile.open(scratch / "source.tar") as archive:
            archive.extractall(scratch / "source", filter="data")
        sources = [scratch / "source", CHECKOUT]
        for case in options.cases:
            print(case, flush=True)
            if case == "default":
                walls = [[run(one, scratch / case, "+mission=search")["wall"] for one in sources] for _ in range(3)]
                show("seconds", "wall", *({"wall": statistics.median(side)} for side in zip(*walls, strict=True)))
            elif case == "deadlines":
                deadlines(scratch)
            else:
                compare(case, sources, scratch, options.cells, options.episodes)


if __name__ == "__main__":
    main()
