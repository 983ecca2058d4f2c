"""torch.compile for functions of row batches: one graph serves every number of rows."""

import logging
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_prstl.models.batch import Tree, map_tensors

logger = logging.getLogger(__name__)

# The row count that kernels are tuned for. Fixed, so that every batch runs the very same code.
TYPICAL_ROWS = 64
OPTIONS: dict[str, Any] = {
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
    # The camera kernel must stay one loop, with no [candidate, particle] tensor in memory.
    "realize_reads_threshold": 8,
    "realize_acc_reads_threshold": 16,
    "realize_opcount_threshold": 70,
}


def padded_size(rows: int) -> int:
    """The next of 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, …: few sizes, so that CUDA graphs could be kept for each."""
    grain = 1 << max(rows.bit_length() - 3, 0)
    return max(2, -(-rows // grain) * grain)


class Compiler:
    """Runs functions `f(static, rows, shared)` compiled, or eagerly if that is off or there is no compiler.

    Every tensor in `rows` has the row as its first dimension; all other sizes are static. Callers `pack` them.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.seconds = 0.0
        self.functions: dict[Callable[..., Any], Callable[..., Any]] = {}

    @property
    def ran(self) -> bool:
        return self.enabled and bool(self.functions)

    def pad(self, rows: Tensor) -> Tensor:
        """Row indices, with the last repeated up to a size that compiled code takes."""
        spare = padded_size(len(rows)) - len(rows) if self.enabled else 0
        return torch.cat([rows, rows[-1:].expand(spare)]) if spare else rows

    def pack(self, rows: Tree) -> Tree:
        """Compiled code is specialised to strides, even those of dimensions of size 0 or 1: give it standard ones."""
        return map_tensors(_packed, rows) if self.enabled else rows

    def call(self, function: Callable[..., Any], static: Any, rows: Any, shared: Any) -> Any:
        if not self.enabled:
            return function(static, rows, shared)
        if function in self.functions:
            return self.functions[function](static, rows, shared)
        began = time.perf_counter()
        try:
            return self._first_call(function, static, rows, shared)
        except torch._dynamo.exc.TorchDynamoException as error:
            cause = str(getattr(error, "inner_exception", error)).strip().splitlines()[0]
            logger.warning("torch.compile is not usable here, so this runs uncompiled (%s)", cause)
            self.enabled = False
            return function(static, rows, shared)
        finally:
            self.seconds += time.perf_counter() - began

    def _first_call(self, function: Callable[..., Any], static: Any, rows: Any, shared: Any) -> Any:
        import torch._dynamo

        def with_free_rows(tensor: Tensor) -> Tensor:
            alias = tensor.detach()
            torch._dynamo.mark_dynamic(alias, 0, hint_override=TYPICAL_ROWS)
            return alias

        compiled = torch.compile(function, fullgraph=True, dynamic=False, options=OPTIONS)
        # A sweep may hold any number of formulas and shapes, and each is a graph of the same function.
        limits = torch._dynamo.config.patch(recompile_limit=1 << 20, accumulated_recompile_limit=1 << 20)
        with limits, warnings.catch_warnings(action="ignore"):
            result = compiled(static, map_tensors(with_free_rows, rows), shared)
        self.functions[function] = compiled
        return result


def _packed(tensor: Tensor) -> Tensor:
    shape = tensor.shape
    if 0 in shape:
        return tensor.new_empty(shape)
    return tensor.contiguous().view(-1).view(shape) if 1 in shape else tensor.contiguous()
