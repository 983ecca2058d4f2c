"""What a formula's shape tells a planner, before any trace is seen."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch_prstl.logic import formula as syntax
from torch_prstl.logic.formula import Formula

# A step beyond every horizon.
FOREVER = 1 << 30


class Mention(NamedTuple):
    """One occurrence of a signal."""

    name: str
    helps: bool  # its being true can only help the mission; otherwise it can only harm
    binding: bool  # any one of its steps going the wrong way fails the mission
    first: int
    last: int
    edges: frozenset[int]  # times at which one of the windows around it opens or has just closed
    subject: str | None = None  # the name itself, or the one whose distance is tested
    drone: str | None = None


def aim(formula: Formula) -> Formula:
    """What a successful mission makes true: the formula, or under Pmin its negation."""
    return syntax.Not(formula.inner) if isinstance(formula, syntax.Minimise) else formula


def mission_conjuncts(formula: Formula) -> tuple[Formula, ...]:
    """The top-level conjuncts of the mission's aim."""
    goal = aim(formula)
    return goal.parts if isinstance(goal, syntax.And) else (goal,)


def mentions(formula: Formula) -> list[Mention]:
    return list(_mentions(aim(formula), Mention("", True, True, 0, 0, frozenset({0}))))


def forbidden_regions(formula: Formula, region_names: Iterable[str]) -> tuple[str, ...]:
    """The regions that fail the mission outright if they are met, or approached, within some window."""
    forbidden = {mention.subject for mention in mentions(formula) if mention.binding and not mention.helps}
    return tuple(name for name in region_names if name in forbidden)


def _mentions(node: Formula, context: Mention) -> Iterator[Mention]:
    if isinstance(node, syntax.Name | syntax.Predicate):
        signal, is_plain = syntax.signal_of(node)
        subject, drone = syntax.subject_of(node), syntax.drone_of(node)
        yield context._replace(name=signal, helps=context.helps == is_plain, subject=subject, drone=drone)
        return
    if isinstance(node, syntax.Eventually | syntax.Always | syntax.Until):
        end = int(min(node.end, FOREVER))
        edges = {edge + shift for edge in context.edges for shift in (node.start, end, end + 1)}
        # Nested windows multiply their edges; the earliest few are enough to steer by.
        kept = frozenset(sorted(edges)[:32])
        context = context._replace(first=context.first + node.start, last=context.last + end, edges=kept)
    elif isinstance(node, syntax.Once | syntax.Historically):
        if context.last < node.start:
            return
        context = context._replace(first=int(max(context.first - node.end, 0)), last=context.last - node.start)
    if isinstance(node, syntax.Or | syntax.Implies | syntax.And):
        context = context._replace(binding=context.binding and isinstance(node, syntax.And) == context.helps)
    elif isinstance(node, syntax.Eventually | syntax.Always | syntax.Once | syntax.Historically):
        needs_all = isinstance(node, syntax.Always | syntax.Historically) == context.helps
        context = context._replace(binding=context.binding and (needs_all or node.start == node.end))
    elif isinstance(node, syntax.Until):
        context = context._replace(binding=False)
    for index, child in enumerate(node.children):
        flips = (
            isinstance(node, syntax.Not)
            or (isinstance(node, syntax.Implies) and index == 0)
            or (isinstance(node, syntax.Threshold) and caps(node))
        )
        yield from _mentions(child, context._replace(helps=context.helps != flips))


def caps(node: syntax.Threshold) -> bool:
    """Whether a P operator asks for a low probability."""
    return node.relation in ("<", "<=") or (node.relation == "=" and node.bound < 0.5)
