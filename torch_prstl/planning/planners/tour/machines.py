"""Each part of the formula as a finite machine, small enough to tabulate.

A state is a remainder at one step, together with which of the part's targets have been found, since a second search is
quicker than the first. A part with too many states has its nested clocks rounded, to fewer and fewer ticks, until it
fits. These machines only forecast: what a route must do is followed exactly, in `promises.py`.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from torch_prstl.logic.formula import Always, Eventually, Formula, atoms, literal
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.remainders import Remainders
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Letter, Term, letter_of, truths

TICKS = (64, 32, 16, 8, 4, 2, 0)
# Python makes about this many transitions in a second.
MOST_TRANSITIONS = 160_000
# Of the joint states of all parts, times the places to be in. Past it, parts are tabulated in separate groups.
MOST_ENTRIES = 600_000
# Up to this many names, a machine reads every combination of them.
FULLY_READ = 4


class Reading(NamedTuple):
    """One step's input: the names that are true, and whether the sightings among them are real."""

    names: frozenset[int]
    genuine: bool = True


class Machine(NamedTuple):
    """States are numbered step by step. Those that are violated are all one, numbered −1."""

    part: int  # its place among the formula's parts
    readings: tuple[Reading, ...]
    idle: int  # the reading in transit
    offsets: Int[np.ndarray, " layer"]  # the first state before step 0, after step 0, ..., and then their count
    successors: Int[np.ndarray, "state reading"]
    satisfied: Bool[np.ndarray, " state"]
    found: Bool[np.ndarray, "state target"]
    passive: Bool[np.ndarray, " state"]  # it will be satisfied if nothing more is seen or met
    fragile: Bool[np.ndarray, " state"]  # a sighting can violate it, now or after idle steps
    wanted: Bool[np.ndarray, "state signal"]  # being true could still help
    together: tuple[frozenset[int], ...]  # targets that must be seen at one step
    exact: bool  # no clock is rounded
    hunts: bool  # whether it names a target

    @property
    def widths(self) -> Int[np.ndarray, " time"]:
        return np.diff(self.offsets)[1:]


class _Source(NamedTuple):
    part: int
    formula: Formula
    names: tuple[str, ...]
    targets: int
    horizon: int
    cut: int | None
    false_alarms: int  # so many of the first targets may be reported falsely
    gauged: frozenset[int]  # signals that are true at no particular place
    waivable: bool


@lru_cache(maxsize=16)
def machines_of(
    formula: Formula,
    names: tuple[str, ...],
    targets: int,
    horizon: int,
    false_alarms: int,
    gauged: frozenset[int] = frozenset(),
    waivable: bool = False,
) -> tuple[tuple[Machine, ...], ...]:
    """The machines in groups, each with few enough joint states to tabulate.

    If `waivable`, each step's first state is the satisfied one: that of a part which is left to a team mate.
    """
    parts = [part.formula for part in mission_parts(formula)]
    cut = horizon if formula.horizon > horizon else None
    sources = [
        _Source(at, part, names, targets, horizon, cut, false_alarms, gauged, waivable) for at, part in enumerate(parts)
    ]
    for start in range(TICKS.index(8) + 1):
        machines = [machine for source in sources for machine in _fitted(source, start)]
        if _entries(machines) <= MOST_ENTRIES:
            break
    groups: list[list[Machine]] = [[]]
    for machine in sorted(machines, key=lambda machine: not machine.hunts):
        if not groups[-1] or _entries([*groups[-1], machine]) <= MOST_ENTRIES:
            groups[-1].append(machine)
        elif machine.hunts:
            groups.append([machine])
    return tuple(tuple(group) for group in groups if group)


def _entries(machines: Sequence[Machine]) -> float:
    places = {name for machine in machines for reading in machine.readings for name in reading.names}
    return float(np.sum(math.prod(machine.widths.astype(float) for machine in machines))) * len(places)


def _fitted(source: _Source, start: int) -> list[Machine]:
    """The finest machine for a part that fits. A part of regions alone may go without; another is eased to fit."""
    read = dict.fromkeys(literal(atom)[0] for atom in atoms(source.formula))
    hunted = [atom for atom in read if str(atom) in source.names[: source.targets]]
    terms = Remainders(source.names, source.cut)
    exact = terms.of(source.formula)
    if not hunted and exact is terms.bans(exact):
        return []
    for ticks in TICKS[start if hunted else TICKS.index(4) :]:
        if machine := _machine(source, ticks):
            return [machine]
    helpful = [atom for atom in hunted if exact.literals & truths([source.names.index(str(atom))])]
    eased = [
        Eventually(0, source.horizon, one) if one in helpful else Always(0, source.horizon, ~one) for one in hunted
    ]
    return [machine for part in eased for machine in _fitted(source._replace(formula=part), start)]


