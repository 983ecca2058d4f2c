"""What a route must do whatever the camera sees, followed exactly.

Regions are certain, so a route can promise two things. Its *duty* is the formula with every sighting to come taken in
its favour: a route that fails that can never succeed. Its *bans* are what the formula forbids while nothing is seen;
they outlive the duty, so a lost mission still keeps out of forbidden regions. Both are remainders of the formula
(`logic/remainders.py`), numbered as searches meet them. Python works out each distinct step once, and the candidates
that share it look the answer up.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.formula import signals_of
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.remainders import Remainders, holds_forever
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Letter, Term, letter_of, truths
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.planners.tour.deadlines import Deadlines
from torch_prstl.runtime.transfers import fetched, send

# A leg's clearance from a region is sorted into bands with these edges, in standard deviations of its error.
# Within 1 a goal does not count as met, and within 3 a ban is at risk.
BANDS = (-3.0, -1.0, 0.0, 1.0, 3.0)
# A leg is read plainly, and with so many bands on each side of an edge left out.
DOUBTS = (0, 1, 2)
# The band of a region that a team mate has yet to plan for. It counts as met or missed, as the formula would like.
GRANTED = -1
# `G[20,30] pad` reads as a ban on being elsewhere. No wall is crossed to keep it: a true ban weighs this much more.
TRUE_BAN = 1000


class Promise(NamedTuple):
    variant: int  # which of the batch's distinct missions
    time: int  # the last step read
    duty: Term
    bans: tuple[Term, ...]  # one for each part of the formula that names a region
    landed: bool = False  # under `stop: camera_off`, the mission has succeeded
    delegated: Letter = 0  # the goals that team mates see to, and for which this drone need not head


class Keeping(NamedTuple):
    """How each candidate stands with its promise after its latest leg."""

    number: Int[Tensor, "row candidate"]
    breach: Float[Tensor, "row candidate"]  # the weight of the bans that this leg breaks
    risky: Bool[Tensor, "row candidate"]  # a small error would have broken something
    overshoots: Bool[Tensor, "row candidate"]  # it breaks a ban, but only after the mission has ended
    shape: Int[Tensor, "row candidate"]  # the same for duties that differ only in their clocks
    failed: Bool[Tensor, "row candidate"]
    owing: Bool[Tensor, "row candidate"]  # the duty is still open
    banned: Bool[Tensor, "row candidate"]  # some ban is still in force
    due: Float[Tensor, "row candidate region"]  # see `Deadlines`


def keeping_of(facts: Float[Tensor, "row candidate fact"]) -> Keeping:
    number, breach, risky, overshoots, shape, *flags = facts[..., :8].unbind(-1)
    own = number.long(), breach.float(), risky > 0, overshoots > 0, shape.long()
    return Keeping._make([*own, *(flag > 0 for flag in flags), facts[..., 8:].float()])


class Promises:
    def __init__(
        self,
        mission: Mission,
        goals: Sequence[int],
        gaps: Float[np.ndarray, "variant region region"],
        starts: np.ndarray,
    ) -> None:
        """`starts` says which regions each variant starts in."""
        names, self._targets = mission.signals.names, mission.signals.uncertain
        self._terms = Remainders(names, mission.cut)
        self._grants: dict[tuple[Term, Letter], Term] = {}
        self._nothing = letter_of([], len(names))
        # What a flight that has ended goes on reading, if it may end early: no name is true, and no predicate known.
        self._landed = (
            letter_of([], len(mission.regions)) if mission.stop == "camera_off" and not self._targets else None
        )
        self._sightings = 3 * truths(range(self._targets))
        parts = [part.formula for part in mission_parts(mission.formula)]
        # A part without names is a constant, which decides the duty as a region would.
        read, chancy = [set(signals_of(part)) for part in parts], set(names[: self._targets])
        self.parts = [at for at, signals in enumerate(read) if not signals or signals - chancy]
        # No route can promise anything of a hidden predicate.
        unobserved = 3 * truths(range(len(mission.targets), self._targets))
        wholes = [self._terms.granted(self._terms.of(parts[at]), unobserved) for at in self.parts]
        self._duty, self._bans = self._terms.join(Kind.ALL, wholes), tuple(map(self._terms.bans, wholes))
        self.only_bans = [whole is ban for whole, ban in zip(wholes, self._bans, strict=True)]
        self.horizon, literals = mission.horizon, reduce(or_, (whole.literals for whole in wholes), 0)
        self.literals = literals & 3 * truths(range(self._targets, len(names)))  # those of regions that it reads
        self.has_duty = not all(self.only_bans)
        self._weights = [
            self._weigh(letter_of((self._targets + np.flatnonzero(s)).tolist(), len(names))) for s in starts
        ]
        self._deadlines = Deadlines(gaps, {self._targets + goal: goal for goal in goals}, mission.horizon)
        self._salts = np.random.default_rng(0).integers(1 << 62, size=len(names) - self._targets) * 2 + 1
        self._numbers: dict[Promise, int] = {}
        self.numbered: list[Promise] = []
        self._moves: dict[int, Float[np.ndarray, " fact"]] = {}

    def _weigh(self, start: Letter) -> list[int]:
        true_bans = (holds_forever(ban, self._nothing) or holds_forever(ban, start) for ban in self._bans)
        return [TRUE_BAN if is_true else 1 for is_true in true_bans]

    def walls(self, time: int) -> list[tuple[int, bool]]:
        """Each region that is forbidden at `time`, whatever else has happened; or, with True, whose outside is."""
        bans = [self._terms.after(ban, 0, -1) for ban in self._bans]
        return [
            (name - self._targets, outside)
            for name in range(self._targets, len(self._terms.names))
            for outside in (False, True)
            if any(self._terms.after(ban, time, ~(1 << 2 * name + (not outside))) is FALSE for ban in bans)
        ]

    def after_flight(
        self, earlier: Promise | None, variant: int, past: Float[np.ndarray, "signal time"], time: int
    ) -> Promise:
        """What is left of the formula after the steps that a row has flown. An `earlier` result saves the work."""
        promise = earlier or Promise(variant, -1, self._duty, self._bans)
        for step in range(promise.time + 1, time + 1):
            promise = self.after(promise, letter_of(np.flatnonzero(past[:, step]).tolist(), len(past)))[0]
        return promise

    def undertake(self, left: Promise, delegated: Iterable[int] = ()) -> tuple[int, bool]:
        """The number of the promise that a route from here must keep, and whether that includes the duty.

        It does not while a sighting may lift a ban: the way may then lie through a door that is still locked.
        """
        duty, others = self._duty_of(left), truths(self._targets + int(region) for region in delegated)
        promise = left._replace(duty=duty or TRUE, delegated=others & (duty or TRUE).literals)
        return self._number(promise), duty is not None

    def owed(self, left: Promise, regions: Iterable[int]) -> list[int]:
        """Those of the regions that could help with the duty."""
        duty = self._duty_of(left) or TRUE
        return [region for region in regions if duty.literals & truths([self._targets + region])]

    def dues(self, left: Promise, delegated: Iterable[int]) -> Float[np.ndarray, " region"]:
        """See `Deadlines`; for a drone whose team mates see to these regions."""
        return self._dues(self.numbered[self.undertake(left, delegated)[0]])

    def _duty_of(self, left: Promise) -> Term | None:
        may_lift = left.duty is not FALSE and any(ban.literals & truths(range(self._targets)) for ban in left.bans)
        return None if may_lift else self._granted(left.duty, self._sightings)

    def _granted(self, term: Term, literals: Letter) -> Term:
        if (term, literals) not in self._grants:
            self._grants[term, literals] = self._terms.granted(term, literals)
        return self._grants[term, literals]

    def _dues(self, promise: Promise) -> Float[np.ndarray, " region"]:
        return self._deadlines.of(promise.variant, self._granted(promise.duty, promise.delegated), promise.time)

    def hinges(self, left: Promise) -> list[bool]:
        """For each target, whether what is left depends on seeing it."""
        literals = reduce(or_, (ban.literals for ban in left.bans), left.duty.literals)
        return [bool(literals >> 2 * target & 3) for target in range(self._targets)]

    def without_duty(self, number: int) -> int:
        return self._number(self.numbered[number]._replace(duty=TRUE))

    def advance(self, numbers: Int[Tensor, "row beam"], bands: Int[Tensor, "row candidate region"]) -> Keeping:
        """Read one more leg for each candidate."""
        numbers = numbers.repeat_interleave(bands.shape[1] // numbers.shape[1], 1)
        before, levels = (part.numpy() for part in fetched((numbers.flatten(), bands.flatten(0, 1))))
        keys, firsts, which = np.unique(before + levels @ self._salts, return_index=True, return_inverse=True)
        for key, first in zip(keys.tolist(), firsts.tolist(), strict=True):
            if key not in self._moves:
                self._moves[key] = self._move(self.numbered[before[first]], levels[first].tolist())
        facts = torch.from_numpy(np.stack([self._moves[key] for key in keys.tolist()])[which])
        facts = facts if numbers.is_cpu else send(facts, torch.empty_like(facts, device=numbers.device))
        return keeping_of(facts.view(*numbers.shape, -1))

    def letter(self, bands: Mapping[int, int], doubt: int) -> Letter:
        """For these regions. Bands up to `doubt` from an edge count neither as meeting the region nor as missing it."""
        met = truths(self._targets + at for at, band in bands.items() if band < 3 - doubt)
        missed = truths(self._targets + at for at, band in bands.items() if band >= 3 + doubt or band == GRANTED)
        return met | (missed | truths(range(self._targets))) << 1

    def standing(self, promise: Promise) -> Float[np.ndarray, " fact"]:
        """The `shape`, `failed`, `owing`, `banned` and `due` of a `Keeping`."""
        duty = promise.duty
        is_open = duty not in (TRUE, FALSE)
        owing = is_open and duty is not self._terms.bans(duty)
        banned = is_open or any(ban is not TRUE for ban in promise.bans)
        return np.r_[self._terms.shape(duty).number, duty is FALSE, owing, banned, self._dues(promise)]

    def _move(self, promise: Promise, bands: Sequence[int]) -> Float[np.ndarray, " fact"]:
        """The fields of a `Keeping`."""
        letters = (self.letter(dict(enumerate(bands)), doubt) for doubt in DOUBTS)
        (plain, breach), wary, anxious = (self.after(promise, letter) for letter in letters)

        def is_worse(other: tuple[Promise, int]) -> bool:
            return other[1] > breach or (other[0].duty is FALSE and plain.duty is not FALSE)

        after = plain if is_worse(wary) else wary[0]
        harm = (0, is_worse(anxious), breach > 0) if promise.landed else (breach, is_worse(anxious), False)
        return np.r_[self._number(after), harm, self.standing(after)]

    def after(self, promise: Promise, letter: Letter) -> tuple[Promise, int]:
        """The promise one step on, and the weight of the bans that the step breaks. A broken ban stays in force."""
        time, bans, breach = promise.time + 1, [], 0
        for ban, weight in zip(promise.bans, self._weights[promise.variant], strict=True):
            left = self._terms.after(ban, time, letter)
            breach += weight * (left is FALSE)
            for pardon in (self._nothing, -1):
                left = self._terms.after(ban, time, letter | pardon) if left is FALSE else left
            bans.append(TRUE if left is FALSE else left)
        duty = self._terms.after(promise.duty, time, letter)
        lands = self._landed is not None and promise.duty is not TRUE and self._terms.fate(duty, time, self._landed)[1]
        left_over = time, TRUE if lands else duty, tuple(bans), promise.landed or lands
        return Promise(promise.variant, *left_over, promise.delegated), breach

    def _number(self, promise: Promise) -> int:
        if promise not in self._numbers:
            self._numbers[promise] = len(self.numbered)
            self.numbered.append(promise)
        return self._numbers[promise]
