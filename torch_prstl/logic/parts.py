"""A mission's formula as the separate demands that it makes, so that a failure can be laid to one of them.

G distributes over &, so `G (a & b)` demands `G a` and `G b`. The same holds for a conjunction in any other
spelling: `!(a | b)`, `!F (a | b)`, `!(a -> b)` and `c -> (a & b)`. The parts together mean what the whole does, on
unfinished traces too, so the whole is violated at the very step at which its first part is.
"""

from typing import NamedTuple

from torch_prstl.logic.formula import Always, And, Eventually, Formula, FormulaError, Historically, Implies, Not, Or
from torch_prstl.logic.structure import mission_conjuncts

# Each part is scored at every step, so a conjunct of more stays whole.
MOST_PARTS = 64


class Part(NamedTuple):
    number: str  # "2" for the second top-level conjunct; "2.1" for the first part of it
    formula: Formula


def mission_parts(formula: Formula) -> list[Part]:
    parts = []
    for number, conjunct in enumerate(mission_conjuncts(formula), 1):
        try:
            pieces = list(dict.fromkeys(_split(conjunct)))
        except FormulaError:  # a negation that moves inward can pass the limit on nesting
            pieces = []
        if 1 < len(pieces) <= MOST_PARTS:
            parts += [Part(f"{number}.{index}", piece) for index, piece in enumerate(pieces, 1)]
        else:
            parts.append(Part(str(number), conjunct))
    return parts


def _split(node: Formula) -> list[Formula]:
    match node:
        case And():
            return [piece for part in node.parts for piece in _split(part)]
        case Always() | Historically():
            return [type(node)(node.start, node.end, piece) for piece in _split(node.inner)]
        case Implies():
            return [Implies(node.left, piece) for piece in _split(node.right)]
        case Not(Not(inner)):
            return _split(inner)
        case Not(Or() as choice):
            return [piece for part in choice.parts for piece in _split(Not(part))]
        case Not(Eventually(start, end, inner)):
            return _split(Always(start, end, Not(inner)))
        case Not(Implies(left, right)):
            return [*_split(left), *_split(Not(right))]
    return [node]
