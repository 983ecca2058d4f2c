"""A stand-in GPU, for the code that only a GPU reaches. It changes PyTorch for the rest of the process.

Its tensors name another device and keep their numbers on the CPU. It holds the code to a GPU's rules: no operation
mixes devices, a copy that does not block has no values until the next wait, and a CUDA graph is a fixed list of
operations on fixed memory, which does nothing while it is recorded and may not wait. It counts launches and waits.
"""

import sys
from collections import Counter
from contextlib import nullcontext
from types import SimpleNamespace

import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

from torch_prstl.runtime import compiler
from torch_prstl.runtime.tensors import Constants, leaves, map_tensors

# A build without CUDA cannot even name a tensor after it.
KIND = "cuda" if torch.version.cuda else "standin"
SIZED_BY_VALUES = {"nonzero", "masked_select", "unique_dim", "_unique2", "unique_consecutive", "bincount"}
READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose"}
NO_KERNEL = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "_unsafe_view", "lift_fresh"}


class Books:
    """Launches outside any graph and waits, by the line that made them; and the graphs launched."""

    def __init__(self):
        self.launches, self.waits, self.graphs = Counter(), Counter(), Counter()

    def clear(self):
        self.__init__()


books, _state = Books(), SimpleNamespace(recording=None, in_flight=[])


class Resident(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, numbers):
        layout = {"strides": numbers.stride(), "storage_offset": numbers.storage_offset(), "dtype": numbers.dtype}
        tensor = cls._make_wrapper_subclass(cls, numbers.shape, device=f"{KIND}:0", **layout)
        tensor.numbers = numbers
        return tensor

    def __repr__(self):
        return f"Resident({self.numbers})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        return _dispatch(operation, arguments, keywords or {})


