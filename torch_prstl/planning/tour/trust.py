"""Decides which missions the value table can be trusted with. All others are planned on sampled scenarios.

The table's abstraction sees a mission as a tour of a few compact searches, each of which finds its target at a steady
rate. It forgets the drone's heading and what it sees on the way, and it rounds nested clocks in the formula's favour.
That is near enough while each sighting is welcome and has a long window. It fails where a look matters for what it
teaches, where a sighting is needed at a particular step, where clocks are nested deeply, or where ground must be swept
without gaps. `benchmarks/rivals.py` tests this rule on formulas drawn from the grammar.
"""

from enum import Enum, auto
from functools import cache

from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.structure import aim
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Term, either_sign, negated, truths
from torch_prstl.mission.schema import Custom, Mission
from torch_prstl.mission.vehicle import agent_draws
from torch_prstl.planning.resolution import Resolution
from torch_prstl.planning.task import Task
from torch_prstl.planning.tour.config import FiniteConfig, TrustConfig
from torch_prstl.planning.tour.constraints.risk import bound_of


class Trust(Enum):
    FULL = auto()  # the table ranks the routes and gives the score
    ROUTES = auto()  # it ranks the routes, but its score has to be checked by rehearsal
    NONE = auto()  # there is no table: scenarios or a finite model take its place


def trust_in_table(mission: Mission, resolution: Resolution, config: TrustConfig) -> Trust:
    """How far the value table models this mission, judged by its size, its priors and the shape of each part."""
    signals = mission.signals
    if is_large(mission, config) or signals.hidden or any(agent_draws(member.agent) for member in mission.members):
        return Trust.NONE
    terms = Progression(signals.names, mission.cut)
    sightings = truths(range(len(signals.targets)))
    parts = {part.formula: terms.of(part.formula) for part in mission_parts(mission.formula)}
    parts = {formula: term for formula, term in parts.items() if term.literals & either_sign(sightings)}
    if not parts:
        return Trust.FULL
    shapes = _Shapes(sightings, config)
    others = [formula for formula, term in parts.items() if not shapes.is_search(term)]
    if resolution.is_wide:  # only the beam search can afford such sweeps
        return Trust.ROUTES if others else Trust.FULL
    is_long = mission.horizon >= config.long_search
    if not all(shapes.is_avoidance(parts[one]) and (is_long or bound_of(one)) for one in others):
        return Trust.NONE
    is_many = len(mission.targets) > config.most_targets
    return Trust.NONE if is_many or resolution.is_spread else Trust.ROUTES if others else Trust.FULL


def may_be_finite(mission: Mission, config: FiniteConfig) -> bool:
    """Whether it is worth trying to list the states. `finite/` knows nothing of teams, errors or bounds on risk."""
    is_exact = not (mission.drones or mission.margin or mission.wind.gust)
    is_bounded = any(bound_of(part.formula) for part in mission_parts(mission.formula))
    is_small = len(mission.signals.names) <= config.most_signals and mission.horizon > 0
    return isinstance(mission.agent, Custom) and is_exact and is_small and not is_bounded


def is_large(mission: Mission, config: TrustConfig) -> bool:
    """Whether the hard constraint has so many states that the beam search would spend its time on progression."""
    return _goals(mission) > config.most_goals * len(mission.members) or _nesting(mission) > config.large_nesting


def is_beyond_search(mission: Mission, config: TrustConfig) -> bool:
    """Whether even a narrow beam search would take too long over the co-safety part."""
    is_long = _goals(mission) * mission.horizon > config.most_goal_steps
    return is_large(mission, config) and (is_long or _nesting(mission) > config.most_nesting)


def _goals(mission: Mission) -> int:
    task = Task.of(mission)
    return sum(task.helps[task.targets :])


def _nesting(mission: Mission) -> int:
    """The most changes between waiting for something and keeping it up, from the root to a region."""
    regions = either_sign(truths(range(mission.signals.uncertain, len(mission.signals.names))))

    @cache
    def changes(term: Term, waits: bool | None) -> int:
        own = term.kind in (Kind.UNTIL, Kind.ONCE) if term.is_window or term.is_past else waits
        return (own != waits) + max((changes(part, own) for part in term.parts if part.literals & regions), default=0)

    return changes(Progression(mission.signals.names, mission.cut).of(aim(mission.formula)), None)


class _Shapes:
    """The shapes of the parts that the abstraction models."""

    def __init__(self, sightings: int, config: TrustConfig) -> None:
        self.sightings, self.config = sightings, config

    def is_search(self, term: Term) -> bool:
        """`F goal`, a choice of such, `G F goal` or `G (sighting -> F goal)`."""
        if term.kind is Kind.ANY:
            return all(self._is_wait(part, 0) for part in term.parts)
        if term.kind is not Kind.RELEASE or term.parts[0] is not FALSE:
            return self._is_wait(term, 0)
        choices = term.parts[1].parts if term.parts[1].kind is Kind.ANY else term.parts[1:]
        waits = [one for one in choices if one.is_window]
        triggers = [one for one in choices if not one.is_window]
        is_plain = len(waits) == 1 and self._is_wait(waits[0], 1) and self._is_atomic(waits[0].parts[1])
        return is_plain and all(self._is_atomic(one, is_negated=True) for one in triggers)

    def is_avoidance(self, term: Term) -> bool:
        """`G !sighting` or `!sighting U goal`."""
        if term.kind is Kind.UNTIL:
            return self._is_atomic(term.parts[0], is_negated=True) and self._is_atomic(term.parts[1])
        return term.kind is Kind.RELEASE and term.parts[0] is FALSE and self._is_atomic(term.parts[1], is_negated=True)

    def _is_wait(self, term: Term, depth: int) -> bool:
        """`F goal` or `place U goal`, where the goal is atomic, and may go on to wait for another."""
        if term.kind is not Kind.UNTIL or (term.parts[0] is not TRUE and not self._is_place(term.parts[0])):
            return False
        if depth and (term.first or term.last < self.config.shortest_window):
            return False
        goal = term.parts[1]
        if goal.kind is not Kind.ALL or not any(part.is_window for part in goal.parts):
            return self._is_atomic(goal)
        now = sorted(goal.parts, key=lambda part: part.is_window)[:-1]
        later = max(goal.parts, key=lambda part: part.is_window)
        return (
            len(now) == 1
            and self._is_atomic(now[0])
            and not now[0].shares(later)
            and depth + 1 < self.config.longest_chain
            and self._is_wait(later, depth + 1)
        )

    def _is_place(self, term: Term) -> bool:
        return not (term.is_window or term.is_past or term.literals & either_sign(self.sightings)) and all(
            self._is_place(part) for part in term.parts if term.kind is not Kind.LITERAL
        )

    def _is_atomic(self, term: Term, is_negated: bool = False) -> bool:
        """A sighting, a place, or any of several; or the negation of that."""
        if term.kind is Kind.LITERAL:
            return not term.literals & (self.sightings if is_negated else negated(self.sightings))
        joins = Kind.ALL if is_negated else Kind.ANY
        return self._is_place(term) or (
            term.kind is joins and all(self._is_atomic(one, is_negated) for one in term.parts)
        )
