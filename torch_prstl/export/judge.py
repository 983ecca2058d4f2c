"""Judges fixed routes against the whole formula: what it requires of them, and what they break.

The routes settle every signal but those of the targets, so `logic/safety.py` checks them under three assumptions about
those. With the targets unknown, a breach is certain. With nothing seen, it is a breach on the very flight that the
routes were planned for, as when `!tower U person` is flown through the tower. With everything seen, it is one that only
a sighting would bring about, which is a warning.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool

from torch_prstl.export.trace import Poses, Tracer
from torch_prstl.inputs.cautions import some_of
from torch_prstl.logic.formula import Formula, Name, Predicate, drone_of, subject_of
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.safety import UNKNOWN, Breach, Safety, check_safety, each_literal
from torch_prstl.logic.terms import Letter, truths
from torch_prstl.logic.verdicts import bounded_verdict
from torch_prstl.mission.schema import Mission

Trace = Bool[np.ndarray, "signal point"]

_MOST_QUOTED = 80  # characters of a formula


class Condition(NamedTuple):
    """A signal, and a value that the formula asks of it somewhere."""

    signal: Name | Predicate  # a distance's is being near
    value: bool
    is_required: bool  # the other value would violate the formula at some step of these routes
    is_unconditional: bool  # and would do so whatever the other signals were at that step
    is_broken: bool

    def binds(self, member: Mission) -> bool:
        """Whether it speaks of this drone, alone or among the others."""
        return drone_of(self.signal) in (None, member.drones[member.place] if member.drones else None)


class Judgement(NamedTuple):
    conditions: list[Condition]
    breaches: list[str]  # why the routes must not be flown
    warnings: list[str]


def conditions_of(mission: Mission) -> list[Condition]:
    """As far as they can be told without a route."""
    return _conditions(mission, [_check(mission, [])])


def judge_routes(tracer: Tracer, poses: Poses) -> Judgement:
    """Steps after the horizon are not judged, and those between the routes' end and the horizon are unknown."""
    mission, poses = tracer.mission, poses[: tracer.mission.horizon + 1]
    by_drone, seen = tracer.signals(poses), truths(range(mission.signals.uncertain))
    trace: Trace = np.any(by_drone, axis=0)
    letters = _letters(trace)
    checks, warnings = [_check(mission, [letter | seen for letter in letters])], []
    if checks[0].mentioned & seen:
        checks.append(_check(mission, letters))
    first: dict[Letter, Breach] = {}
    for breach in sorted((breach for check in checks for breach in check.breaches), key=lambda one: one.step):
        first.setdefault(breach.literals, breach)
    breaches = [_describe(mission, breach, by_drone) for breach in first.values()] + _collisions(tracer, poses)
    if not breaches:
        if checks[0].mentioned & seen << 1:
            risks = _check(mission, [letter ^ 3 * seen for letter in letters]).breaches
            for risk in (_describe(mission, one, by_drone) for one in risks[:1]):
                warnings.append(f"a fixed route cannot react to a target: if one is seen or near, {risk}")
        if missed := _missed(mission, trace):
            warnings.append(f"the exported route is safe, but cannot complete the mission: it fails {some_of(missed)}")
    return Judgement(_conditions(mission, checks), breaches, warnings)


def _atoms(mission: Mission) -> list[Name | Predicate]:
    signals = mission.signals
    return [*map(Name, signals.targets), *signals.hidden, *map(Name, signals.regions), *signals.tests]


def _letters(trace: Trace) -> list[Letter]:
    bits = np.stack([trace.T, ~trace.T], axis=-1).reshape(trace.shape[1], -1)
    return [int.from_bytes(row.tobytes(), "little") for row in np.packbits(bits, axis=1, bitorder="little")]


def _check(mission: Mission, letters: list[Letter]) -> Safety:
    signals = mission.signals
    controlled = 3 * truths(range(signals.uncertain, len(signals.names)))
    keep_out = truths(at for at, atom in enumerate(_atoms(mission)) if subject_of(atom) in mission.regions) << 1
    whole = letters + [UNKNOWN] * (mission.horizon + 1 - len(letters))
    return check_safety(mission.formula, signals.names, whole, controlled, keep_out)


def _decoded(literal: Letter) -> tuple[int, bool]:
    """Its signal's index, and the value that it says the signal has."""
    index, is_negative = divmod(literal.bit_length() - 1, 2)
    return index, not is_negative


def _conditions(mission: Mission, checks: list[Safety]) -> list[Condition]:
    atoms, conditions = _atoms(mission), []
    required = reduce(or_, (check.required for check in checks))
    unconditional = reduce(or_, (check.unconditional for check in checks))
    broken = reduce(or_, (breach.literals for check in checks for breach in check.breaches), 0)
    for literal in each_literal(checks[0].mentioned):
        index, value = _decoded(literal)
        flags = (bool(literal & some) for some in (required, unconditional, broken))
        conditions.append(Condition(atoms[index], value, *flags))
    return conditions


def _describe(mission: Mission, breach: Breach, by_drone: Bool[np.ndarray, "drone signal point"]) -> str:
    atoms, causes = _atoms(mission), []
    for index, value in map(_decoded, each_literal(breach.literals)):
        atom = atoms[index]
        culprits = [name for at, name in enumerate(mission.drones) if by_drone[at, index, breach.step]]
        who = drone_of(atom) or " and ".join(culprits) or ("every drone" if mission.drones else "the route")
        if isinstance(atom, Predicate):
            causes.append(f"`{atom}` is {str(not value).lower()} for {who}")
        elif value:
            causes.append(f"{who} is outside the region {subject_of(atom)}")
        else:
            causes.append(f"{who} {'meet' if culprits[1:] else 'meets'} the forbidden region {subject_of(atom)}")
    return f"{some_of(causes)} at step {breach.step}, which breaks {_quoted(breach.part)}"


def _collisions(tracer: Tracer, poses: Poses) -> list[str]:
    names, least = tracer.mission.drones, tracer.mission.separation
    return [
        f"{names[one]} and {names[other]} are closer than the separation of {least:g} m at step {steps.argmax()}"
        for (one, other), steps in zip(tracer.pairs(), tracer.too_close(poses), strict=True)
        if steps.any()
    ]


def _missed(mission: Mission, trace: Trace) -> list[str]:
    """The parts of the formula that fail whatever is seen."""
    signals = mission.signals
    bounds = torch.tensor([0.0, 1.0])[:, None, None].repeat(1, len(trace), mission.horizon + 1)
    bounds[:, signals.uncertain :, : trace.shape[1]] = torch.from_numpy(trace[signals.uncertain :])
    named = dict(zip(signals.names, bounds.unbind(1), strict=True))
    parts = (part.formula for part in mission_parts(mission.formula))
    return [_quoted(part) for part in parts if bounded_verdict(part, named, bounds[:, 0]).violated]


def _quoted(formula: Formula) -> str:
    text = str(formula)
    return f"`{text}`" if len(text) <= _MOST_QUOTED else f"`{text[:_MOST_QUOTED]}…`"
