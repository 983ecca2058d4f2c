"""Main effects: how the success rate goes with each key of a sweep, averaged over the others.

Each figure is a weighted sum of the cells' rates. Cells of one seed meet the same worlds, so its variance is taken with
each world as a cluster: the residuals of all episodes in a world are summed before they are squared. Keys are ranked by
the share of the variance between cells that their means explain, which estimates the first-order Sobol index.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.report.intervals import Z_95, Estimate, effective_trials, rate
from torch_prstl.report.outcome import Outcome
from torch_prstl.sweeps.config.design import Axis, Design
from torch_prstl.sweeps.config.names import as_number
from torch_prstl.sweeps.config.sample import Sample

Errors = dict[int, Float[np.ndarray, " _world"]]  # by seed, what each world adds to the error of a sum
_FEW_BINS, _MANY_BINS = 4, 8  # Sobol points fill a power of two of bins equally
_POINTS_FOR_MANY_BINS = 128


@dataclass(frozen=True)
class Factor:
    """A key with its levels: the values of a grid, or bins of a sampled range. The listed cells are one factor."""

    key: str
    levels: list[str]
    positions: list[float] | None  # on a number line, if the levels have one
    level_of: dict[int, int]  # by cell
    point_of: dict[int, int] | None = None  # by cell, its point of the sample if the key is sampled

    def cells_by_level(self) -> dict[int, list[int]]:
        cells = defaultdict(list)
        for cell, level in self.level_of.items():
            cells[level].append(cell)
        return dict(sorted(cells.items()))


class Level(NamedTuple):
    cells: int
    rate: Estimate  # the mean over those cells
    effect: Estimate  # that, less the mean over all cells


class MainEffect(NamedTuple):
    factor: Factor
    levels: dict[int, Level]  # those with results
    variance_share: float


def factors_of(design: Design, cells: Iterable[int]) -> list[Factor]:
    """Those that have more than one level among `cells`."""
    places = {cell: design.places(cell) for cell in cells}
    factors = []
    for number, axis in enumerate(design.axes):
        point_of = {cell: own[number] for cell, own in places.items()}
        if axis.kind == "sample" and design.sample:
            factors += [_binned(key, design.sample, axis, point_of) for key in design.sample.ranges]
        else:
            levels = axis.texts()
            factors.append(Factor(axis.title, levels, positions_of(levels) if axis.kind == "grid" else None, point_of))
    return [factor for factor in factors if len(set(factor.level_of.values())) > 1]


def positions_of(levels: Sequence[str]) -> list[float] | None:
    """Their places on a number line, if all have one."""
    numbers = [one for one in map(as_number, levels) if one is not None and math.isfinite(one)]
    return numbers if len(numbers) == len(levels) else None


def _binned(key: str, sample: Sample, axis: Axis, point_of: dict[int, int]) -> Factor:
    low, high = sample.ranges[key]
    bins = _MANY_BINS if sample.count >= _POINTS_FOR_MANY_BINS else _FEW_BINS
    if key in sample.whole:
        edges = np.unique(np.ceil(np.linspace(low, high + 1, bins + 1)))
        ends = edges[1:] - 1
    else:
        edges = np.linspace(low, high, bins + 1)
        ends = edges[1:]
    spans = list(zip(edges[:-1].tolist(), ends.tolist(), strict=True))
    levels = [f"{start:g}" if start == end else f"{start:g} to {end:g}" for start, end in spans]
    bin_of = np.searchsorted(edges[1:-1], [point[key] for point in axis.points], side="right").tolist()
    level_of = {cell: bin_of[point] for cell, point in point_of.items()}
    return Factor(key, levels, [(start + end) / 2 for start, end in spans], level_of, point_of)


def main_effects(factors: Sequence[Factor], outcomes: Mapping[int, Outcome]) -> list[MainEffect]:
    """The key that matters most comes first."""
    rates = np.array([outcome.success.value for outcome in outcomes.values()])
    overall = float(rates.mean())
    overall_errors = errors_of(dict.fromkeys(outcomes, 1 / len(outcomes)), outcomes)
    overall_variance = covariance(overall_errors, overall_errors)
    between_cells = float(np.square(rates - overall).sum())
    effects = []
    for factor in factors:
        levels = {}
        for level, cells in factor.cells_by_level().items():
            errors = errors_of(dict.fromkeys(cells, 1 / len(cells)), outcomes)
            variance = covariance(errors, errors) + _sampling_variance(factor, cells, outcomes)
            mean = _mean_rate([outcomes[cell] for cell in cells], variance)
            gap = mean.value - overall
            half = Z_95 * math.sqrt(max(variance - 2 * covariance(errors, overall_errors) + overall_variance, 0))
            levels[level] = Level(len(cells), mean, Estimate(gap, gap - half, gap + half))
        explained = sum(level.cells * level.effect.value**2 for level in levels.values())
        effects.append(MainEffect(factor, levels, explained / between_cells if np.ptp(rates) else 0.0))
    return sorted(effects, key=lambda effect: -effect.variance_share)


def pair_means(first: Factor, second: Factor, outcomes: Mapping[int, Outcome]) -> Float[np.ndarray, "first second"]:
    """The mean rate for each pair of levels; NaN where there is no cell."""
    sums, counts = np.zeros((2, len(first.levels), len(second.levels)))
    for cell, outcome in outcomes.items():
        place = first.level_of[cell], second.level_of[cell]
        sums[place] += outcome.success.value
        counts[place] += 1
    return sums / np.where(counts > 0, counts, np.nan)


def errors_of(weights: Mapping[int, float], outcomes: Mapping[int, Outcome]) -> Errors:
    """For the sum of the cells' rates with these weights."""
    errors: Errors = {}
    for cell, weight in weights.items():
        outcome = outcomes[cell]
        count = outcome.episodes
        worlds = errors.get(outcome.seed, np.zeros(0))
        if len(worlds) < count:
            worlds = errors[outcome.seed] = np.pad(worlds, (0, count - len(worlds)))
        residuals = outcome.successes() - outcome.success.value
        worlds[:count] += weight * residuals / math.sqrt(count * max(count - 1, 1))
    return errors


def covariance(some: Errors, others: Errors) -> float:
    """`others` has all the worlds of `some`."""
    return sum(float(worlds @ others[seed][: len(worlds)]) for seed, worlds in some.items())


def _mean_rate(cells: Sequence[Outcome], variance: float) -> Estimate:
    """With Wilson's interval for as many independent trials as would give this variance."""
    mean = sum(cell.success.value for cell in cells) / len(cells)
    if variance > 0:
        trials = min(mean * (1 - mean) / variance, sum(cell.episodes for cell in cells))
    else:  # as when every episode succeeded
        trials = effective_trials((cell.seed, cell.episodes) for cell in cells)
    return rate(mean * trials, trials)._replace(value=mean)


def _sampling_variance(factor: Factor, cells: Sequence[int], outcomes: Mapping[int, Outcome]) -> float:
    """A bin holds only some values of the other keys. Its points are taken as random, which errs on the safe side."""
    if factor.point_of is None:
        return 0.0
    rates = defaultdict(list)
    for cell in cells:
        rates[factor.point_of[cell]].append(outcomes[cell].success.value)
    means = [sum(own) / len(own) for own in rates.values()]
    return float(np.var(means, ddof=1)) / len(means) if means[1:] else 0.0
