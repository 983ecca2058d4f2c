"""A small mission, and ways to run the command and read its folder."""

import csv
import json
import math
import os
import re
import time
from contextlib import suppress
from pathlib import Path
from statistics import NormalDist

import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams.metadata import SESSION_START_INFO_TAG, parse_session_start_info_plugin_data

from torch_prstl.cli.command import main
from torch_prstl.report import replay
from torch_prstl.sweeps import worker
from torch_prstl.sweeps.config.study import make_study

MISSION = {
    "formula": "F[0,4] tom & G[0,4] !pond",
    "area": {"x": [0, 60], "y": [0, 60]},
    "agent": {"start": {"x": 10, "y": 10, "heading_deg": 45}, "speed": 6, "turns_deg": [0, 45, -45]},
    "camera": {"range": 20, "fov_deg": 60, "alpha": 0.6, "falloff": 800},
    "regions": {"pond": {"kind": "circle", "center": [50, 10], "radius": 5}},
    "targets": {
        "tom": {
            "prior": {"kind": "gaussian", "mean": [32, 32], "std": 8},
            "motion": {"kind": "random_walk", "speed": 1},
        }
    },
}
STORED = Path(__file__).parents[1] / "stored"
SMALL = ("episodes=6", "particles=32", "compile=false", "device=cpu", "planner=paper")


class Slider:
    start, controls = (5.0, 5.0), 2

    def step(self, state, control):
        return state + 1


class Blind:
    def likelihood(self, agent, target):
        return 0 * target[..., 0]


class Still:
    def step(self, state, noise):
        return state


class Counter:
    """A planner that goes round the controls, `stride` at a time."""

    def __init__(self, stride=1, beams=None):
        self.stride = stride if beams is None else beams

    def act(self, view):
        view.memory["count"] = view.memory.get("count", torch.arange(len(view.pose)) * 0) + self.stride
        return view.memory["count"] % view.controls


class Stalling(Counter):
    """At a stride of 4, the first job to find the file `stall` in the folder `notes` gives its name, and hangs."""

    def __init__(self, notes, stride):
        self.notes, self.stride = Path(notes), stride

    def act(self, view):
        if self.stride == 4 and (stall := self.notes / "stall").exists():
            stall.write_text("{SLURM_ARRAY_JOB_ID}_{SLURM_ARRAY_TASK_ID}".format_map(os.environ))
            stall.rename(self.notes / "stalled")
            time.sleep(3600)
        return super().act(view)


class OnFailingDevice(Counter):
    """The first process to find the file `fail` in the folder `notes` meets a fatal CUDA error, then and ever after."""

    is_broken = False

    def __init__(self, notes, stride):
        self.notes, self.stride = Path(notes), stride

    def act(self, view):
        with suppress(FileNotFoundError):
            (self.notes / "fail").unlink()
            OnFailingDevice.is_broken = True
        if OnFailingDevice.is_broken:
            raise RuntimeError("CUDA error: an illegal memory access was encountered\nCUDA kernel errors might be …")
        return super().act(view)


def write_yaml(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(yaml.safe_dump(data, sort_keys=False, allow_unicode=True), encoding="utf-8")
    return path


def command(folder, *arguments, grid=None, settings=None, sweep=None, **mission):
    """The arguments of a small run into `folder`. Its input files are written beside the folder."""
    file = write_yaml(folder.parent / "mission.yaml", MISSION | mission)
    sweep = {"grid": grid, "settings": settings} if grid else sweep
    named = [f"+sweep={write_yaml(folder.parent / 'grid.yaml', sweep)}"] if sweep else []
    return [f"+mission={file}", *named, *SMALL, f"hydra.run.dir={folder}", *arguments]


def run(folder, *arguments, **files):
    return main(command(folder, *arguments, **files))


def study_of(typed, sweep=None):
    """The study that some typed keys make, without Hydra."""
    counts = {"planner.beams": 10, "planner.lookahead": None, "episodes": 4, "seed": 0, "particles": 32}
    return make_study({"mission": None, "planner": "paper", "ignore": [], "compile": False, **counts}, typed, sweep)


def resume(folder, *arguments):
    return main([f"hydra.run.dir={folder}", *arguments])


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(path, name, kind=int):
    return [kind(row[name]) for row in rows(path)]


def tables(folder):
    return [(folder / name).read_bytes() for name in ("sweep.csv", "episodes.csv")]


def facts(printed):
    """The closing table, with a list of lines for each name."""
    found = {}
    for line in printed.rpartition("\n\n")[2].splitlines():
        name, value = re.split(r"  +", line, maxsplit=1)
        found.setdefault(name or next(reversed(found)), []).append(value)
    return found


def wilson(successes, trials):
    """The rates from which the count lies 1.96 standard deviations away."""
    square = NormalDist().inv_cdf(0.975) ** 2
    a, b, c = trials + square, 2 * successes + square, successes**2 / trials
    return [(b + sign * math.sqrt(b * b - 4 * a * c)) / (2 * a) for sign in (-1, 1)]


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def config(folder):
    return yaml.safe_load((folder / "config.yaml").read_bytes())


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def events(folder):
    return EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()


def curve(board, tag):
    points = board.Scalars(tag)
    assert [point.step for point in points] == list(range(len(points)))
    return [point.value for point in points]


def hparams(folder):
    content = events(folder).PluginTagToContent("hparams")[SESSION_START_INFO_TAG]
    return parse_session_start_info_plugin_data(content).hparams


def keep_figures(monkeypatch, module):
    """The list returned gains each figure that `module` saves."""
    figures, png = [], module.png
    monkeypatch.setattr(module, "png", lambda figure: figures.append(figure) or png(figure))
    return figures


def keep_moments(monkeypatch):
    """The list returned gains the moments of each episode that is drawn."""
    drawn, draw = [], replay.draw_episode
    monkeypatch.setattr(
        replay, "draw_episode", lambda mission, moments: drawn.append(moments) or draw(mission, moments)
    )
    return drawn


def watch_batches(monkeypatch, before=lambda episodes: None):
    """The list returned gains the size of each batch flown. `before` sees each batch first, and may raise."""
    sizes, simulate = [], worker.simulate

    def watched(episodes, *arguments, **options):
        before(episodes)
        sizes.append(len(episodes))
        return simulate(episodes, *arguments, **options)

    monkeypatch.setattr(worker, "simulate", watched)
    return sizes
