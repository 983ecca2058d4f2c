"""The probability that a formula is satisfied, at every step of a batch of traces."""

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
from torch_prstl.logic.formula import Formula, FormulaError
from torch_prstl.logic.linear import LinearAlgebra
from torch_prstl.logic.parser import parse
from torch_prstl.logic.product import ProductAlgebra


def probability(formula: Formula | str, signals: Mapping[str, Any]) -> Float[Tensor, "... time"]:
    """The paper's Prob at every step; where a window runs past the last step it is cut, which is Prob′.

    `signals` maps each name to its probabilities, [..., time]. Batch dimensions broadcast. The result
    keeps their dtype, device and autograd graph. On signals of 0 and 1 this is Boolean STL.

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
    """The signals that the formula reads, in one shape and a precise dtype; and the dtype of the result."""
    if missing := [name for name in formula.names if name not in signals]:
        given = ", ".join(map(str, signals)) or "none"
        raise FormulaError(f"no signal for {', '.join(missing)}; the signals given are: {given}")
    names = formula.names or tuple(signals)[:1]
    if not names:
        raise FormulaError("give at least one signal, so that the trace has a length")
    traces = [_as_tensor(signals[name]) for name in names]
    shapes = ", ".join(f"{name} {list(trace.shape)}" for name, trace in zip(names, traces, strict=True))
    if any(trace.ndim == 0 or trace.shape[-1:] != traces[0].shape[-1:] for trace in traces):
        raise FormulaError(f"signals must end in a time dimension of one length, but their shapes are {shapes}")
    dtype = reduce(torch.promote_types, [trace.dtype for trace in traces])
    dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
    traces = [trace.to(torch.promote_types(dtype, torch.float32)) for trace in traces]
    for name, trace in zip(names, traces, strict=True):
        _require_probabilities(name, trace)
    try:
        return dict(zip(names, torch.broadcast_tensors(*traces), strict=True)), dtype
    except RuntimeError:
        raise FormulaError(f"the signals' batch dimensions do not broadcast: {shapes}") from None


def _as_tensor(signal: Any) -> Tensor:
    return signal if isinstance(signal, Tensor) else torch.as_tensor(np.array(signal))


def _require_probabilities(name: str, trace: Tensor) -> None:
    # Looking at values would stall a GPU or break a graph, and is impossible under vmap or on fake tensors.
    if trace.device.type != "cpu" or torch.compiler.is_compiling():
        return
    with suppress(RuntimeError):
        low, high = (float(end) for end in trace.detach().aminmax())
        if not 0 <= low <= high <= 1:
            raise FormulaError(f"signal {name} must hold probabilities from 0 to 1, but runs from {low} to {high}")
