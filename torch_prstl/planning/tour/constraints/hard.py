"""The hard constraint: what a route must do whatever the camera sees, followed exactly by formula progression.

Regions are certain, so two things can be required of a route. The *co-safety part* is an optimistic relaxation: the
whole formula, with every future sighting assumed to fall in its favour. Like any formula with a horizon it is settled
by a finite prefix, and a route that fails it can never succeed. The *safety parts* are what the formula forbids while
nothing is seen. They outlive the co-safety part, so that a lost mission still keeps out of forbidden regions.

Constraints are numbered as searches meet them. Python works out each distinct transition once, and the candidates that
share it look the answer up.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.formula import signals_of
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.progression import Progression, holds_forever
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Letter, Term, either_sign, letter_at, letter_of, truths
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.tour.config import ConstraintConfig
from torch_prstl.planning.tour.constraints.deadlines import Deadlines
from torch_prstl.runtime.transfers import fetched, send

# A leg's clearance from a region is sorted into *bands* with these edges, in units of the leg's `tolerance`.
BANDS = (-3.0, -1.0, 0.0, 1.0, 3.0)
OUTSIDE, FAR = 3, len(BANDS)  # the first band in which the leg misses the region, and the last
# The band of a region that a team mate has yet to plan for. It counts as met or missed, as the formula would like.
ASSUMED = -1
# A leg is read three times, with so many bands on each side of an edge counted as neither met nor missed.
DOUBTS = (0, 1, 2)


class Constraint(NamedTuple):
    variant: int
    time: int  # the last step read
    cosafety: Term
    safety: tuple[Term, ...]  # one for each part of the formula that names a region
    landed: bool = False  # under `stop: camera_off`, the mission has succeeded
    delegated: Letter = 0  # the goals that team mates see to, and for which this drone need not head


class ConstraintStatus(NamedTuple):
    """How each candidate stands with its constraint after its latest leg."""

    number: Int[Tensor, "row candidate"]
    violation: Float[Tensor, "row candidate"]  # the weight of the safety parts that this leg violates
    risky: Bool[Tensor, "row candidate"]  # a small error would have violated something
    intrudes: Bool[Tensor, "row candidate"]  # an error of one band would have crossed a wall
    overshoots: Bool[Tensor, "row candidate"]  # it violates a safety part, but only after the mission has ended
    shape: Int[Tensor, "row candidate"]  # the same for co-safety parts that differ only in their clocks
    failed: Bool[Tensor, "row candidate"]  # the co-safety part is false
    pending: Bool[Tensor, "row candidate"]  # it still asks for something to happen
    restricted: Bool[Tensor, "row candidate"]  # something is still forbidden
    due: Float[Tensor, "row candidate region"]  # see `Deadlines`

    @staticmethod
    def of(facts: Float[Tensor, "row candidate fact"]) -> "ConstraintStatus":
        """From its fields side by side."""
        number, violation, risky, intrudes, overshoots, shape, *flags = facts[..., :9].unbind(-1)
        own = number.long(), violation.float(), risky > 0, intrudes > 0, overshoots > 0, shape.long()
        return ConstraintStatus._make([*own, *(flag > 0 for flag in flags), facts[..., 9:].float()])


@runtime_checkable
class ConstraintMonitor(Protocol):
    def advance(self, numbers: Int[Tensor, "row beam"], bands: Int[Tensor, "row candidate region"]) -> ConstraintStatus:
        """The status of each candidate, from its beam's constraint and the bands of its latest leg."""


def read_leg(violations: Any, fails: Any, landed: Any, wall_weight: int) -> tuple[Any, tuple[Any, ...]]:
    """The transition rule under doubt, for NumPy and PyTorch alike. The last axis has a result for each of `DOUBTS`.

    A goal that is only just met does not count, unless not counting it breaks the constraint. Gives whether the plain
    reading is taken in place of that cautious one; and the status's fields from `violation` to `overshoots`.
    """
    is_worse = (violations > violations[..., :1]) | (fails & ~fails[..., :1])
    violation = violations[..., 0]
    intrudes = (violations[..., 1] >= violation + wall_weight) & ~landed
    return is_worse[..., 1], (violation * ~landed, is_worse[..., 2], intrudes, landed & (violation > 0))


