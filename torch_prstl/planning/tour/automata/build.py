"""Each part of the formula as a deterministic finite automaton, small enough to tabulate.

A state is the progressed formula at one step (`logic/progression.py`), together with which of the part's targets have
been found, since a second search is quicker than the first. A part with too many states has its nested clocks rounded,
to fewer and fewer ticks, until it fits. So these automata only estimate: `constraints/hard.py` is what is exact.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from torch_prstl.logic.formula import Formula, atoms, literal
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Letter, Term, either_sign, letter_of, negated, truths
from torch_prstl.planning.tour.config import AbstractionConfig


class Alphabet(NamedTuple):
    """The signals that the automata read, and for how long."""

    names: tuple[str, ...]
    targets: int
    horizon: int
    false_alarms: int = 0  # so many of the first targets may be reported falsely
    placeless: frozenset[int] = frozenset()  # signals that are true at no particular place, such as a battery's level


class Symbol(NamedTuple):
    """One step's input: the signals that are true, and whether the sightings among them are true ones."""

    names: frozenset[int]
    genuine: bool = True


class Automaton(NamedTuple):
    """States are numbered step by step. The rejecting state is numbered −1."""

    part: int  # its place among the formula's parts
    symbols: tuple[Symbol, ...]
    idle: int  # the symbol that is read in transit
    offsets: Int[np.ndarray, " layer"]  # the first state before step 0, after step 0, ..., and then their count
    successors: Int[np.ndarray, "state symbol"]
    satisfied: Bool[np.ndarray, " state"]
    found: Bool[np.ndarray, "state target"]
    accepts_if_idle: Bool[np.ndarray, " state"]  # it will accept if nothing more is seen or met
    sighting_can_reject: Bool[np.ndarray, " state"]  # a sighting can make it reject, now or after idle steps
    wanted: Bool[np.ndarray, "state signal"]  # being true could still help
    together: tuple[frozenset[int], ...]  # targets that must be seen at one step
    exact: bool  # no clock is rounded
    names_target: bool

    @property
    def widths(self) -> Int[np.ndarray, " time"]:
        """The number of states after each step."""
        return np.diff(self.offsets)[1:]


class _Source(NamedTuple):
    part: int
    formula: Formula
    alphabet: Alphabet
    cut: int | None
    delegable: bool
    config: AbstractionConfig


@lru_cache(maxsize=16)
def automata_of(
    formula: Formula, alphabet: Alphabet, config: AbstractionConfig, delegable: bool = False
) -> tuple[Automaton, ...] | None:
    """The automata of a formula's parts, or None if their product is too large to tabulate.

    If `delegable`, each step's first state accepts: it is the state of a part that is left to a team mate.
    """
    cut = alphabet.horizon if formula.horizon > alphabet.horizon else None
    parts = enumerate(mission_parts(formula))
    sources = [_Source(at, part.formula, alphabet, cut, delegable, config) for at, part in parts]
    resolutions = [ticks for ticks in config.ticks if ticks >= config.fewest_ticks]
    for finest in resolutions:
        searches: list[Automaton] = []
        for source in filter(_names_target, sources):
            if (automaton := _fitted(source, finest)) is None or _entries([*searches, automaton]) > config.most_entries:
                break
            searches.append(automaton)
        else:
            of_regions = (_fitted(source, config.region_ticks) for source in sources if not _names_target(source))
            visits = [one for one in of_regions if one is not None]
            if _entries(searches + visits) <= config.most_entries or finest == resolutions[-1]:
                # The hard constraint sees to the parts of regions, so those that do not fit can be left out.
                for visit in visits:
                    searches += [visit] * (_entries([*searches, visit]) <= config.most_entries)
                return tuple(searches)
    return None


def _names_target(source: _Source) -> bool:
    return any(
        str(literal(atom)[0]) in source.alphabet.names[: source.alphabet.targets] for atom in atoms(source.formula)
    )


def _entries(automata: Sequence[Automaton]) -> float:
    sites = {name for automaton in automata for symbol in automaton.symbols for name in symbol.names}
    return float(np.sum(math.prod(automaton.widths.astype(float) for automaton in automata))) * len(sites)


def _fitted(source: _Source, finest: int) -> Automaton | None:
    """The finest automaton for a part that fits, if any does. A safety part of regions needs none."""
    terms = Progression(source.alphabet.names, source.cut)
    exact = terms.of(source.formula)
    if not _names_target(source) and exact is terms.safety_part(exact):
        return None
    return next(filter(None, (_automaton(source, ticks) for ticks in source.config.ticks if ticks <= finest)), None)


