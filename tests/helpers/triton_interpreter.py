"""Runs the code that PyTorch's compiler wrote for a GPU on the CPU, each kernel in Triton's interpreter.

    TRITON_INTERPRET=1 python triton_interpreter.py GRAPH RESULTS

Triton reads that variable when it is imported, so this needs a process of its own.
"""

import runpy
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import torch
import triton.language as tl
from scipy import special
from torch._inductor.async_compile import AsyncCompile
from torch._inductor.runtime import triton_helpers, triton_heuristics
from triton.runtime.interpreter import TensorHandle

# Small, so that there are several programs, loops, and a ragged last block.
BLOCKS = {"XBLOCK": 64, "YBLOCK": 8, "ZBLOCK": 8, "R0_BLOCK": 32, "R1_BLOCK": 32}
IN_NUMPY = {
    "nearbyint": "rint",
    "pow": "power",
    "atan2": "arctan2",
    "atan": "arctan",
    "acos": "arccos",
    "asin": "arcsin",
}


class Mathematics:
    """CUDA's libdevice, which the interpreter lacks."""

    def __getattr__(self, name):
        known = getattr(np, IN_NUMPY.get(name, name), None) or getattr(special, name, None)
        function = (lambda x: 1 / np.sqrt(x)) if name == "rsqrt" else known

        def apply(*tensors):
            values = function(*(one.handle.data for one in tensors))
            scalar = tl.int1 if values.dtype == bool else tensors[0].dtype
            kind = tl.block_type(scalar, list(values.shape)) if any(one.shape for one in tensors) else scalar
            return tl.tensor(TensorHandle(values, scalar), kind)

        return apply


class Kernel:
    def __init__(self, function, signature):
        self.function, self.signature = function, signature

    def run(self, *arguments, stream):
        given = dict(zip(self.signature, arguments, strict=False))
        blocks = {name: size for name, size in BLOCKS.items() if name in self.signature}
        grid = [
            -(-given[f"{axis}numel"] // blocks.get(f"{axis.upper()}BLOCK", 1))
            for axis in "xyz"
            if f"{axis}numel" in given
        ]
        self.function[tuple(grid)](*arguments, **blocks)


def unwritten(shape, strides, dtype):
    """So that a kernel which reads what none has written shows."""
    return torch.empty_strided(shape, strides, dtype=dtype).fill_(torch.nan if dtype.is_floating_point else 99)


def main(graph, results):
    source, inputs = torch.load(graph)

    def loaded(name, text):
        """Triton reads a kernel's text from its file."""
        (file := graph.with_name(f"{name[-100:]}.py")).write_text(text)
        return runpy.run_path(str(file))

    def decorator(triton_meta, **_):
        return lambda function: Kernel(function, triton_meta["signature"])

    triton_heuristics.pointwise = triton_heuristics.reduction = triton_heuristics.persistent_reduction = decorator
    triton_helpers.libdevice, triton_helpers.set_driver_to_gpu = Mathematics(), lambda: None
    AsyncCompile.triton = lambda self, name, text, **_: loaded(name, text)[name]
    torch.cuda._DeviceGuard, torch.cuda.set_device = nullcontext, lambda index: None
    module = {"__name__": "graph"}
    exec(source.replace("device(type='cuda', index=0)", "device('cpu')"), module)
    module |= {"empty_strided_cuda": unwritten, "get_raw_stream": lambda index: None}
    with np.errstate(all="ignore"):
        torch.save(module["call"](list(inputs)), results)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
