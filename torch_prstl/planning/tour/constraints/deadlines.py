"""By when each region must be reached, if it is the next one, for the co-safety part still to be met in time.

The progressed formula is read as a few alternatives, each a set of regions with a last step for each. Whichever region
k comes first, all those due by step D must be joined to it by a path, which is at least as long as their minimum
spanning tree. So k is due at the least, over D, of D less that tree. The bound is admissible: turns, obstacles, order
and waiting only make the true deadline earlier.
"""

from functools import reduce

import numpy as np
from jaxtyping import Float

from torch_prstl.logic.terms import FALSE, Kind, Term

Visits = dict[int, int]  # the last step for each region


class Deadlines:
    def __init__(
        self, gaps: Float[np.ndarray, "variant region region"], goals: dict[int, int], horizon: int, most: int
    ) -> None:
        """`gaps` are the fewest steps from one region to another. `goals` has the region of each signal to head for.

        Of more than `most` alternatives, only what they have in common is kept.
        """
        self._gaps, self._goals, self._horizon, self._most = gaps, goals, horizon, most
        self._trees: dict[tuple[int, frozenset[int]], float] = {}
        self._dues: dict[tuple[int, frozenset[tuple[int, int]]], Float[np.ndarray, " region"]] = {}

    def of(self, variant: int, term: Term, time: int) -> Float[np.ndarray, " region"]:
        """For a term left after step `time`: −inf for a region that is not needed, and +inf for all if none is."""
        dues = [self._due(variant, visits) for visits in self._alternatives(term, time + 1)]
        return reduce(np.maximum, dues, np.full(self._gaps.shape[1], -np.inf))

    def _alternatives(self, term: Term, time: int) -> list[Visits]:
        """What `term` needs, if it is read at step `time` or before."""
        if term.kind is Kind.LITERAL:
            name, is_negated = divmod(term.first, 2)
            return [{} if is_negated or name not in self._goals else {self._goals[name]: time}]
        if term.is_past:
            needs_a_step = not term.opened and (term.kind is Kind.ONCE or term.first == 0)
            return self._alternatives(term.parts[0], time - term.first) if needs_a_step else [{}]
        if term.is_window:
            if term.kind is Kind.RELEASE and not term.opened and time + term.first > self._horizon:
                return [{}]  # its window may be empty
            step = term.last if term.kind is Kind.UNTIL else term.first
            found = self._alternatives(
                term.parts[1], min(max(step, time) if term.opened else time + step, self._horizon)
            )
            if term.kind is Kind.RELEASE and term.opened and term.first <= time:
                # Where the agent has to stay is no goal to head for.
                return [{region: last for region, last in visits.items() if last > time} for visits in found]
            return found
        choices = [self._alternatives(part, time) for part in term.parts]
        if term.kind is Kind.ANY:
            return [] if term is FALSE else _few([visits for choice in choices for visits in choice], self._most)
        found = [{}]
        for others in choices:
            # Where the product would have too many alternatives, only this part's are merged into one.
            if len(others) > 1 and len(found) * len(others) > self._most:
                others = _few(others, 1)
            found = _few([_both(one, other) for one in found for other in others], self._most)
        return found

    def _due(self, variant: int, visits: Visits) -> Float[np.ndarray, " region"]:
        key = variant, frozenset(visits.items())
        if key not in self._dues:
            due = np.full(self._gaps.shape[1], -np.inf if visits else np.inf)
            urgent = {
                last: frozenset(region for region in visits if visits[region] <= last) for last in visits.values()
            }
            for first in visits:
                due[first] = min(last - self._tree(variant, regions | {first}) for last, regions in urgent.items())
            self._dues[key] = due
        return self._dues[key]

    def _tree(self, variant: int, regions: frozenset[int]) -> float:
        """The length of the minimum spanning tree, by Prim's rule. SciPy's would read a gap of 0 as no edge."""
        if (variant, regions) not in self._trees:
            first, *others = sorted(regions)
            gaps, length = self._gaps[variant], 0.0
            nearest = {region: gaps[first, region] for region in others}
            while nearest:
                joined = min(nearest, key=nearest.__getitem__)
                length += nearest.pop(joined)
                nearest = {region: min(gap, gaps[joined, region]) for region, gap in nearest.items()}
            self._trees[variant, regions] = length
        return self._trees[variant, regions]


def _both(one: Visits, other: Visits) -> Visits:
    return one | {region: min(last, one.get(region, last)) for region, last in other.items()}


def _few(alternatives: list[Visits], most: int) -> list[Visits]:
    distinct = list({frozenset(visits.items()): visits for visits in alternatives}.values())
    if len(distinct) <= most:
        return distinct
    common = set.intersection(*map(set, distinct))
    return [{region: max(visits[region] for visits in distinct) for region in common}]
