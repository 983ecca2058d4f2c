"""torch.compile for functions of row batches: one graph serves every number of rows."""

import gc
import logging
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_prstl.runtime.graph_cache import graph_path, load_graph, save_graph
from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.runtime.tensors import Tree, map_tensors

logger = logging.getLogger(__name__)

Function = Callable[[Any, Any, Any], Any]

# The row count that kernels are tuned for. Fixed, so that every batch runs the very same code.
TYPICAL_ROWS = 64
OPTIONS: dict[str, Any] = {
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
    # Patterns are for neural networks, and the graphs are cached whole.
    "pattern_matcher": False,
    "fx_graph_cache": False,
    # Trying the C++ compiler on each instruction set takes ten seconds; one that lacks ours fails soon enough.
    "cpp.vec_isa_ok": True,
    # The camera kernel must stay one loop, with no [candidate, particle] tensor in memory.
    "realize_reads_threshold": 8,
    "realize_acc_reads_threshold": 16,
    "realize_opcount_threshold": 70,
}

_graphs: dict[Path, Function] = {}


def padded_size(rows: int) -> int:
    """The next of 2, 3, …, 8, 10, 12, 14, 16, 20, …: few sizes, so that CUDA graphs could be kept for each."""
    grain = 1 << max(rows.bit_length() - 3, 0)
    return max(2, -(-rows // grain) * grain)


class Compiler:
    """Runs functions `f(static, rows, shared)` compiled, or eagerly if that is off or there is no compiler.

    Every tensor in `rows` has a first dimension of free length; all other sizes are static. Callers `pack` them.
    """

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.seconds = 0.0
        self.graphs: dict[tuple[Function, int], Function] = {}

    @property
    def ran(self) -> bool:
        return self.enabled and bool(self.graphs)

    def pad(self, rows: Tensor) -> Tensor:
        """Row indices, or rows, with the last repeated up to a size that compiled code takes."""
        spare = padded_size(len(rows)) - len(rows) if self.enabled else 0
        return torch.cat([rows, rows[-1:].expand(spare, *rows.shape[1:])]) if spare else rows

    def pack(self, rows: Tree) -> Tree:
        """Compiled code is specialised to strides, even those of dimensions of size 0 or 1: give it standard ones."""
        return map_tensors(_packed, rows) if self.enabled else rows

    def call(self, function: Function, static: Any, rows: Any, shared: Any, drone: int = 0) -> Any:
        """Drones may differ in their models and sizes, so each looks up its own graph."""
        key = function, drone
        if self.enabled and key not in self.graphs:
            self._prepare(key, static, rows, shared, keep=True)
        if not self.enabled:
            return function(static, rows, shared)
        try:
            return self.graphs[key](static, rows, shared)
        except RuntimeError as error:
            if not str(error).startswith("GuardManager"):
                raise
        # A kept graph cannot adapt, as it must when a GPU batch outgrows 32-bit indices.
        self._prepare(key, static, rows, shared, keep=False)
        return (self.graphs[key] if self.enabled else function)(static, rows, shared)

    def _prepare(self, key: tuple[Function, int], static: Any, rows: Any, shared: Any, keep: bool) -> None:
        function = key[0]
        began = time.perf_counter()
        try:
            path = graph_path(function, static, rows, shared) if keep else None
            if path is None:
                self.graphs[key] = _compile(function, static, rows, shared, None)
            else:
                if path not in _graphs:
                    kept = load_graph(path, function, OPTIONS)
                    _graphs[path] = kept or _compile(function, static, rows, shared, path)
                self.graphs[key] = _graphs[path]
        except Exception as error:  # a missing compiler shows as many kinds; a model's own fault returns eagerly
            if scheduler_stop(error):
                raise
            cause = f"{getattr(error, 'inner_exception', error)}".strip().partition("\n")[0]
            logger.warning("torch.compile is not usable here, so this runs uncompiled (%s)", cause)
            self.enabled = False
        self.seconds += time.perf_counter() - began


def _compile(function: Function, static: Any, rows: Any, shared: Any, path: Path | None) -> Function:
    import torch._dynamo

    def with_free_rows(tensor: Tensor) -> Tensor:
        alias = tensor.detach()
        torch._dynamo.mark_dynamic(alias, 0, hint_override=TYPICAL_ROWS)
        return alias

    graph: Any = torch.compile(function, fullgraph=True, dynamic=False, options=OPTIONS)
    arguments = (static, map_tensors(with_free_rows, rows), shared)
    # A sweep may hold any number of formulas and shapes, and each is a graph of the same function.
    limits = torch._dynamo.config.patch(recompile_limit=1 << 20, accumulated_recompile_limit=1 << 20)
    with limits, _without_collection(), warnings.catch_warnings(action="ignore"):
        if path is None or not hasattr(torch.compiler, "load_compiled_function"):
            graph(*arguments)
            return graph
        graph = graph.aot_compile((arguments, {}))
    save_graph(path, graph)
    return graph


@contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live to its end, and looking for garbage among them is slow."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def _packed(tensor: Tensor) -> Tensor:
    shape = tensor.shape
    if 0 in shape:
        return tensor.new_empty(shape)
    return tensor.contiguous().view(-1).view(shape) if 1 in shape else tensor.contiguous()