@lru_cache(maxsize=256)
def _machine(source: _Source, ticks: int) -> Machine | None:
    terms, targets = Remainders(source.names, source.cut), truths(range(source.targets))
    root = terms.of(source.formula, ticks)
    hunts = bool(root.literals & 3 * targets)
    if not hunts:
        # The promise sees to what must not happen. Here it is enough to know what takes time.
        root = terms.unconditional(terms.granted(root, truths(range(len(source.names))) << 1 | truths(source.gauged)))
    readings = _readings(root, source)
    letters = [letter_of(reading.names, len(source.names)) for reading in readings]
    sightings = [truths(reading.names) & targets * reading.genuine for reading in readings]
    together = tuple(some for names in _together(root) if len(some := names & set(range(source.targets))) > 1)
    # The probes know how soon a target is found again, but not how soon under some further condition.
    conditions = targets << 1 | 3 * truths(source.gauged)
    conditional = truths(name for some in (*together, *_together(root, conditions)) for name in some)
    remembered = root.literals & targets & ~conditional if ticks >= 4 else 0
    stays = frozenset(_names(terms.bans(root).literals & ~targets & truths(range(len(source.names)))) if hunts else ())
    stays |= source.gauged.intersection(_names(root.literals & truths(source.gauged)))
    idle = readings.index(Reading(stays)) if Reading(stays) in readings else 0
    widest = max(8, MOST_TRANSITIONS // (1 if hunts else 4) // (len(readings) * (source.horizon + 1)))
    states: list[tuple[Term, int]] = [(root, 0)]
    offsets, successors = [0, 1], []
    for time in range(source.horizon + 1):
        layer: dict[tuple[Term, int], int] = {(TRUE, 0): len(states)} if source.waivable else {}
        for term, found in states[offsets[-2] :]:
            for letter, seen in zip(letters, sightings, strict=True):
                left = terms.after(term, time, letter)
                left = FALSE if time == source.horizon and left is not TRUE else left
                state = left, (found | seen) & remembered & left.literals
                successors.append(-1 if left is FALSE else layer.setdefault(state, len(states) + len(layer)))
        if len(layer) > widest:
            return None
        states += layer or [(FALSE, 0)]
        offsets.append(len(states))
    successors += [state for state in range(offsets[-2], offsets[-1]) for _ in readings]
    table, satisfied = (
        np.array(successors).reshape(len(states), len(readings)),
        np.array([one is TRUE for one, _ in states]),
    )
    passive, sighted = np.r_[satisfied, False], [bool(truths(reading.names) & targets) for reading in readings]
    fragile = np.r_[(table[:, sighted] < 0).any(1) & (table[:, idle] >= 0), False]
    for first, end in reversed(list(itertools.pairwise(offsets[:-1]))):
        passive[first:end] = passive[table[first:end, idle]]
        fragile[first:end] |= fragile[table[first:end, idle]]
    return Machine(
        source.part,
        tuple(readings),
        idle,
        np.array(offsets),
        table,
        satisfied,
        np.array([[found >> 2 * at & 1 for at in range(source.targets)] for _, found in states], bool),
        passive[:-1],
        fragile[:-1],
        np.array([[term.literals >> 2 * at & 1 for at in range(len(source.names))] for term, _ in states], bool),
        together,
        root is terms.of(source.formula),
        hunts,
    )


def _readings(root: Term, source: _Source) -> list[Reading]:
    """Nothing first. Of many names, only one at a time and those that the formula wants together."""
    names = _names(root.literals)
    if len(names) <= FULLY_READ:
        sets = [frozenset(some) for size in range(len(names) + 1) for some in itertools.combinations(names, size)]
    else:
        sets = [frozenset(), *(frozenset([name]) for name in names), *_together(root)]
    lone_sightings = [some for some in sets if sum(name < source.targets for name in some) == 1]
    false = [Reading(some, genuine=False) for some in lone_sightings if min(some) < source.false_alarms]
    return list(dict.fromkeys([*map(Reading, sets), *false]))


def _together(term: Term, beside: Letter = -1) -> Iterator[frozenset[int]]:
    """The sets of names that some conjunction needs at one step, if it has one of the literals `beside` too."""
    if term.kind is Kind.ALL and any(part.kind is Kind.LITERAL and part.literals & beside for part in term.parts):
        yield frozenset(part.first // 2 for part in term.parts if part.kind is Kind.LITERAL and part.first % 2 == 0)
    for part in term.parts:
        yield from _together(part, beside)


def _names(literals: int) -> list[int]:
    return [name for name in range(-(-literals.bit_length() // 2)) if literals >> 2 * name & 3]
