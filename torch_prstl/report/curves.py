"""The figures and the curves over mission time of one cell, under their TensorBoard tags."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.structure import mission_conjuncts
from torch_prstl.report.intervals import rate
from torch_prstl.report.timing import Timing
from torch_prstl.sweeps.batches import Outline
from torch_prstl.sweeps.storage.results import DONE_STEP, FIRST_SIGHTING, Results

_LONGEST_TEXT = 80  # characters of a formula


class Curve(NamedTuple):
    tag: str
    values: Float[np.ndarray, " time"]
    title: str = ""


def figures(results: Results) -> dict[str, float]:
    """HParams opens on the five tags that sort first, with capitals before small letters. Those are `Result/`."""
    success = rate(results.total("success"), results.episodes)
    done = Timing(results.milestone(DONE_STEP)).percentiles()
    found = {
        "Result/success_rate": success.value,
        "Result/success_rate_high": success.high,
        "Result/success_rate_low": success.low,
        "Result/time_to_done_p50": done["p50"],
        "Result/total_episodes": results.episodes,
        "summary/success_rate": success.value,
        "summary/success_low": success.low,
        "summary/success_high": success.high,
        "summary/time_to_finish": results.mean("steps"),
    }
    return {tag: float(value) for tag, value in found.items() if value is not None}


def score_curves(outline: Outline, results: Results) -> Iterator[Curve]:
    yield Curve("satisfaction/mean", results.mean_curve("satisfaction"), "The plan's score, then the verdict")
    yield Curve("satisfaction/std", results.satisfaction_std(), "The standard deviation over episodes")
    for name, values in results.satisfaction_by_outcome().items():
        yield Curve(f"satisfaction/{name}", values, f"The mean score of the {name}")
    for number, single in enumerate(results.singles):
        yield Curve(f"satisfaction/episode_{number}", np.array(single, float))
    conjuncts, parts = _texts(outline.formula)
    for index, text in enumerate(conjuncts):
        yield Curve(f"conjunct/{index + 1}: {text}", results.mean_curve(f"conjunct_{index}"))
    for part, text in parts.items():
        if f"part_{part}" in results.sums:
            yield Curve(f"conjunct/{part}: {text}", results.mean_curve(f"part_{part}"))
    for index, name in enumerate(outline.targets):
        yield Curve(f"belief_spread/{name}", results.mean_curve(f"spread_{index}"), "Root mean square radius, m")
    yield Curve("progress/finished", results.mean_curve("finished"), "The share of episodes that have ended")
    seconds = np.array(results.sums["planning_seconds"])
    yield Curve("progress/planning_seconds", seconds, "For all episodes, at each step")


def share_curves(outline: Outline, results: Results) -> Iterator[Curve]:
    """The share of episodes that are done by each step, that have done each part, and that have seen each target.

    A part's tag holds only its number, so that cells with different deadlines are drawn together.
    """
    if DONE_STEP not in results.sums:
        return
    yield Curve("done/mission", results.mean_curve(DONE_STEP), "done")
    _, parts = _texts(outline.formula)
    for part, text in parts.items() if len(parts) > 1 else ():
        yield Curve(f"done/part_{part}", results.mean_curve(f"done_{part}"), f"done: {text}")
    for name in outline.targets:
        yield Curve(f"first_sighting/{name}", results.mean_curve(FIRST_SIGHTING + name), f"seen: {name}")


@lru_cache(maxsize=64)
def _texts(formula: Formula) -> tuple[list[str], dict[str, str]]:
    """Those of the conjuncts, and those of the parts by their numbers."""
    conjuncts = [str(conjunct)[:_LONGEST_TEXT] for conjunct in mission_conjuncts(formula)]
    return conjuncts, {part.number: str(part.formula)[:_LONGEST_TEXT] for part in mission_parts(formula)}
