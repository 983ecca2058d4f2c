"""What a sweep has shown, in words: which keys matter, which cells meet the required rate, and how cells compare."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch_prstl.report.intervals import Estimate
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.sweep.effects import MainEffect
from torch_prstl.report.sweep.frontier import demanding_directions, least_demanding
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.sequential import UNDECIDED, VERDICTS

EFFECT_COLUMNS = (
    *("key", "variance_share", "value", "cells"),
    *("success_rate", "success_low", "success_high", "effect", "effect_low", "effect_high"),
)
_MOST_LISTED = 12


class Verdicts:
    def __init__(self, design: Design, outcomes: Mapping[int, Outcome], required: float) -> None:
        self._design = design
        self._outcomes = outcomes
        self._required = required
        self._counts = Counter(outcome.verdict for outcome in outcomes.values())
        self._directions = demanding_directions(design, outcomes)
        self._least = least_demanding(design, outcomes, self._directions)
        self._undecided = [cell for cell, outcome in outcomes.items() if outcome.verdict == UNDECIDED]

    def data(self) -> dict[str, Any]:
        return {
            "require": self._required,
            "verdicts": {verdict: self._counts[verdict] for verdict in VERDICTS},
            "least_demanding_cells": self._least,
            "undecided_cells": self._undecided,
        }

    def facts(self) -> dict[str, str]:
        tally = "{meets:,} meet it, {misses:,} miss it, {undecided:,} undecided".format_map(self.data()["verdicts"])
        facts = {f"required rate {self._required:g}": tally}
        if self._least:
            facts["least demanding"] = _listed([self._line(cell) for cell in self._least])
        if self._least and self._directions:
            signs = self._directions.items()
            facts["less demanding is"] = ", ".join(f"{'lower' if sign > 0 else 'higher'} {key}" for key, sign in signs)
        if self._undecided:
            lines = _listed([self._line(cell) for cell in self._undecided])
            facts["undecided"] = f"{lines}\na larger `episodes` flies only these"
        return facts

    def _line(self, cell: int) -> str:
        outcome = self._outcomes[cell]
        return f"{self._design.name(cell)}: {outcome.success} in {outcome.episodes:,} episodes"


def effect_rows(effects: Sequence[MainEffect]) -> Iterator[tuple[object, ...]]:
    """With the `EFFECT_COLUMNS`."""
    for factor, levels, share in effects:
        for place, level in levels.items():
            value = factor.positions[place] if factor.positions and factor.point_of is None else factor.levels[place]
            yield factor.key, share, value, level.cells, *level.rate, *level.effect


def effect_facts(effects: Sequence[MainEffect]) -> dict[str, str]:
    lines = []
    for factor, levels, share in effects:
        ranked = sorted((level.rate.value, place) for place, level in levels.items())
        worst, best = (f"{rate:.2f} at {factor.levels[place][:40]}" for rate, place in (ranked[0], ranked[-1]))
        lines.append(f"{share:4.0%} {factor.key}: lowest {worst}, highest {best}")
    return {"share of variance": _listed(lines)} if lines else {}


def baseline_facts(name: str, differences: Mapping[int, Estimate], cells: int) -> dict[str, str]:
    better = sum(gap.low > 0 for gap in differences.values())
    worse = sum(gap.high < 0 for gap in differences.values())
    text = f"{name}; of {len(differences):,} cells, {better:,} are clearly better and {worse:,} clearly worse"
    if len(differences) < cells:
        text += f"; {cells - len(differences):,} have nothing to be compared with"
    return {"baseline": text}


def _listed(lines: list[str]) -> str:
    more = len(lines) - _MOST_LISTED
    return "\n".join(lines[:_MOST_LISTED] + [f"and {more:,} more"] * (more > 0))
