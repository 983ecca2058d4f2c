"""The probability that a formula is satisfied, at every step of a batch of traces."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.logic.chance import from_probability
from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.formula import COMPARISONS, Formula, FormulaError, Name, Predicate, atoms, literal, signal_of
from torch_prstl.logic.linear import LinearAlgebra
from torch_prstl.logic.parser import parse
from torch_prstl.logic.product import ProductAlgebra


def probability(formula: Formula | str, signals: Mapping[str, Any]) -> Float[Tensor, "... time"]:
    """The paper's Prob at every step; where a window runs past the last step it is cut, which is Prob′.

    `signals` maps each name to its probabilities, [..., time]. Batch dimensions broadcast. The result
    keeps their dtype, device and autograd graph. On signals of 0 and 1 this is Boolean STL.
    A predicate such as `x > 3` reads real numbers under "x", or else its own probabilities under "x > 3".

    >>> probability("F[0,1] a", {"a": torch.tensor([0.5, 0.5])})
    tensor([0.7500, 0.5000])
    """
    formula = parse(formula) if isinstance(formula, str) else formula
    traces, dtype = gather_signals(formula, signals)
    like = next(iter(traces.values()))
    length = like.shape[-1]
    if length == 0:
        return like.to(dtype, copy=True)
    chances = {name: from_probability(trace.detach()) for name, trace in traces.items()}
    precise = Evaluator(ProductAlgebra(chances, like.detach()), length)
    value = precise.values(formula, 0, length).probability()
    if torch.is_grad_enabled() and any(trace.requires_grad for trace in traces.values()):
        # Logs have no derivative at 0 and 1, so the gradient comes from the same products on plain numbers.
        plain = LinearAlgebra(traces, like, lambda node, first, count: precise.values(node, first, count).probability())
        twin = Evaluator(plain, length).values(formula, 0, length) + 0 * like
        value = value + (twin - twin.detach())
    return value.to(dtype)


def gather_signals(formula: Formula, signals: Mapping[str, Any]) -> tuple[dict[str, Tensor], torch.dtype]:
    """The chances of the formula's signals, in one shape and a precise dtype; and the dtype of the result."""
    keys = {atom: _key(atom, signals) for atom in atoms(formula)}
    if missing := dict.fromkeys(key for key in keys.values() if key not in signals):
        given = ", ".join(map(str, signals)) or "none"
        raise FormulaError(f"no signal for {', '.join(missing)}; the signals given are: {given}")
    traces = {name: _as_tensor(signals[name]) for name in keys.values() or tuple(signals)[:1]}
    if not traces:
        raise FormulaError("give at least one signal, so that the trace has a length")
    shapes = ", ".join(f"{name} {list(trace.shape)}" for name, trace in traces.items())
    if len({trace.shape[-1:] for trace in traces.values()}) > 1 or any(trace.ndim == 0 for trace in traces.values()):
        raise FormulaError(f"signals must end in a time dimension of one length, but their shapes are {shapes}")
    dtype = reduce(torch.promote_types, [trace.dtype for trace in traces.values()])
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    precise = torch.promote_types(dtype, torch.float32)
    chances = {signal_of(atom)[0]: _chances(atom, key, traces[key], precise) for atom, key in keys.items()}
    chances = chances or {name: torch.zeros_like(trace, dtype=precise) for name, trace in traces.items()}
    try:
        return dict(zip(chances, torch.broadcast_tensors(*chances.values()), strict=True)), dtype
    except RuntimeError:
        raise FormulaError(f"the signals' batch dimensions do not broadcast: {shapes}") from None


def _key(atom: Name | Predicate, signals: Mapping[str, Any]) -> str:
    return atom.quantity if isinstance(atom, Predicate) and str(atom) not in signals else str(atom)


def _chances(atom: Name | Predicate, key: str, trace: Tensor, dtype: torch.dtype) -> Tensor:
    """Those of the atom's signal."""
    signal, is_plain = literal(atom)
    if isinstance(signal, Predicate) and key == signal.quantity:
        _require_within(key, trace, -math.inf, math.inf, "numbers")
        exact = trace if trace.is_floating_point() else trace.double()
        return COMPARISONS[signal.relation](exact, signal.level).to(dtype)
    _require_within(key, trace.to(dtype), 0, 1, "probabilities from 0 to 1")
    return trace.to(dtype) if is_plain else 1 - trace.to(dtype)


def _as_tensor(signal: Any) -> Tensor:
    return signal if isinstance(signal, Tensor) else torch.as_tensor(np.array(signal))


def _require_within(name: str, trace: Tensor, least: int | float, most: int | float, wanted: str) -> None:
    # Looking at values would stall a GPU or break a graph, and is impossible under vmap or on fake tensors.
    if trace.device.type != "cpu" or torch.compiler.is_compiling():
        return
    with suppress(RuntimeError):
        low, high = (float(end) for end in trace.detach().aminmax())
        if not least <= low <= high <= most:
            raise FormulaError(f"signal {name} must hold {wanted}, but runs from {low} to {high}")