class Constraints:
    """A `ConstraintMonitor` on the host, which also derives each constraint from the flight so far."""

    def __init__(
        self,
        mission: Mission,
        goals: Sequence[int],
        gaps: Float[np.ndarray, "variant region region"],
        starts: Bool[np.ndarray, "variant region"],
        config: ConstraintConfig,
    ) -> None:
        """`gaps` are the fewest steps between regions, and `starts` the regions in which each variant starts."""
        names, self._targets, self.horizon = mission.signals.names, mission.signals.uncertain, mission.horizon
        self._terms = terms = Progression(names, mission.cut)
        self._assumed: dict[tuple[Term, Letter], Term] = {}
        self._nothing = letter_of([], len(names))
        self._sightings = either_sign(truths(range(self._targets)))
        # What a flight that has ended goes on reading, if it may end early: no region is met, and no predicate known.
        may_land = mission.stop == "camera_off" and not self._targets
        self._landed = letter_of([], len(mission.regions)) if may_land else None
        parts = [part.formula for part in mission_parts(mission.formula)]
        # A part without signals is a constant, which decides the constraint as a region would.
        read = [set(signals_of(part)) for part in parts]
        uncertain = set(names[: self._targets])
        self.parts = [at for at, signals in enumerate(read) if not signals or signals - uncertain]
        hidden = either_sign(truths(range(len(mission.targets), self._targets)))  # no route can make sure of these
        wholes = [terms.assuming(terms.of(parts[at]), hidden) for at in self.parts]
        self._cosafety = terms.join(Kind.ALL, wholes)
        self._safety = tuple(map(terms.safety_part, wholes))
        self.is_safety = [whole is safety for whole, safety in zip(wholes, self._safety, strict=True)]
        regions = either_sign(truths(range(self._targets, len(names))))
        self.literals = reduce(or_, (whole.literals for whole in wholes), 0) & regions  # those that it reads
        goals_to_reach = [whole for whole, is_safety in zip(wholes, self.is_safety, strict=True) if not is_safety]
        self.recurs = bool(goals_to_reach) and all(map(_recurs, goals_to_reach))
        self.wall_weight = config.wall_weight
        firsts = (letter_of((self._targets + np.flatnonzero(met)).tolist(), len(names)) for met in starts)
        self._weights = [self._weigh(first) for first in firsts]
        signals = {self._targets + goal: goal for goal in goals}
        self._deadlines = Deadlines(gaps, signals, mission.horizon, config.most_alternatives)
        self._salts = np.random.default_rng(0).integers(1 << 62, size=len(names) - self._targets) * 2 + 1
        self._numbers: dict[Constraint, int] = {}
        self.numbered: list[Constraint] = []
        self._moves: dict[int, Float[np.ndarray, " fact"]] = {}

    def drop_cosafety(self) -> None:
        """From now on, only the safety parts are followed."""
        self._cosafety = TRUE

    def after(self, constraint: Constraint, letter: Letter) -> tuple[Constraint, int]:
        """The constraint one step on, and the weight of the safety parts that it violates. Those stay in force."""
        time, safety, violation = constraint.time + 1, [], 0
        for part, weight in zip(constraint.safety, self._weights[constraint.variant], strict=True):
            left = self._terms.after(part, time, letter)
            violation += weight * (left is FALSE)
            for pardon in (self._nothing, -1):
                left = self._terms.after(part, time, letter | pardon) if left is FALSE else left
            safety.append(TRUE if left is FALSE else left)
        left = self._terms.after(constraint.cosafety, time, letter)
        may_land = self._landed is not None and constraint.cosafety is not TRUE
        lands = may_land and self._terms.fate(left, time, self._landed or 0)[1]
        now = time, TRUE if lands else left, tuple(safety), constraint.landed or lands
        return Constraint(constraint.variant, *now, constraint.delegated), violation

    def after_flight(
        self, earlier: Constraint | None, variant: int, past: Float[np.ndarray, "signal time"], time: int
    ) -> Constraint:
        """What is left of the formula after a row's steps up to `time`. An `earlier` result saves the work."""
        constraint = earlier or Constraint(variant, -1, self._cosafety, self._safety)
        for step in range(constraint.time + 1, time + 1):
            constraint = self.after(constraint, letter_at(past, step))[0]
        return constraint

    def for_search(self, left: Constraint, delegated: Iterable[int] = ()) -> tuple[int, bool]:
        """The number of the constraint on a route from `left`, and whether it includes the co-safety part.

        It does not while a sighting may lift a safety part: the way may then lie through a door that is still locked.
        """
        cosafety = self._cosafety_of(left)
        others = truths(self._targets + int(region) for region in delegated)
        constraint = left._replace(cosafety=cosafety or TRUE, delegated=others & (cosafety or TRUE).literals)
        return self._number(constraint), cosafety is not None

    def safety_only(self, number: int) -> int:
        """The number of the same constraint without its co-safety part."""
        return self._number(self.numbered[number]._replace(cosafety=TRUE))

    def goals_left(self, left: Constraint, regions: Iterable[int]) -> list[int]:
        """Those of the regions that could still help with the co-safety part."""
        cosafety = self._cosafety_of(left) or TRUE
        return [region for region in regions if cosafety.literals & truths([self._targets + region])]

    def deadlines(self, left: Constraint, delegated: Iterable[int]) -> Float[np.ndarray, " region"]:
        """See `Deadlines`; for a drone whose team mates see to the `delegated` regions."""
        return self._dues(self.numbered[self.for_search(left, delegated)[0]])

    def depends_on(self, left: Constraint) -> list[bool]:
        """For each target, whether seeing it could change the constraint."""
        literals = reduce(or_, (part.literals for part in left.safety), left.cosafety.literals)
        return [bool(literals >> 2 * target & 3) for target in range(self._targets)]

    def walls(self, time: int) -> list[tuple[int, bool]]:
        """Each region that is forbidden at `time`, whatever else has happened; or, with True, whose outside is."""
        safety = [self._terms.after(part, 0, -1) for part in self._safety]
        return [
            (name - self._targets, outside)
            for name in range(self._targets, len(self._terms.names))
            for outside in (False, True)
            if any(self._terms.after(part, time, ~(1 << 2 * name + (not outside))) is FALSE for part in safety)
        ]

    def advance(self, numbers: Int[Tensor, "row beam"], bands: Int[Tensor, "row candidate region"]) -> ConstraintStatus:
        numbers = numbers.repeat_interleave(bands.shape[1] // numbers.shape[1], 1)
        before, levels = (part.numpy() for part in fetched((numbers.flatten(), bands.flatten(0, 1))))
        keys, firsts, which = np.unique(before + levels @ self._salts, return_index=True, return_inverse=True)
        for key, first in zip(keys.tolist(), firsts.tolist(), strict=True):
            if key not in self._moves:
                self._moves[key] = self._move(self.numbered[before[first]], dict(enumerate(levels[first].tolist())))
        facts = torch.from_numpy(np.stack([self._moves[key] for key in keys.tolist()])[which])
        facts = facts if numbers.is_cpu else send(facts, torch.empty_like(facts, device=numbers.device))
        return ConstraintStatus.of(facts.view(*numbers.shape, -1))

    def letter(self, bands: Mapping[int, int], doubt: int) -> Letter:
        """The letter of a leg with these bands for some regions, on which nothing is seen. See `DOUBTS`."""
        met = truths(self._targets + at for at, band in bands.items() if band < OUTSIDE - doubt)
        missed = truths(self._targets + at for at, band in bands.items() if band >= OUTSIDE + doubt or band == ASSUMED)
        return met | (missed | truths(range(self._targets))) << 1

    def facts(self, constraint: Constraint) -> Float[np.ndarray, " fact"]:
        """The `shape`, `failed`, `pending`, `restricted` and `due` of a `ConstraintStatus`."""
        left = constraint.cosafety
        is_open = left not in (TRUE, FALSE)
        pending = is_open and left is not self._terms.safety_part(left)
        restricted = (is_open and not pending) or any(part is not TRUE for part in constraint.safety)
        return np.r_[self._terms.shape(left).number, left is FALSE, pending, restricted, self._dues(constraint)]

    def _move(self, constraint: Constraint, bands: Mapping[int, int]) -> Float[np.ndarray, " fact"]:
        afters, violations = zip(*(self.after(constraint, self.letter(bands, one)) for one in DOUBTS), strict=True)
        fails = np.array([one.cosafety is FALSE for one in afters])
        is_plain, harm = read_leg(np.array(violations), fails, np.bool_(constraint.landed), self.wall_weight)
        after = afters[0 if is_plain else 1]
        return np.concatenate([[self._number(after), *harm], self.facts(after)])

    def _weigh(self, start: Letter) -> list[int]:
        """`G[20,30] pad` forbids being elsewhere, but is no reason to cross a wall. A wall can be obeyed by idling."""
        is_wall = (holds_forever(part, self._nothing) or holds_forever(part, start) for part in self._safety)
        return [self.wall_weight if one else 1 for one in is_wall]

    def _cosafety_of(self, left: Constraint) -> Term | None:
        may_lift = any(part.literals & truths(range(self._targets)) for part in left.safety)
        return None if may_lift and left.cosafety is not FALSE else self._assuming(left.cosafety, self._sightings)

    def _assuming(self, term: Term, literals: Letter) -> Term:
        if (term, literals) not in self._assumed:
            self._assumed[term, literals] = self._terms.assuming(term, literals)
        return self._assumed[term, literals]

    def _dues(self, constraint: Constraint) -> Float[np.ndarray, " region"]:
        own = self._assuming(constraint.cosafety, constraint.delegated)
        return self._deadlines.of(constraint.variant, own, constraint.time)

    def _number(self, constraint: Constraint) -> int:
        if constraint not in self._numbers:
            self._numbers[constraint] = len(self.numbered)
            self.numbered.append(constraint)
        return self._numbers[constraint]


def _recurs(term: Term) -> bool:
    """Whether it is `G F goal`, which is due again as soon as it is met."""
    return term.kind is Kind.RELEASE and term.parts[1].kind is Kind.UNTIL