@lru_cache(maxsize=256)
def _automaton(source: _Source, ticks: int) -> Automaton | None:
    """Breadth-first progression of the part under every symbol. None if some step has too many states."""
    names, count, horizon, _, placeless = source.alphabet
    terms = Progression(names, source.cut)
    targets = truths(range(count))
    signals = truths(range(len(names)))
    root = terms.of(source.formula, ticks)
    names_target = bool(root.literals & either_sign(targets))
    if not names_target:
        # The hard constraint sees to what must not happen. Here it is enough to know what takes time.
        root = terms.unconditional(terms.assuming(root, negated(signals) | truths(placeless)))
    symbols = _symbols(root, source)
    letters = [letter_of(symbol.names, len(names)) for symbol in symbols]
    sightings = [truths(symbol.names) & targets * symbol.genuine for symbol in symbols]
    together = tuple(some for each in _together(root) if len(some := each & set(range(count))) > 1)
    # Calibration measures how soon a target is found again, but not how soon under some further condition.
    conditions = negated(targets) | either_sign(truths(placeless))
    conditional = truths(name for some in (*together, *_together(root, conditions)) for name in some)
    remembered = root.literals & targets & ~conditional if ticks >= source.config.region_ticks else 0
    stays = frozenset(_names(terms.safety_part(root).literals & ~targets & signals) if names_target else ())
    stays |= placeless.intersection(_names(root.literals & truths(placeless)))
    idle = symbols.index(Symbol(stays)) if Symbol(stays) in symbols else 0
    widest = max(8, source.config.most_transitions // (1 if names_target else 4) // (len(symbols) * (horizon + 1)))

    states: list[tuple[Term, int]] = [(root, 0)]
    offsets, successors = [0, 1], []
    for time in range(horizon + 1):
        layer: dict[tuple[Term, int], int] = {(TRUE, 0): len(states)} if source.delegable else {}
        for term, found in states[offsets[-2] :]:
            for letter, seen in zip(letters, sightings, strict=True):
                left = terms.after(term, time, letter)
                left = FALSE if time == horizon and left is not TRUE else left
                state = left, (found | seen) & remembered & left.literals
                successors.append(-1 if left is FALSE else layer.setdefault(state, len(states) + len(layer)))
        if len(layer) > widest:
            return None
        states += layer or [(FALSE, 0)]
        offsets.append(len(states))
    successors += [state for state in range(offsets[-2], offsets[-1]) for _ in symbols]

    table = np.array(successors).reshape(len(states), -1)
    satisfied = np.array([one is TRUE for one, _ in states])
    accepts_if_idle = np.r_[satisfied, False]
    sighted = [bool(truths(symbol.names) & targets) for symbol in symbols]
    sighting_can_reject = np.r_[(table[:, sighted] < 0).any(1) & (table[:, idle] >= 0), False]
    for first, end in reversed(list(itertools.pairwise(offsets[:-1]))):
        accepts_if_idle[first:end] = accepts_if_idle[table[first:end, idle]]
        sighting_can_reject[first:end] |= sighting_can_reject[table[first:end, idle]]
    return Automaton(
        source.part,
        tuple(symbols),
        idle,
        np.array(offsets),
        table,
        satisfied,
        found=np.array([[found >> 2 * at & 1 for at in range(count)] for _, found in states], bool),
        accepts_if_idle=accepts_if_idle[:-1],
        sighting_can_reject=sighting_can_reject[:-1],
        wanted=np.array([[term.literals >> 2 * at & 1 for at in range(len(names))] for term, _ in states], bool),
        together=together,
        exact=root is terms.of(source.formula),
        names_target=names_target,
    )


def _symbols(root: Term, source: _Source) -> list[Symbol]:
    """The empty symbol first. Of many signals, only one at a time and those that the formula wants together."""
    names, alphabet = _names(root.literals), source.alphabet
    if len(names) <= source.config.fully_read:
        sets = [frozenset(some) for size in range(len(names) + 1) for some in itertools.combinations(names, size)]
    else:
        sets = [frozenset(), *(frozenset([name]) for name in names), *_together(root)]
    lone_sightings = [some for some in sets if sum(name < alphabet.targets for name in some) == 1]
    false = [Symbol(some, genuine=False) for some in lone_sightings if min(some) < alphabet.false_alarms]
    return list(dict.fromkeys([*map(Symbol, sets), *false]))


def _together(term: Term, beside: Letter = -1) -> Iterator[frozenset[int]]:
    """The sets of signals that some conjunction needs at one step, if it has one of the literals `beside` too."""
    if term.kind is Kind.ALL and any(part.kind is Kind.LITERAL and part.literals & beside for part in term.parts):
        yield frozenset(part.first // 2 for part in term.parts if part.kind is Kind.LITERAL and part.first % 2 == 0)
    for part in term.parts:
        yield from _together(part, beside)


def _names(literals: int) -> list[int]:
    return [name for name in range(-(-literals.bit_length() // 2)) if literals >> 2 * name & 3]
