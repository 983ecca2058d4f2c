"""The least demanding cells that meet a required rate: a Pareto front.

A sweep does not say what its values cost. A higher number, such as a longer range, a faster drone or a later deadline,
is taken to ask for more. The exception is a key whose lower values clearly succeed more often, such as the wind: there
the lower value asks for more. Cells that differ in anything but a number are not compared.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from torch_prstl.report.intervals import Z_95
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.sweep.effects import covariance, errors_of
from torch_prstl.sweeps.config.design import Design, signature
from torch_prstl.sweeps.config.names import as_number
from torch_prstl.sweeps.sequential import MEETS

_WITHOUT_DIRECTION = ("seed", "episodes")
_ROUNDING = 1e-9


def demanding_directions(design: Design, outcomes: Mapping[int, Outcome]) -> dict[str, int]:
    """For each key that takes several numbers: 1 if its higher values ask for more, and −1 if its lower values do."""
    values = {cell: design.values(cell) for cell in outcomes}
    directions = {}
    for key in design.choices:
        numbers = {cell: one for cell, own in values.items() if (one := as_number(own.get(key))) is not None}
        distinct, ranks = np.unique(list(numbers.values()), return_inverse=True)
        if len(distinct) < 2 or key in _WITHOUT_DIRECTION:
            continue
        weights = dict(zip(numbers, (ranks - ranks.mean()).tolist(), strict=True))
        trend = sum(weight * outcomes[cell].success.value for cell, weight in weights.items())
        errors = errors_of(weights, outcomes)
        variance = covariance(errors, errors)
        if design.sample and key in design.sample.ranges:  # the other keys do not cancel out, as they do in a grid
            rates = [outcomes[cell].success.value for cell in weights]
            variance = max(variance, float(np.var(rates)) * sum(weight**2 for weight in weights.values()))
        directions[key] = -1 if trend < -Z_95 * math.sqrt(variance) - _ROUNDING else 1
    return directions


def least_demanding(design: Design, outcomes: Mapping[int, Outcome], directions: Mapping[str, int]) -> list[int]:
    """The cells that meet the rate, but for those that ask more of some key than another does, and less of none."""
    rivals = defaultdict(list)
    for cell in (cell for cell, outcome in outcomes.items() if outcome.verdict == MEETS):
        values = dict(sorted(design.values(cell).items()))
        numbers = {key: as_number(one) for key, one in values.items() if key in directions}
        demands = {key: directions[key] * one for key, one in numbers.items() if one is not None}
        others = {key: one for key, one in values.items() if key not in demands}
        rivals[signature(others), tuple(demands)].append((list(demands.values()), cell))
    cells = []
    for comparable in rivals.values():
        front = np.zeros((0, len(comparable[0][0])))
        for demand, cell in sorted(comparable):  # none can be outdone by a later one
            if not ((front <= demand).all(1) & (front < demand).any(1)).any():
                front = np.vstack([front, demand])
                cells.append(cell)
    return sorted(cells)
