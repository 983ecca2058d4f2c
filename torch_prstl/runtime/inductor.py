"""How PyTorch's compiler is set up for our graphs, which are a few long loops over particles among many tiny ones."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any
from unittest.mock import patch

from torch_prstl.runtime.memory import collection_paused

OPTIONS: dict[str, Any] = {
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
    # Patterns are for neural networks, and the graphs are cached whole.
    "pattern_matcher": False,
    "fx_graph_cache": False,
    "graph_partition": False,
    # Trying the C++ compiler on each instruction set takes ten seconds; one that lacks ours fails soon enough.
    "cpp.vec_isa_ok": True,
    # On a GPU, the order of a sum must depend neither on timing nor on the number of rows.
    "deterministic": True,
    "split_reductions": False,
    # The camera kernel must stay one loop, with no [candidate, particle] tensor in memory.
    "realize_reads_threshold": 8,
    "realize_acc_reads_threshold": 16,
    "realize_opcount_threshold": 70,
}
# A CPU loop is left scalar unless one of its dimensions is this long: the first if fixed, the second for each row.
# Masked vectors would be slower, and slow to build.
SHORTEST_VECTORISED = (32, 256)


@contextmanager
def compiling() -> Iterator[None]:
    import torch._dynamo

    with ExitStack() as stack:
        # A sweep may hold any number of formulas and shapes, and each is a graph of the same function.
        stack.enter_context(torch._dynamo.config.patch(recompile_limit=1 << 20, accumulated_recompile_limit=1 << 20))
        if hasattr(torch._dynamo.config, "enable_aot_compile"):  # it is off by default before PyTorch 2.12
            stack.enter_context(torch._dynamo.config.patch(enable_aot_compile=True))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for shortcut in (_short_loops_scalar, _type_rules_built_once):
            with suppress(ImportError, AttributeError):  # no setting does these, and only speed depends on them
                stack.enter_context(shortcut())
        stack.enter_context(collection_paused())  # tracing makes millions of objects that live to its end
        yield


def _short_loops_scalar() -> Any:
    from torch._inductor.codegen.cpp import TilingSelect

    select = TilingSelect._select_tiling_indices

    def select_if_long(self: Any, bodies: Any, sizes: Any, *rest: Any) -> Any:
        lengths = (length for group in sizes for part in group for length in part)
        is_long = any(one.as_coeff_Mul()[0] >= SHORTEST_VECTORISED[not one.is_number] for one in lengths)
        return select(self, bodies, sizes, *rest) if is_long else []

    return patch.object(TilingSelect, "_select_tiling_indices", select_if_long)


def _type_rules_built_once() -> Any:
    """The compiler would build this table again for every operation that it writes."""
    from torch._inductor.codegen import common

    return patch.object(common, "DtypePropagationOpsHandler", cache(common.DtypePropagationOpsHandler))
