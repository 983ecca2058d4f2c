"""Helpers for batches whose first dimension, the row, is an episode."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

# One tensor a coordinate. They broadcast against each other, so what siblings share is computed once.
State = tuple[Tensor, ...]

Tree = TypeVar("Tree")


class Static:
    """The base of frozen settings that ride in a tree of rows. Compiled code is specialised to their `repr`."""


@dataclass(frozen=True, eq=False)
class Constants:
    """Tensors that belong to no row and never change. They ride in a tree of rows, and the helpers pass them over."""

    tensors: tuple[Tensor, ...]


def map_tensors(change: Callable[[Tensor], Any], tree: Tree) -> Tree:
    """Apply `change` to every tensor in nested tuples and named tuples."""
    if isinstance(tree, Tensor):
        return change(tree)
    if not isinstance(tree, tuple):
        return tree
    parts = [map_tensors(change, part) for part in tree]
    return type(tree)(*parts) if hasattr(tree, "_make") else tuple(parts)  # type: ignore[return-value]


def map_free_lengths(change: Callable[[Tensor], Tensor], tree: Tree) -> Tree:
    """Apply `change` to the fields that any named tuple in the tree lists in its method `free_lengths`."""
    node: Any = tree
    if hasattr(node, "free_lengths"):
        return node._replace(**{name: change(getattr(node, name)) for name in node.free_lengths()})
    if not isinstance(node, tuple):
        return node
    make: Any = getattr(node, "_make", tuple)
    return make(map_free_lengths(change, part) for part in node)


def zip_tensors(combine: Callable[[list[Tensor]], Tensor], trees: Sequence[Tree]) -> Tree:
    """Apply `combine` to the tensors that stand in the same place in each of `trees`."""
    first: Any = trees[0]
    if not isinstance(first, tuple):
        return combine(list(trees)) if isinstance(first, Tensor) else first  # type: ignore[arg-type, return-value]
    parts = [zip_tensors(combine, each) for each in zip(*trees, strict=True)]
    return first._make(parts) if hasattr(first, "_make") else tuple(parts)  # type: ignore[return-value]


def leaves(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [leaf for part in tree for leaf in leaves(part)]
    return [tree] if isinstance(tree, Tensor) else []


def is_plain(tree: Any) -> bool:
    """Whether it holds only tensors and simple values, and so none of a user's code."""
    if isinstance(tree, tuple):
        return all(map(is_plain, tree))
    return isinstance(tree, Tensor | Constants | Static | int | float | str | None)


def overwrite(tree: Tree, values: Tree) -> None:
    zip_tensors(lambda pair: pair[0].copy_(pair[1]), [tree, values])


def listed(mask: Tensor, size: int) -> Tensor:
    """The places where a mask of one dimension is true, with the last repeated up to `size`. It needs no wait."""
    counts = mask.cumsum(0)
    return torch.searchsorted(counts, torch.arange(1, size + 1, device=mask.device).minimum(counts[-1]))


def at_time(steps: Tensor, time: Tensor, dim: int = -1) -> Tensor:
    """`steps.select(dim, time)`, without reading `time` on the host."""
    return stored(steps.index_select(dim, time[None]).select(dim, 0))


def take_rows(tree: Tree, rows: Tensor) -> Tree:
    return map_tensors(lambda tensor: tensor.index_select(0, rows), tree)


def put_rows(whole: Tree, part: Tree, rows: Tensor) -> None:
    zip_tensors(lambda pair: pair[0].index_copy_(0, rows, pair[1]), [whole, part])


def copy_rows(tree: Tree, sources: Tensor) -> None:
    """Give each row the values of its source."""
    map_tensors(lambda tensor: tensor.copy_(tensor.index_select(0, sources)), tree)


def pieces(rows: Tensor, most: int) -> tuple[Tensor, ...]:
    """Row indices in pieces of nearly one size, of at most `most` each."""
    return rows.tensor_split(-(-len(rows) // most)) if len(rows) else ()


def per_row(parameter: Tensor, like: Tensor) -> Tensor:
    """Give a per-row parameter trailing dimensions, so that it broadcasts against `like`."""
    return parameter.view(parameter.shape + (1,) * (like.ndim - parameter.ndim))


def join(state: State) -> Tensor:
    """[..., coordinate], as users see a state."""
    return stacked(state, -1)


def position(state: State) -> tuple[Tensor, Tensor]:
    """x and y: the first two coordinates, or the only one and 0."""
    return state[0], state[1] if len(state) > 1 else torch.zeros_like(state[0])


def planar(state: State) -> State:
    """The state, with y = 0 if it has only x."""
    return (*position(state), *state[2:])


def stacked(parts: Sequence[Tensor], dim: int) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*parts), dim)


def picked(tensor: Tensor, indices: Sequence[int], dim: int) -> Tensor:
    """Indexing by a list would copy the list to the device at every call."""
    return torch.stack([tensor.select(dim, index) for index in indices], dim)


def running_sum(tensor: Tensor) -> Tensor:
    """Along the last dimension. A GPU's order of adding depends on the number of rows, which float64 hides."""
    return (tensor if tensor.device.type == "cpu" else tensor.double()).cumsum(-1).to(tensor.dtype)


def stored(tensor: Tensor) -> Tensor:
    """The same values, computed once. Unprompted, the compiler may recompute a small tensor within a large loop."""
    if not torch.compiler.is_compiling():
        return tensor
    # A strided view needs real memory behind it.
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    return tensor.as_strided(tensor.shape, tensor.stride())
