"""What is kept of flown episodes: a few numbers for each, the sums of their curves, and who flew them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from torch_prstl.logic.parts import Part
from torch_prstl.mission.schema import Mission
from torch_prstl.simulation.milestones import Milestones
from torch_prstl.simulation.recording import Recording
from torch_prstl.sweeps.provenance import Code, code_name

COLUMNS = ("success", "true_success", "steps", "plans", "candidates", "recoveries")
CALIBRATION_SUMS = ("binned_steps", "binned_scores", "binned_successes")
DONE_STEP = "done_step"
FIRST_SIGHTING = "first_sighting_"  # and the target's name
_SCORE_BINS = 10
_SINGLES = 4
_LONGEST_PART = 200  # characters


@dataclass(frozen=True)
class Results:
    """Consecutive episodes of one cell."""

    columns: dict[str, list[int]]
    failed_parts: list[list[str]]  # for each episode, the parts of the formula that failed it
    flown_by: list[str]  # for each episode, the name of its code
    codes: dict[str, Code]  # by name
    sums: dict[str, list[float]]  # over the episodes, at each time; the `CALIBRATION_SUMS` by score instead
    counts: dict[str, int]  # the episodes in each sum, since older results lack some curves
    singles: list[list[float]]  # the satisfaction of the cell's first few episodes
    seconds: float  # like the next, these episodes' share of their batch's
    compile_seconds: float
    compiled: bool
    devices: list[str]
    milestones: dict[str, list[int | None]]  # by column: a step, −1 for never, or None where older results lack it

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Results":
        """Raises LookupError, TypeError or ValueError unless the record is whole."""
        columns = {name: list(map(int, record["columns"][name])) for name in COLUMNS}
        failed_parts = [[record["parts"][index] for index in indices] for indices in record["failed_parts"]]
        milestones: Any = {name: list(map(int, steps)) for name, steps in record.get("milestones", {}).items()}
        (count,) = {len(failed_parts), *map(len, columns.values()), *map(len, milestones.values())}
        sums = {name: list(map(float, curve)) for name, curve in record["sums"].items()}
        name = code_name(record["code"])
        others = {key: record[key] for key in ("singles", "seconds", "compile_seconds", "compiled", "devices")}
        codes = {name: record["code"]}
        counts = dict.fromkeys(sums, count)
        return cls(columns, failed_parts, [name] * count, codes, sums, counts, **others, milestones=milestones)

    @classmethod
    def joined(cls, pieces: Sequence["Results"]) -> "Results":
        curves = dict.fromkeys(name for piece in pieces for name in piece.sums)
        milestones = dict.fromkeys(name for piece in pieces for name in piece.milestones)
        return cls(
            {name: [value for piece in pieces for value in piece.columns[name]] for name in COLUMNS},
            [parts for piece in pieces for parts in piece.failed_parts],
            [name for piece in pieces for name in piece.flown_by],
            {name: code for piece in pieces for name, code in piece.codes.items()},
            {name: np.sum([p.sums[name] for p in pieces if name in p.sums], axis=0).tolist() for name in curves},
            {name: sum(piece.counts.get(name, 0) for piece in pieces) for name in curves},
            [curve for piece in pieces for curve in piece.singles],
            sum(piece.seconds for piece in pieces),
            sum(piece.compile_seconds for piece in pieces),
            all(piece.compiled for piece in pieces),
            sorted({device for piece in pieces for device in piece.devices}),
            {name: [step for piece in pieces for step in piece.milestone(name)] for name in milestones},
        )

    @property
    def episodes(self) -> int:
        return len(self.flown_by)

    def total(self, column: str) -> int:
        return sum(self.columns[column])

    def mean(self, column: str) -> float:
        return self.total(column) / self.episodes

    def milestone(self, column: str) -> list[int | None]:
        return self.milestones.get(column) or [None] * self.episodes

    def failures(self) -> Counter[str]:
        """How many episodes each part failed."""
        return Counter(part for parts in self.failed_parts for part in dict.fromkeys(parts))

    def mean_curve(self, name: str) -> Float[np.ndarray, " time"]:
        return np.array(self.sums[name]) / self.counts[name]

    def satisfaction_by_outcome(self) -> dict[str, Float[np.ndarray, " time"]]:
        """The mean score of the successes and of the failures, where there are any."""
        if "satisfaction_of_successes" not in self.sums:
            return {}
        successes = round(self.sums["satisfaction_of_successes"][-1])  # each ends with a score of 1
        counts = {"successes": successes, "failures": self.counts["satisfaction_of_failures"] - successes}
        return {name: np.array(self.sums[f"satisfaction_of_{name}"]) / count for name, count in counts.items() if count}

    def satisfaction_std(self) -> Float[np.ndarray, " time"]:
        return np.sqrt((self.mean_curve("satisfaction_squared") - self.mean_curve("satisfaction") ** 2).clip(min=0))


def binned_scores(flights: Recording, rows: slice) -> list[Float[torch.Tensor, " bin"]]:
    """The `CALIBRATION_SUMS`, over the steps before each episode's verdict."""
    is_open = flights.steps[rows, None] > torch.arange(flights.satisfaction.shape[1])
    scores, successes = flights.satisfaction[rows][is_open], flights.success[rows, None].expand_as(is_open)[is_open]
    bins = (scores * _SCORE_BINS).long().clamp(0, _SCORE_BINS - 1)
    return [
        bins.bincount(weights.double(), _SCORE_BINS).double()
        for weights in (torch.ones_like(scores), scores, successes)
    ]


