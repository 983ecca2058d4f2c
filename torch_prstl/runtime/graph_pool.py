"""The memory that CUDA graphs share, and the graphs that outlive a batch.

A graph takes the memory for its intermediate tensors from a private pool. When the last graph of a pool is gone,
PyTorch frees that memory only as the allocator's cache is emptied, which it never does during a capture. So the batches
of a run share one pool, and a new pool begins by emptying the cache.
"""

import gc
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from torch_prstl.runtime.device import as_current
from torch_prstl.runtime.memory import collection_paused

# Before this version, a capture that fails leaves the allocator in a state in which emptying its cache aborts.
OLDEST_SAFE_TORCH = "2.13"


def can_capture(device: torch.device) -> bool:
    return device.type != "cpu" and torch.__version__ >= OLDEST_SAFE_TORCH


class GraphPool:
    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        """Let go of all graphs and their memory."""
        self._handle: Any = None
        self._stream: Any = None
        self._latest: Any = None  # while one graph lives, so does the pool
        self._kept: dict[Hashable, Any] = {}
        self._unused: dict[Hashable, Any] = {}

    def begin_batch(self) -> None:
        """What the last batch did not use is dropped, so that memory does not grow with the kinds of batch."""
        self._kept, self._unused = {}, self._kept

    def find(self, key: Hashable) -> Any:
        """What `keep` was given under this key in this batch or the one before, or None."""
        if key in self._unused:
            self._kept[key] = self._unused.pop(key)
        return self._kept.get(key)

    def keep(self, key: Hashable, recording: Any) -> None:
        self._kept[key] = recording

    def capture(self, work: Callable[[], None], device: torch.device) -> Any:
        """The `work` as a graph. `torch.cuda.graph` would empty the allocator's cache for every one."""
        with as_current(device):
            if self._handle is None:
                gc.collect()
                torch.cuda.empty_cache()
                self._handle, self._stream = torch.cuda.graph_pool_handle(), torch.cuda.Stream(device)
            graph = torch.cuda.CUDAGraph()
            torch.cuda.synchronize(device)
            with collection_paused(), torch.cuda.stream(self._stream):  # freeing another graph would spoil this one
                graph.capture_begin(pool=self._handle, capture_error_mode="thread_local")
                try:
                    work()
                finally:
                    graph.capture_end()
            torch.cuda.synchronize(device)
        self._latest = graph
        return graph


_shared: ContextVar[GraphPool | None] = ContextVar("pool", default=None)


@contextmanager
def sharing(pool: GraphPool) -> Iterator[None]:
    """One batch, whose graphs use this pool. Batches that share a pool must follow one another, on one device."""
    token = _shared.set(pool)
    pool.begin_batch()
    try:
        yield
    except BaseException:
        pool.clear()  # memory may have run out, or a capture may have been cut short
        raise
    finally:
        _shared.reset(token)


def present_pool() -> GraphPool:
    """The pool that is being shared, or else a new one."""
    return _shared.get() or GraphPool()
