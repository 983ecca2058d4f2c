"""What a mission's formula reads at each step."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from torch_prstl.inputs.errors import KeyProblem, suggest
from torch_prstl.inputs.limits import MAX_HIDDEN_PREDICATES, MAX_PREDICATES
from torch_prstl.logic.formula import Formula, Name, Predicate, atoms, literal, signal_of


class Signals(NamedTuple):
    """In the order of every trace. The first two kinds are left to chance, and the others follow from the route."""

    targets: tuple[str, ...]
    hidden: tuple[Predicate, ...]  # of being near a target
    regions: tuple[str, ...]
    tests: tuple[Predicate, ...]  # of the agent's state

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(str(signal) for kind in self for signal in kind)

    @property
    def uncertain(self) -> int:
        return len(self.targets) + len(self.hidden)

    @property
    def unobserved(self) -> slice:
        return slice(len(self.targets), self.uncertain)

    @property
    def owners(self) -> tuple[int, ...]:
        """The target that each uncertain signal concerns."""
        return tuple(self.targets.index(name or "") for name in (*self.targets, *(one.subject for one in self.hidden)))

    def as_written(
        self, formula: Formula, trace: Float[Tensor, "row signal time"]
    ) -> dict[str, Float[Tensor, "row time"]]:
        """Each name's values, and each predicate's as the formula has it."""
        values = dict(zip(self.names, trace.unbind(1), strict=True))
        literals = {str(atom): signal_of(atom) for atom in atoms(formula) if isinstance(atom, Predicate)}
        return {name: values[name] for name in (*self.targets, *self.regions)} | {
            text: values[signal] if is_plain else 1 - values[signal] for text, (signal, is_plain) in literals.items()
        }


def checked_signals(
    formula: Formula, targets: tuple[str, ...], regions: tuple[str, ...], coordinates: Sequence[str]
) -> Signals:
    known = [*targets, *regions]
    for name in formula.names:
        if name not in known:
            mend = suggest(name, known) if known else "add it under targets or regions"
            if name in coordinates and Name(name) in atoms(formula):
                mend = f"to test the agent's coordinate, compare it with a number, as in {name} > 0"
            raise KeyProblem("formula", f"{name!r} is neither a target nor a region; {mend}")
    found = dict.fromkeys(literal(atom)[0] for atom in atoms(formula))
    predicates = [one for one in found if isinstance(one, Predicate)]
    for one in predicates:
        _check_predicate(one, known, coordinates)
    hidden = tuple(one for one in predicates if one.subject in targets)
    for count, most, what in (
        (len(predicates), MAX_PREDICATES, "predicates"),
        (len(hidden), MAX_HIDDEN_PREDICATES, "tests of the distance to a target"),
    ):
        if count > most:
            raise KeyProblem("formula", f"has {count:,} different {what}, past the limit of {most:,}")
    if not known and not predicates:
        raise KeyProblem("targets", "a mission needs at least one target, region or predicate; add one")
    return Signals(targets, hidden, regions, tuple(one for one in predicates if one not in hidden))


def axis_of(quantity: str, coordinates: Sequence[str]) -> int | None:
    """The coordinate that a predicate reads, if it reads one."""
    name = "heading" if quantity == "heading_deg" and quantity not in coordinates else quantity
    return coordinates.index(name) if name in coordinates else None


def _check_predicate(predicate: Predicate, known: Sequence[str], coordinates: Sequence[str]) -> None:
    quantity = predicate.quantity
    if predicate.subject and predicate.relation == "=":
        raise KeyProblem("formula", f"{quantity} is hardly ever exactly {predicate.level:g}; compare it with < or >")
    if not predicate.subject and axis_of(quantity, coordinates) is None:
        mend = f"it has {', '.join(coordinates)}, and an agent of your own names more in its `coordinates`"
        if quantity in known:
            mend = f"for how far off {quantity} is write distance({quantity}), and for its chance P>0.5 [{quantity}]"
        raise KeyProblem("formula", f"{quantity!r} is not a coordinate of the agent; {mend}")