def record_of(
    flights: Recording, rows: slice, first_episode: int, parts: Sequence[Part], device: str, code: Code
) -> dict[str, Any]:
    """Some rows of a batch as plain data, which is what a file of results holds."""
    satisfaction = flights.satisfaction[rows].double()
    share = len(satisfaction) / len(flights.success)
    finished = flights.steps[rows, None] <= torch.arange(satisfaction.shape[1])
    sums = {
        "satisfaction": satisfaction.sum(0),
        "satisfaction_squared": satisfaction.square().sum(0),
        "satisfaction_of_successes": satisfaction[flights.success[rows]].sum(0),
        "satisfaction_of_failures": satisfaction[~flights.success[rows]].sum(0),
        "finished": finished.sum(0).double(),
        "planning_seconds": flights.planning_seconds * share,
    }
    sums |= zip(CALIBRATION_SUMS, binned_scores(flights, rows), strict=True)
    for name, curves in (("conjunct", flights.conjuncts), ("spread", flights.spread)):
        sums |= {f"{name}_{index}": curve for index, curve in enumerate(curves[rows].double().sum(0))}
    pairs = zip(parts, flights.parts[rows].double().sum(0), strict=True)
    sums |= {f"part_{part.number}": curve for part, curve in pairs if "." in part.number}
    texts = [str(part.formula) for part in parts]
    violated = flights.violated[rows]
    if flights.collided[rows].any():
        texts, violated = [*texts, "separation"], torch.cat([violated, flights.collided[rows, None]], 1)
    return {
        "columns": {name: getattr(flights, name)[rows].long().tolist() for name in COLUMNS},
        "parts": [text if len(text) <= _LONGEST_PART else f"{text[:_LONGEST_PART]}…" for text in texts],
        "failed_parts": [np.flatnonzero(each).tolist() for each in violated.numpy()],
        "sums": {name: curve.tolist() for name, curve in sums.items()},
        "singles": satisfaction[: max(_SINGLES - first_episode, 0)].tolist(),
        "seconds": flights.seconds * share,
        "compile_seconds": flights.compile_seconds * share,
        "compiled": flights.compiled,
        "devices": [device],
        "code": code,
    }


def add_milestones(record: dict[str, Any], milestones: Milestones, mission: Mission, parts: Sequence[Part]) -> None:
    """Each episode's steps as columns, and as curves how many episodes had come so far by each step."""
    sightings = zip(mission.targets, milestones.first_sightings.numpy().T, strict=True)
    columns = {DONE_STEP: milestones.done.numpy()} | {FIRST_SIGHTING + target: steps for target, steps in sightings}
    of_parts = zip(parts, milestones.parts_done.numpy().T, strict=True)
    record["milestones"] = {name: steps.tolist() for name, steps in columns.items()}
    for name, steps in (columns | {f"done_{part.number}": steps for part, steps in of_parts}).items():
        record["sums"][name] = np.bincount(steps[steps >= 0], minlength=mission.horizon + 1).cumsum().tolist()
