"""What a mission's formula reads at each step."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float
from torch import Tensor

from torch_prstl.inputs.errors import KeyProblem, suggest
from torch_prstl.inputs.limits import MAX_HIDDEN_PREDICATES, MAX_PREDICATES
from torch_prstl.logic.formula import Formula, Name, Predicate, atoms, drone_of, literal, signal_of, subject_of
from torch_prstl.logic.wellformed import common


class Signals(NamedTuple):
    """In the order of every trace. The first two kinds are left to chance, and the others follow from the route.

    After the mission's own targets and regions come the names that speak of one drone, such as `base@alpha`.
    """

    targets: tuple[str, ...]
    hidden: tuple[Predicate, ...]  # of being near a target
    regions: tuple[str, ...]
    tests: tuple[Predicate, ...]  # of the agent's state
    readers: tuple[tuple[bool, ...], ...]  # for each drone, the signals that it can make true
    gauged: frozenset[int]  # the signals that are true at no particular place, such as a battery's

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(str, (*self.targets, *self.hidden, *self.regions, *self.tests)))

    @property
    def uncertain(self) -> int:
        return len(self.targets) + len(self.hidden)

    @property
    def unobserved(self) -> slice:
        return slice(len(self.targets), self.uncertain)

    @property
    def owners(self) -> tuple[int, ...]:
        """The target that each uncertain signal concerns."""
        names = (*map(common, self.targets), *(one.subject for one in self.hidden))
        return tuple(self.targets.index(name or "") for name in names)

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
    formula: Formula,
    targets: tuple[str, ...],
    regions: tuple[str, ...],
    drones: tuple[str, ...],
    coordinates: Sequence[Sequence[str]],
) -> Signals:
    """`coordinates` has those of each drone. A lone agent has no name in `drones`."""
    known, found = [*targets, *regions], dict.fromkeys(literal(atom)[0] for atom in atoms(formula))
    for atom in found:
        _check_drone(atom, drones)
        own = [
            names for drone, names in zip(drones or [""], coordinates, strict=True) if drone_of(atom) in (None, drone)
        ]
        _check_atom(atom, known, list(dict.fromkeys(name for names in own for name in names)))
    predicates = [one for one in found if isinstance(one, Predicate)]
    hidden = tuple(one for one in predicates if one.subject in targets)
    for count, most, what in (
        (len(predicates), MAX_PREDICATES, "predicates"),
        (len(hidden), MAX_HIDDEN_PREDICATES, "tests of the distance to a target"),
    ):
        if count > most:
            raise KeyProblem("formula", f"has {count:,} different {what}, past the limit of {most:,}")
    if not known and not predicates:
        raise KeyProblem("targets", "a mission needs at least one target, region or predicate; add one")
    personal = [one.name for one in found if isinstance(one, Name) and drone_of(one)]
    targets, regions = ((*kind, *(one for one in personal if common(one) in kind)) for kind in (targets, regions))
    tests = tuple(one for one in predicates if one not in hidden)
    order: list[Name | Predicate] = [*map(Name, targets), *hidden, *map(Name, regions), *tests]
    readers = tuple(
        tuple(drone_of(one) in (None, drone) and bool(subject_of(one) or _axis(one, names) >= 0) for one in order)
        for drone, names in zip(drones or [""], coordinates, strict=True)
    )
    gauged = frozenset(at for at, one in enumerate(order) if any(_axis(one, names) >= 2 for names in coordinates))
    return Signals(targets, hidden, regions, tests, readers, gauged)


def _axis(atom: Name | Predicate, coordinates: Sequence[str]) -> int:
    axis = axis_of(atom.quantity, coordinates) if isinstance(atom, Predicate) else None
    return -1 if axis is None else axis


def axis_of(quantity: str, coordinates: Sequence[str]) -> int | None:
    """The coordinate that a predicate reads, if it reads one."""
    quantity = common(quantity)
    name = "heading" if quantity == "heading_deg" and quantity not in coordinates else quantity
    return coordinates.index(name) if name in coordinates else None


def _check_drone(atom: Name | Predicate, drones: Sequence[str]) -> None:
    if (drone := drone_of(atom)) and drone not in drones:
        remedy = suggest(drone, drones) if drones else "@ needs a team, whose drones are named under agents"
        raise KeyProblem("formula", f"`{atom}` speaks of {drone!r}, which is not a drone that flies; {remedy}")


def _check_atom(atom: Name | Predicate, known: Sequence[str], coordinates: Sequence[str]) -> None:
    if (name := subject_of(atom)) and name not in known:
        remedy = suggest(name, known) if known else "add it under targets or regions"
        if name in coordinates and isinstance(atom, Name):
            remedy = f"to test the agent's coordinate, compare it with a number, as in {atom} > 0"
        raise KeyProblem("formula", f"{name!r} is neither a target nor a region; {remedy}")
    if isinstance(atom, Predicate):
        _check_predicate(atom, known, coordinates)


def _check_predicate(predicate: Predicate, known: Sequence[str], coordinates: Sequence[str]) -> None:
    quantity = common(predicate.quantity)
    if predicate.subject and predicate.relation == "=":
        raise KeyProblem("formula", f"{quantity} is hardly ever exactly {predicate.level:g}; compare it with < or >")
    if not predicate.subject and axis_of(quantity, coordinates) is None:
        remedy = f"it has {', '.join(coordinates)}, and an agent of your own names more in its `coordinates`"
        if quantity in known:
            remedy = f"for how far off {quantity} is write distance({quantity}), and for its chance P>0.5 [{quantity}]"
        raise KeyProblem("formula", f"{quantity!r} is not a coordinate of the agent; {remedy}")
