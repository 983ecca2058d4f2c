"""Records stretches of GPU work as CUDA graphs, so that each later costs the host one launch.

A recording repeats the same kernels on the same memory. A stretch must therefore have fixed shapes, never wait for the
device, change tensors only in place, and take all that varies from tensors. Each is first run as it stands, then
undone, recorded and replayed. Unless the two results agree bit for bit, nothing is replayed from then on.
"""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.memory import collection_paused
from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.runtime.tensors import Tree, leaves, map_tensors

_LOG = logging.getLogger(__name__)

# A GPU does this many rows in about the time of one.
FEWEST_ROWS = 64


class _Recording(NamedTuple):
    graph: Any
    result: Any
    arguments: tuple[Any, ...]  # held, so that their ids are not used again


class Replayer:
    def __init__(self, enabled: bool) -> None:
        self.enabled, self._is_within = enabled, False
        self._recordings: WeakKeyDictionary[Any, dict[tuple[Any, ...], _Recording]] = WeakKeyDictionary()
        self._inputs: dict[Any, tuple[Any, list[Tensor], list[Any]]] = {}
        self._pool: Any = None
        self._stream: Any = None

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        """A copy works on other memory, so it starts without recordings."""
        return Replayer, (self.enabled,)

    def size(self, count: int, most: int) -> int:
        """The rows to work on, for `count` out of `most`. Each size is a recording, so there are few."""
        return min(most, max(FEWEST_ROWS, 1 << (count - 1).bit_length())) if self.enabled and count else count

    def run(self, method: Callable[..., Tree], *arguments: Any, changes: Any = ()) -> Tree:
        """Call a method that changes no tensors but those in `changes`. Its result holds until the same call is made.

        Calls are the same if their arguments are equal integers, or else the very same objects.
        """
        if not self.enabled or self._is_within:
            return method(*arguments)
        recordings = self._recordings.setdefault(method.__self__, {})  # type: ignore[attr-defined]
        key = (method.__name__, *(one if isinstance(one, int) else id(one) for one in arguments))
        if key in recordings:
            recordings[key].graph.replay()
            return recordings[key].result
        self._is_within = True
        try:
            if deadline().is_set:  # recording cannot be cut short
                return method(*arguments)
            graph, result = self._record(lambda: method(*arguments), leaves(changes))
        finally:
            self._is_within = False
        recordings[key] = _Recording(graph, result, arguments)
        return result

    def call(self, function: Callable[[Any, Any, Any], Tree], static: Any, rows: Any, shared: Any) -> Tree:
        """For a function that changes nothing, and whose tensors may lie anywhere: they are copied in and out.

        One that was also given to the call before is taken to be unchanged.
        """
        if not self.enabled or self._is_within or deadline().is_set:
            return function(static, rows, shared)
        given = leaves((rows, shared))
        key = (function, static, map_tensors(Tensor.size, (rows, shared)))
        if key not in self._inputs:
            own = map_tensors(_blank, (rows, shared))
            self._inputs[key] = (function, static, *own), leaves(own), [None] * len(given)
        arguments, places, earlier = self._inputs[key]
        _copy([(place, new) for place, new, old in zip(places, given, earlier, strict=True) if new is not old])
        earlier[:] = given
        return _cloned(self.run(self._apply, arguments))

    def _apply(self, arguments: tuple[Any, ...]) -> Any:
        return arguments[0](*arguments[1:])

    def _record(self, work: Callable[[], Tree], changed: list[Tensor]) -> tuple[Any, Tree]:
        before = _cloned(tuple(changed))
        # The result lies outside the graphs' own memory, which they can then share, in whatever order they run.
        result = _cloned(work())
        outputs = [*changed, *leaves(result)]
        expected, graph = _cloned(tuple(outputs)), None
        try:
            _copy(list(zip(changed, before, strict=True)))
            for tensor in leaves(result):
                tensor.zero_()
            graph = self._capture(lambda: _copy(list(zip(leaves(result), leaves(work()), strict=True))), outputs[0])
            graph.replay()
            if not torch.stack([*map(_same, outputs, expected)]).all():
                raise RuntimeError("a replay gave another result")
        except Exception as error:
            if scheduler_stop(error):
                raise
            cause = f"{error}".strip().partition("\n")[0]
            _LOG.warning("CUDA graphs are not usable here, so kernels are launched one by one (%s)", cause)
            self.enabled = False
            self._recordings.clear()
            self._inputs.clear()
            _copy(list(zip(outputs, expected, strict=True)))
        return graph, result

    def _capture(self, work: Callable[[], None], like: Tensor) -> Any:
        """`torch.cuda.graph` would also empty the allocator's cache each time."""
        if self._pool is None:
            self._pool = torch.cuda.graph_pool_handle()
            self._stream = torch.cuda.Stream(like.device)
        graph = torch.cuda.CUDAGraph()
        torch.cuda.synchronize(like.device)
        with collection_paused(), torch.cuda.stream(self._stream):  # freeing another graph would spoil this one
            graph.capture_begin(pool=self._pool, capture_error_mode="thread_local")
            try:
                work()
            finally:
                graph.capture_end()
        torch.cuda.synchronize(like.device)
        return graph


def _same(one: Tensor, other: Tensor) -> Tensor:
    return ((one == other) | (one.isnan() & other.isnan())).all()


def _blank(tensor: Tensor) -> Tensor:
    return tensor.new_empty(tensor.shape)


def _cloned(tree: Tree) -> Tree:
    twin = map_tensors(_blank, tree)
    _copy(list(zip(leaves(twin), leaves(tree), strict=True)))
    return twin


def _copy(pairs: list[tuple[Tensor, Tensor]]) -> None:
    """Each second tensor into its first. PyTorch makes one launch of all that are dense and of one type."""
    kinds: dict[tuple[torch.dtype, bool], list[tuple[Tensor, Tensor]]] = {}
    for pair in pairs:
        if pair[0].numel():
            kinds.setdefault((pair[0].dtype, pair[0].stride() == pair[1].stride()), []).append(pair)
    for some in kinds.values():
        torch._foreach_copy_([place for place, _ in some], [values for _, values in some])
