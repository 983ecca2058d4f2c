"""How a mission's parameters must fit the rest of it."""

from collections.abc import Collection, Sequence

from torch_prstl.inputs.errors import KeyProblem
from torch_prstl.logic.formula import Formula, Name, atoms
from torch_prstl.logic.parameters import slots
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.signals import axis_of


def used_parameters(text: str, names: Collection[str]) -> set[str]:
    return {slot.name for slot in slots(text, names) if slot.name in names} if names else set()


def check_parameters(
    names: Collection[str],
    formula: Formula,
    targets: Collection[str],
    regions: Collection[str],
    coordinates: Sequence[Sequence[str]],
) -> None:
    """`coordinates` has those of each drone."""
    for name in names:
        is_coordinate = any(axis_of(name, own) is not None for own in coordinates)
        clashes = {"a target": name in targets, "a region": name in regions, "a coordinate of the agent": is_coordinate}
        for kind, clash in clashes.items():
            if clash:
                raise KeyProblem(f"parameters.{name}", f"is also the name of {kind}; rename the parameter")
    for atom in atoms(formula) if names else ():
        name = common(atom.name if isinstance(atom, Name) else atom.quantity)
        if name in names:
            remedy = f"it can only stand for a number, as in F[0,{name}] or x > {name}"
            raise KeyProblem("formula", f"{name!r} is a parameter, and is used here as a signal; {remedy}")
