"""Has PyTorch's compiler write a graph's code for an A100 that is not there, and Triton build that code."""

import re
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from typing import NamedTuple
from unittest.mock import patch

import torch
import torch._dynamo
import torch._inductor.compile_fx
import triton
from torch._dynamo.device_interface import CudaInterface
from torch._inductor.codecache import PyCodeCache
from torch._subclasses.fake_tensor import FakeTensorMode
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend

from torch_prstl.runtime.compiler import with_free_rows
from torch_prstl.runtime.inductor import OPTIONS, compiling
from torch_prstl.runtime.tensors import Constants, leaves, map_tensors

TARGET = GPUTarget("cuda", 80, 32)
CARD = SimpleNamespace(
    name="A100",
    gcnArchName="",
    major=8,
    minor=0,
    warp_size=32,
    multi_processor_count=108,
    max_threads_per_block=1024,
    max_threads_per_multi_processor=2048,
    regs_per_multiprocessor=65536,
    shared_memory_per_block_optin=163 << 10,
    L2_cache_size=40 << 20,
    total_memory=40 << 30,
)
# Folding constants would run them on the card.
WITHOUT_A_CARD = {"joint_graph_constant_folding": False, "compile_threads": 1}
KERNEL = re.compile(r"async_compile\.triton\('(\w+)', '''(.*?)'''", re.DOTALL)


class Graph(NamedTuple):
    source: str  # a Python module, whose `call` launches the kernels in turn
    inputs: list  # for `call`, on the CPU
    results: tuple  # what the uncompiled graph makes of them


class _Written(BaseException):
    """It passes through the compiler's own handlers."""


def _pretending():
    answers = {
        "torch.cuda.get_device_properties": CARD,
        "torch.cuda.get_device_capability": (CARD.major, CARD.minor),
        "torch.cuda.current_device": 0,
        "torch.utils._triton.triton_backend": make_backend(TARGET),
        "torch._inductor.scheduler.has_triton": True,
        "torch._inductor.runtime.triton_helpers.set_driver_to_gpu": None,
    }
    stack = ExitStack()
    for name, answer in answers.items():
        stack.enter_context(patch(name, return_value=answer))
    for owner in (CudaInterface, CudaInterface.Worker):
        stack.enter_context(patch.object(owner, "get_device_properties", return_value=CARD))
        stack.enter_context(patch.object(owner, "current_device", return_value=0))
    stack.enter_context(torch._functorch.config.patch(enable_autograd_cache=False))
    return stack


def _on_card(tree, numbers):
    """A fake for each tensor, constants too. `numbers` gets the real ones, by the ids of their fakes."""
    if isinstance(tree, Constants):
        return Constants(_on_card(tree.tensors, numbers))
    if isinstance(tree, tuple):
        parts = [_on_card(part, numbers) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_make") else tuple(parts)
    if not isinstance(tree, torch.Tensor):
        return tree
    fake = torch.empty(tree.shape, dtype=tree.dtype, device="cuda:0")
    numbers[id(fake)] = tree
    return fake


def write(function, static, rows, shared):
    constants = {}
    with FakeTensorMode():
        fakes = _on_card((rows, shared), constants)
        on_card = map_tensors(with_free_rows, fakes[0]), fakes[1]
    pairs = zip(leaves(on_card), leaves((rows, shared)), strict=True)
    numbers = constants | {id(fake): one.contiguous() for fake, one in pairs}
    found = SimpleNamespace()

    def keep_source(lowering):
        found.source = lowering.codegen()[0].value
        raise _Written

    def backend(graph, inputs):
        found.graph = graph
        found.inputs = [numbers[id(one)] if isinstance(one, torch.Tensor) else one.node.hint for one in inputs]
        traced = [node.meta["example_value"] for node in graph.graph.find_nodes(op="placeholder")]
        torch._guards.TracingContext.get().fake_mode = leaves(tuple(traced))[0].fake_mode
        torch._inductor.compile_fx.compile_fx(graph, traced, config_patches=OPTIONS | WITHOUT_A_CARD)

    stop = patch("torch._inductor.graph.GraphLowering.compile_to_module", keep_source)
    with _pretending(), compiling(), stop, torch.no_grad(), suppress(_Written):
        torch.compile(function, fullgraph=True, dynamic=False, backend=backend)(static, *on_card)
    # A size among the inputs is the first of the tensor that follows it.
    inputs = [
        len(after) if isinstance(one, int) else one
        for one, after in zip(found.inputs, [*found.inputs[1:], None], strict=True)
    ]
    return Graph(found.source, inputs, tuple(_on_cpu(found.graph)(*inputs)))


def _on_cpu(graph):
    for node in graph.graph.nodes:
        node.args, node.kwargs = torch.fx.node.map_aggregate(
            (node.args, node.kwargs), lambda one: torch.device("cpu") if isinstance(one, torch.device) else one
        )
    return torch.fx.Interpreter(graph).run


def build(source):
    """The binary of each kernel, under each of the settings that it may be launched with."""
    with _pretending():
        kernels = [getattr(PyCodeCache.load(text), name) for name, text in KERNEL.findall(source)]
    assert len(kernels) == source.count("async_compile.triton(") > 0
    for kernel in kernels:
        facts = kernel.triton_meta
        for setting in kernel.configs:
            code = ASTSource(kernel.fn, facts["signature"], facts["constants"] | setting.kwargs, facts["configs"][0])
            options = {"num_warps": setting.num_warps, "num_stages": setting.num_stages}
            yield triton.compile(code, target=TARGET, options=options).asm["cubin"]
