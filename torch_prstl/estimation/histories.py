"""History deduplication: episodes with the same history share one belief and one plan, which are computed once.

That is exact for a pilot whose random numbers are the same in all episodes, since it is then a function of its history.
The first row with each history is its *representative*. A group of rows splits when they observe different things, and
never merges with another. Observations are compared by a 64-bit hash, so a sort groups them and the host need not wait.
"""

from functools import cache

import torch
from jaxtyping import Int
from torch import Tensor


def representatives_of(*facts: Tensor) -> Int[Tensor, " row"]:
    """For each row, the first that agrees with it in all these tensors, bit for bit."""
    words = (fact.contiguous().view(torch.int32) if fact.is_floating_point() else fact for fact in facts)
    table = torch.cat([word[..., None].flatten(1) for word in words], 1)
    hashes, order = (table * _salts(table.shape[1], table.device)).sum(1).sort(stable=True)
    return torch.empty_like(order).scatter_(0, order, order[torch.searchsorted(hashes, hashes)])


@cache
def _salts(count: int, device: torch.device) -> Int[Tensor, " column"]:
    return (2 * torch.randint(1 << 62, (count,), generator=torch.Generator().manual_seed(0)) + 1).to(device)