class _Everywhere(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        return _dispatch(operation, arguments, keywords or {})


class Graph:
    def __init__(self):
        self.steps, self.undo = [], []

    def capture_begin(self, pool, capture_error_mode):
        _state.recording = self

    def capture_end(self):
        _state.recording = None
        with _disable_current_modes():
            for tensor, values in reversed(self.undo):
                tensor.copy_(values)
        self.undo = []

    def replay(self):
        assert _state.recording is None
        books.graphs["replayed"] += 1
        with _disable_current_modes():
            for work, outputs in self.steps:
                results = tree_leaves(work())
                for output, result in zip(outputs, results, strict=False):
                    if isinstance(output, torch.Tensor):
                        output.copy_(result)


def _line():
    frame = sys._getframe()
    while frame and (
        "torch_prstl" not in frame.f_globals["__name__"] or frame.f_globals["__name__"].endswith("tensors")
    ):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "outside"


def wait(*_):
    if _state.recording is not None:
        raise RuntimeError(f"{_line()} waits for the device within a CUDA graph")
    books.waits[_line()] += 1
    while _state.in_flight:
        place, values = _state.in_flight.pop()
        place.copy_(values)


def _launch(work, results, written, count, is_graph=False):
    """`work` repeats it. It either changes the tensors that are `written`, or else gives new `results`."""
    if _state.recording is not None:
        _state.recording.steps.append((work, [] if written else tree_leaves(results)))
    elif is_graph:
        books.graphs["compiled"] += 1
    else:
        books.launches[_line()] += count


def _dispatch(operation, arguments, keywords):
    pinned = keywords.get("pin_memory")
    tensors = [one for one in tree_leaves((arguments, keywords)) if isinstance(one, torch.Tensor)]
    reads = any(isinstance(one, Resident) for one in tensors)
    writes = reads if keywords.get("device") is None else torch.device(keywords["device"]).type == KIND
    instead = {"device": torch.device("cpu"), "pin_memory": False}
    keywords = {key: instead.get(key, value) for key, value in keywords.items()}
    if not (reads or writes):
        result = operation(*arguments, **keywords)
        if pinned:
            result.is_stand_in_pinned = True
        return result
    name, schema = operation.overloadpacket.__name__, operation._schema
    _keep_the_rules(operation, name, arguments, keywords, tensors, reads, writes)
    plain, options = tree_map_only(Resident, lambda one: one.numbers, (arguments, keywords))
    written = tree_leaves(options.get("out", plain[0])) if schema.is_mutable else []
    if _state.recording is not None:
        _state.recording.undo += [(tensor, tensor.clone()) for tensor in written]
    result = operation(*plain, **options)
    if not (operation.is_view or name in NO_KERNEL or name in READS):
        is_fused = name != "_foreach_copy_" or all(a.stride() == b.stride() for a, b in zip(*plain, strict=True))
        _launch(lambda: operation(*plain, **options), result, written, 1 if is_fused else len(written))
    if name == "_to_copy" and not writes and keywords.get("non_blocking"):
        _state.in_flight.append((result, result.clone()))
        result.fill_(77)
    if schema.is_mutable:
        return None if result is None else keywords.get("out", arguments[0])
    return tree_map_only(torch.Tensor, Resident, result) if writes else result


def _keep_the_rules(operation, name, arguments, keywords, tensors, reads, writes):
    hosted = [one for one in tensors if not isinstance(one, Resident)]
    if (name == "_to_copy" and reads != writes) or (name == "copy_" and hosted):
        is_sent, blocks = bool(hosted), not (keywords.get("non_blocking") or arguments[2:] == (True,))
        if blocks or _state.recording is not None or (is_sent and not hasattr(hosted[0], "is_stand_in_pinned")):
            wait()
    elif name in ("index", "index_put", "index_put_") and isinstance(arguments[0], Resident):
        masks = [one for one in arguments[1] if one is not None and one.dtype == torch.bool]
        is_fill = name != "index" and len(masks) == len(tensors) - 2 == 1 and hosted == [arguments[2]][: len(hosted)]
        if (hosted or masks) and not (is_fill and hosted):
            wait()
    elif reads and any(one.ndim for one in hosted) and not name.startswith("new_"):
        raise RuntimeError(f"{_line()} mixes devices in {operation}")
    elif name in SIZED_BY_VALUES | READS or (str(operation) == "aten.repeat_interleave.Tensor" and not keywords):
        wait()


def _numbers(tree):
    if isinstance(tree, Constants):
        return Constants(_numbers(tree.tensors))
    if isinstance(tree, tuple):
        return getattr(tree, "_make", tuple)(map(_numbers, tree))
    return tree.numbers if isinstance(tree, torch.Tensor) else tree


def as_one_graph(function):
    """Stands for a compiled function: one launch of what `function` does to the numbers on the CPU."""

    def launch(static, *inputs):
        assert all(isinstance(one, Resident) for one in leaves(inputs))
        plain = _numbers(inputs)
        with _disable_current_modes():
            results = map_tensors(
                lambda one: one.clone(memory_format=torch.contiguous_format), function(static, *plain)
            )
        _launch(lambda: leaves(function(static, *plain)), leaves(results), [], 1, is_graph=True)
        return map_tensors(Resident, results)

    return launch


def start():
    """Returns the device. From then on nothing is really compiled."""
    if KIND == "cuda":
        torch._C._ensureCUDADeviceGuardSet()
    else:
        torch.utils.backend_registration._setup_privateuseone_for_python_backend(KIND)
    torch._C._set_only_lift_cpu_tensors(True)
    answers = {
        "_lazy_init": None,
        "is_available": KIND == "cuda",
        "device_count": 1,
        "current_device": 0,
        "get_arch_list": ["sm_80"],
        "get_device_name": "stand-in",
        "get_device_capability": (8, 0),
        "mem_get_info": (20 << 30, 24 << 30),
        "memory_reserved": 0,
        "memory_allocated": 0,
        "max_memory_allocated": 0,
        "empty_cache": None,
        "reset_peak_memory_stats": None,
        "graph_pool_handle": (0, 1),
        "Stream": "stream",
        "stream": nullcontext(),
        "get_device_properties": None,
    }
    for name, answer in answers.items():
        setattr(torch.cuda, name, lambda *_, answer=answer, **__: answer)
    torch.cuda.device.__enter__ = torch.cuda.device.__exit__ = lambda *_: None
    torch.cuda.CUDAGraph, torch.cuda.synchronize = Graph, wait
    compiler._compile = lambda function, *inputs: function if leaves(inputs)[0].is_cpu else as_one_graph(function)
    compiler.load_graph = lambda *_: None
    _Everywhere().__enter__()
    return torch.device(KIND, 0)


def differences(one, other):
    """The tensors in which two recordings differ."""
    tensors = (name for name, part in vars(one).items() if isinstance(part, torch.Tensor) and "seconds" not in name)
    return [name for name in tensors if not torch.equal(*(getattr(each, name).nan_to_num() for each in (one, other)))]
