"""The definitions, one step at a time, for the fast code to be compared with."""

import math
import operator

from hypothesis import strategies as st

import torch_prstl as prstl

RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


def value(node, signals, t):
    """Prob′ at time t. Signals are lists; with Fractions the result is exact."""
    length = len(next(iter(signals.values())))
    window = range(t + node.start, min(t + node.end + 1, length)) if hasattr(node, "start") else None
    before = [k for k in range(t + 1) if node.start <= t - k <= node.end] if hasattr(node, "start") else None
    match node:
        case prstl.Predicate():
            return int({**RELATIONS, "!=": operator.ne}[node.relation](signals[node.quantity][t], node.level))
        case prstl.Historically():
            return math.prod(value(node.inner, signals, k) for k in before)
        case prstl.Once():
            return 1 - math.prod(1 - value(node.inner, signals, k) for k in before)
        case prstl.Constant():
            return int(node.value)
        case prstl.Name():
            return signals[node.name][t]
        case prstl.Not():
            return 1 - value(node.inner, signals, t)
        case prstl.And():
            return math.prod(value(part, signals, t) for part in node.parts)
        case prstl.Or():
            return 1 - math.prod(1 - value(part, signals, t) for part in node.parts)
        case prstl.Implies():
            return 1 - value(node.left, signals, t) * (1 - value(node.right, signals, t))
        case prstl.Threshold():
            return int(RELATIONS[node.relation](value(node.inner, signals, t), node.bound))
        case prstl.Always():
            return math.prod(value(node.inner, signals, k) for k in window)
        case prstl.Eventually():
            return 1 - math.prod(1 - value(node.inner, signals, k) for k in window)
    total, reached = 0, 1
    for k in window:
        goal = value(node.right, signals, k)
        total += reached * goal
        reached *= (1 - goal) * value(node.left, signals, k)
    return total


def done_step(node, signals):
    """The first step from which the formula holds on every beginning of the trace, or -1."""
    length = len(next(iter(signals.values())))
    holds = [value(node, {name: trace[: cut + 1] for name, trace in signals.items()}, 0) for cut in range(length)]
    return next((step for step in range(length) if all(holds[step:])), -1)


def formulas(names=("a", "b"), thresholds=True, widest=9, leaves=5, past=True, unbounded=False, atoms=()):
    windows = st.tuples(st.integers(0, 3), st.integers(0, widest)).map(lambda pair: (pair[0], sum(pair)))
    endless = windows | st.tuples(st.sampled_from([0, 0, 2]), st.just(math.inf))
    windows = endless if unbounded else windows

    def grow(inner):
        options = [
            st.builds(prstl.Not, inner),
            *(st.builds(kind, inner, inner) for kind in (prstl.And, prstl.Or, prstl.Implies)),
            st.builds(lambda window, part: prstl.Always(*window, part), windows, inner),
            st.builds(lambda window, part: prstl.Eventually(*window, part), windows, inner),
            st.builds(lambda window, left, right: prstl.Until(*window, left, right), windows, inner, inner),
        ]
        for kind in (prstl.Once, prstl.Historically) if past else ():
            options.append(st.builds(lambda window, part, kind=kind: kind(*window, part), endless, inner))
        if thresholds:
            bounds = st.sampled_from([0.0, 0.3, 0.5, 0.75, 1.0])
            options.append(st.builds(prstl.Threshold, st.sampled_from(list(RELATIONS)), bounds, inner))
        return st.one_of(options)

    atoms = [*map(prstl.Name, names), *map(prstl.parse, atoms)]
    return st.recursive(
        st.sampled_from([*atoms * 4, prstl.Constant(True), prstl.Constant(False)]), grow, max_leaves=leaves
    )
