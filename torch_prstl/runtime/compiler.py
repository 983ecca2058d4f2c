"""torch.compile for functions of row batches: one graph serves every number of rows."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.device import as_current
from torch_prstl.runtime.graph_cache import graph_path, in_cache_folder, load_graph, save_graph
from torch_prstl.runtime.inductor import OPTIONS, compiling
from torch_prstl.runtime.memory import is_out_of_memory
from torch_prstl.runtime.replay import Replayer
from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.runtime.tensors import Tree, leaves, map_free_lengths, map_tensors

logger = logging.getLogger(__name__)

Function = Callable[[Any, Any, Any], Any]

# The row count that kernels are tuned for. Fixed, so that every batch runs the very same code.
TYPICAL_ROWS = 64
# With more rows a graph's kernels outlast their launches, so a replay would only cost memory.
MOST_REPLAYED_ROWS = 256

_graphs: dict[Path, Function] = {}


def padded_size(rows: int) -> int:
    """The next of 2, 3, …, 8, 10, 12, 14, 16, 20, …: few sizes, so that CUDA graphs can be kept for each."""
    grain = 1 << max(rows.bit_length() - 3, 0)
    return max(2, -(-rows // grain) * grain)


class Compiler:
    """Runs functions `f(static, rows, shared)` compiled, or eagerly if that is off or there is no compiler.

    Every tensor in `rows` has a first dimension of free length, and so have the `free_lengths` of a named tuple in
    `shared`. All other sizes are static. Callers `pack` the rows.
    """

    def __init__(self, enabled: bool, replayer: Replayer | None = None) -> None:
        self.enabled, self.seconds = enabled, 0.0
        self.replayer = replayer or Replayer(False)
        self.graphs: dict[tuple[Function, int], Function] = {}

    def uncompiled(self) -> "Compiler":
        """For work that does not repay a compilation. On a GPU each call is still replayed as one CUDA graph."""
        return Compiler(False, self.replayer)

    @property
    def fixes_shapes(self) -> bool:
        """Whether every new shape has a cost, so that callers should pad."""
        return self.enabled or self.replayer.enabled

    @property
    def ran(self) -> bool:
        return self.enabled and bool(self.graphs)

    def pad(self, rows: Tensor) -> Tensor:
        """Row indices, or rows, with the last repeated up to a size that compiled code takes."""
        spare = padded_size(len(rows)) - len(rows) if self.fixes_shapes else 0
        return torch.cat([rows, rows[-1:].expand(spare, *rows.shape[1:])]) if spare else rows

    def pack(self, rows: Tree) -> Tree:
        """Compiled code is specialised to strides, even those of dimensions of size 0 or 1: give it standard ones."""
        return map_tensors(_packed, rows) if self.enabled else rows

    def call(self, function: Function, static: Any, rows: Any, shared: Any, drone: int = 0) -> Any:
        """Drones may differ in their models and sizes, so each looks up its own graph."""
        key, inputs = (function, drone), (static, rows, shared)
        try:
            if self.enabled and (key in self.graphs or not deadline().is_set):  # compiling cannot be cut short
                return self._compiled(key, inputs)
        except Exception as error:  # a missing compiler shows as many kinds; a model's own fault returns eagerly
            # Uncompiled code needs more memory, so a batch that does not fit is better halved.
            if scheduler_stop(error) or is_out_of_memory(error):
                raise
            cause = f"{getattr(error, 'inner_exception', error)}".strip().partition("\n")[0]
            logger.warning("torch.compile is not usable here, so this runs uncompiled (%s)", cause)
            self.enabled = False
        return self.replayer.call(function, *inputs)

    def _compiled(self, key: tuple[Function, int], inputs: tuple[Any, Any, Any]) -> Any:
        try:
            if key not in self.graphs:
                return self._first(key, inputs, keep=True)
            if self.replayer.enabled and len(leaves(inputs[1])[0]) <= MOST_REPLAYED_ROWS:
                return self.replayer.call(self.graphs[key], *inputs)
            return self.graphs[key](*inputs)
        except RuntimeError as error:
            if not str(error).startswith("GuardManager"):
                raise
        # A kept graph cannot adapt, as it must when a GPU batch outgrows 32-bit indices.
        return self._first(key, inputs, keep=False)

    def _first(self, key: tuple[Function, int], inputs: tuple[Any, Any, Any], keep: bool) -> Any:
        """Find or compile the graph, and launch it, which on a GPU still builds kernels."""
        function, began = key[0], time.perf_counter()
        try:
            with in_cache_folder(), as_current(leaves(inputs[1])[0].device):
                path = graph_path(function, *inputs) if keep else None
                kept = None if path is None else _graphs.get(path) or load_graph(path, function, OPTIONS)
                self.graphs[key] = graph = kept or _compile(function, *inputs, path)
                result = graph(*inputs)
        finally:
            self.seconds += time.perf_counter() - began
        if path is not None:
            _graphs[path] = graph
        return result


def _compile(function: Function, static: Any, rows: Any, shared: Any, path: Path | None) -> Function:
    arguments = (static, map_tensors(with_free_rows, rows), map_free_lengths(with_free_rows, shared))
    with compiling():
        graph: Any = torch.compile(function, fullgraph=True, dynamic=False, options=OPTIONS)
        if path is None or not hasattr(torch.compiler, "load_compiled_function"):
            graph(*arguments)
            return graph
        graph = graph.aot_compile((arguments, {}))
    save_graph(path, graph)
    return graph


def with_free_rows(tensor: Tensor) -> Tensor:
    import torch._dynamo

    alias = tensor.detach()
    if alias.ndim:
        torch._dynamo.mark_dynamic(alias, 0, hint_override=TYPICAL_ROWS)
    return alias


def _packed(tensor: Tensor) -> Tensor:
    shape = tensor.shape
    if 0 in shape:
        return tensor.new_empty(shape)
    return tensor.contiguous().view(-1).view(shape) if 1 in shape else tensor.contiguous()
