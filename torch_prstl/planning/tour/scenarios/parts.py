"""The formula, prepared for evaluation on the bits of many scenarios."""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torch_prstl.logic import bits
from torch_prstl.logic.bits import Bits, Trace
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.terms import Kind, Term, either_sign, truths
from torch_prstl.mission.schema import Mission


class Group(NamedTuple):
    """Parts that share targets. Given the route, different groups are independent."""

    parts: tuple[int, ...]
    targets: tuple[int, ...]
    is_hidden: bool  # it has a hidden predicate
    last: int  # the last step that it reads


class Outcome(NamedTuple):
    holds: Bool[Tensor, "row option scenario"]
    when: Int[Tensor, "row option scenario"]  # the steps from now until that is decided

    def __and__(self, other: "Outcome") -> "Outcome":
        """A conjunction is decided by its last success, or by its first failure."""
        either = torch.where(self.holds, self.when.maximum(other.when), self.when.minimum(other.when))
        failure = torch.where(self.holds, other.when, self.when)
        return Outcome(self.holds & other.holds, torch.where(self.holds == other.holds, either, failure))


class Parts:
    def __init__(self, mission: Mission) -> None:
        signals = mission.signals
        formulas = [part.formula for part in mission_parts(mission.formula)]
        maker = Progression(signals.names, mission.cut)
        seen = len(signals.targets)
        uncertain = signals.uncertain
        self.signals, self.horizon, self.formulas = signals, mission.horizon, formulas
        self.terms = [maker.of(formula) for formula in formulas]
        # Under `camera_off` a flight may end before it meets what would harm it.
        self._names = truths([*range(seen), *range(uncertain, uncertain + len(signals.regions))])
        self.may_stop = mission.stop == "camera_off" and any(one.literals & self._names << 1 for one in self.terms)
        self.groups = self._groups()
        self._alike = _alike(self.terms)

        # The safety parts, as for the hard constraint: those on regions alone, and those that a sighting may lift.
        hidden, regions = (
            either_sign(truths(range(*span))) for span in ((seen, uncertain), (uncertain, len(signals.names)))
        )
        safety = [maker.safety_part(maker.assuming(term, hidden)) for term in self.terms]
        self.certain = maker.join(Kind.ALL, [one for one in safety if one.literals and not one.literals & ~regions])
        self.conditional = [one for one in safety if one.literals & regions and one.literals & ~regions]

    def outcomes(self, trace: Trace, now: int) -> list[Outcome]:
        """Of each part."""
        found: dict[int, Outcome] = {}
        for parts, renamings in self._alike:
            literals = cache(lambda number, each=renamings: torch.stack([trace.literals(own[number]) for own in each]))
            stack = trace._replace(literals=literals, like=trace.like.expand(len(parts), *trace.like.shape))
            found.update(zip(parts, map(Outcome, *bits.decided(self.terms[parts[0]], stack, now)), strict=True))
        outcomes = [found[part] for part in range(len(self.terms))]
        if not self.may_stop:
            return outcomes
        stop = self._first_stop(trace, now)
        return [Outcome(one.holds | stop.holds, one.when.minimum(stop.when)) for one in outcomes]

    def _first_stop(self, trace: Trace, now: int) -> Outcome:
        """Whether `camera_off` ends the flight in success, and when: the formula holds with no name true after it."""
        like = trace.like
        hidden = range(len(self.signals.targets), self.signals.uncertain)
        times = torch.arange(like.shape[2], device=like.device)
        never = like.shape[2] - now
        first = like.new_full((*like.shape[:2], like.shape[3] * bits.WORD), never)
        for steps in times[:never].split(16):
            known = -(times <= now + steps[:, None]).long()[..., None]

            @cache
            def literals(number: int, known: Bits = known) -> Bits:
                own = trace.literals(number)[:, :, None] & known * (number // 2 not in hidden)
                return own | ~known if self._names << 1 >> number & 1 else own

            stopped = Trace(literals, like[:, :, None].expand(-1, -1, len(steps), -1, -1))
            holds = bits.unpacked(reduce(torch.bitwise_and, (bits.holds(term, stopped) for term in self.terms)))
            first = first.minimum(torch.where(holds[:, :, :, 0], steps[:, None], never).amin(2))
        return Outcome(first < never, first.short())

    def _groups(self) -> list[Group]:
        signals = self.signals
        groups: list[Group] = []
        for part, (term, formula) in enumerate(zip(self.terms, self.formulas, strict=True)):
            read = [at for at in range(signals.uncertain) if term.literals >> 2 * at & 3]
            parts, targets = {part}, {signals.owners[at] for at in read}
            is_hidden = any(at >= len(signals.targets) for at in read)
            last = int(min(formula.horizon, self.horizon))
            for other in [one for one in groups if self.may_stop or targets & set(one.targets)]:
                groups.remove(other)
                parts = parts | set(other.parts)
                targets = targets | set(other.targets)
                is_hidden, last = is_hidden or other.is_hidden, max(last, other.last)
            groups.append(Group(tuple(sorted(parts)), tuple(sorted(targets)), is_hidden, last))
        return groups


def _alike(terms: Sequence[Term]) -> list[tuple[list[int], list[dict[int, int]]]]:
    """The sets of terms that differ only in their literals, with each one's literals in place of the first's."""

    def pattern(term: Term, literals: list[int]) -> object:
        if term.kind is not Kind.LITERAL:
            return term.kind, term.first, term.last, *(pattern(part, literals) for part in term.parts)
        if term.first not in literals:
            literals.append(term.first)
        return literals.index(term.first)

    found: dict[object, dict[int, list[int]]] = {}
    for part, term in enumerate(terms):
        literals: list[int] = []
        found.setdefault(pattern(term, literals), {})[part] = literals
    return [
        (list(same), [dict(zip(same[min(same)], own, strict=True)) for own in same.values()]) for same in found.values()
    ]
