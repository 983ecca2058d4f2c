"""Records stretches of GPU work as CUDA graphs, so that each later costs the host one launch.

A recording repeats the same kernels on the same memory. A stretch must therefore have fixed shapes, never wait for the
device, change tensors only in place, and take all that varies from tensors. Each is first run as it stands, then
undone, recorded and replayed. Unless the two results agree bit for bit, nothing is replayed from then on.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import torch
from torch import Tensor

from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.graph_pool import present_pool
from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.runtime.tensors import Tree, leaves, map_tensors

_LOG = logging.getLogger(__name__)

# A GPU does this many rows in about the time of one.
FEWEST_ROWS = 64


class _Recording(NamedTuple):
    graph: Any
    result: Any
    arguments: tuple[Any, ...]  # held, so that their ids are not used again


class _Call(NamedTuple):
    """The recording of a function that changes nothing. It has its own copy of the inputs, so any batch can use it."""

    graph: Any
    result: Any
    inputs: list[Tensor]
    sources: list[Callable[[], Tensor | None]]  # weak references to what was last copied into each


class Replayer:
    def __init__(self, enabled: bool) -> None:
        self.enabled, self._is_within = enabled, False
        self._recordings: WeakKeyDictionary[Any, dict[tuple[Any, ...], _Recording]] = WeakKeyDictionary()
        self._pool = present_pool()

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
        with self._within():
            if deadline().is_set:  # recording cannot be cut short
                return method(*arguments)
            graph, result = self._record(lambda: method(*arguments), leaves(changes))
        recordings[key] = _Recording(graph, result, arguments)
        return result

    def call(self, function: Callable[..., Tree], *arguments: Any) -> Tree:
        """For a function that changes nothing, and whose tensors may lie anywhere: they are copied in and out.

        One that was also given to the call before is taken to be unchanged. All else in the arguments is a constant.
        """
        if not self.enabled or self._is_within or deadline().is_set:
            return function(*arguments)
        given, key = leaves(arguments), (function, map_tensors(lambda tensor: (tensor.shape, tensor.dtype), arguments))
        if (known := self._pool.find(key)) is None:
            own = _cloned(arguments)
            with self._within():
                graph, result = self._record(lambda: function(*own), [])
            if self.enabled:
                self._pool.keep(key, _Call(graph, result, leaves(own), [*map(ref, given)]))
            return _cloned(result)
        _copy(
            [
                (place, new)
                for place, new, old in zip(known.inputs, given, known.sources, strict=True)
                if new is not old()
            ]
        )
        known.sources[:] = map(ref, given)
        known.graph.replay()
        return _cloned(known.result)

    @contextmanager
    def _within(self) -> Iterator[None]:
        self._is_within = True
        try:
            yield
        finally:
            self._is_within = False

    def _record(self, work: Callable[[], Tree], changed: list[Tensor]) -> tuple[Any, Tree]:
        before = _cloned(tuple(changed))
        # The result lies outside the graphs' own memory, which they can then share, in whatever order they run.
        result = _cloned(work())
        outputs = [*changed, *leaves(result)]
        expected, graph = _cloned(tuple(outputs)), None
        try:
            _copy(list(zip(changed, before, strict=True)))
            for tensors in _by_type(leaves(result)):
                torch._foreach_zero_(tensors)
            device = outputs[0].device
            graph = self._pool.capture(lambda: _copy(list(zip(leaves(result), leaves(work()), strict=True))), device)
            graph.replay()
            if not _same(outputs, expected):
                raise RuntimeError("a replay gave another result")
        except Exception as error:
            if scheduler_stop(error):
                raise
            cause = f"{error}".strip().partition("\n")[0]
            _LOG.warning("CUDA graphs are not usable here, so kernels are launched one by one (%s)", cause)
            self.enabled = False
            self._recordings.clear()
            self._pool.clear()
            _copy(list(zip(outputs, expected, strict=True)))
        return graph, result


def _by_type(tensors: Sequence[Tensor]) -> list[list[Tensor]]:
    return [[one for one in tensors if one.dtype == kind] for kind in dict.fromkeys(one.dtype for one in tensors)]


def _same(ones: Sequence[Tensor], others: Sequence[Tensor]) -> bool:
    """All tensors of one type are compared at once, since there may be hundreds."""
    agree = []
    for pair in zip(_by_type(ones), _by_type(others), strict=True):
        one, other = (torch.cat([tensor.flatten() for tensor in tensors]) for tensors in pair)
        agree.append(((one == other) | (one.isnan() & other.isnan())).all())
    return bool(torch.stack(agree).all())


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
