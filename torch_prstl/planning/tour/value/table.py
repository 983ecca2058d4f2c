"""The leaf value as a lookup in the value function that `induction.py` has tabulated.

The agent may head for any site next. If that is d steps away, the automata read their idle symbol d times, and the
table has the value of arriving in the state that they then reach. The best site counts.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.interfaces import Leaves
from torch_prstl.runtime.tensors import per_row, stored


class ValueTable(NamedTuple):
    """Each variant's entries, one variant after another. They are the product automaton's states, and then a 0."""

    # The columns are for arriving at each site, then for staying on a target just seen.
    values: Float[Tensor, "entry column"]
    entries: Int[Tensor, ""]  # of one variant

    def value(self, automata: Automata, leaves: Leaves) -> Float[Tensor, "row candidate outcome"]:
        variant, states, travel = leaves
        sites, targets = travel.shape[-1], automata.finds.shape[1]
        columns = torch.arange(sites, device=travel.device)

        # A flight's value lies between those of the whole numbers of steps below and above its length.
        flight = travel.clamp(0, automata.table_offsets.shape[1] - 1.001)[:, :, None]
        sooner, beyond = stored(flight.long()), stored(flight.frac())
        flights = (sooner[..., None, :] + torch.arange(2, device=travel.device)[:, None])[..., None]
        landings = automata.table_offsets[states[..., None, None, :], flights].sum(-1)
        early, late = self._look_up(variant, landings, columns).unbind(-2)
        arriving = torch.lerp(early, late, beyond)

        present = automata.table_offsets[states, 0].sum(-1, keepdim=True)
        staying = self._look_up(variant, present, sites + columns[:targets])
        at_targets = torch.where(automata.finds, staying, arriving[..., :targets])
        best = torch.cat([at_targets, arriving[..., targets:]], -1).amax(-1)
        return stored(torch.where(automata.accepts_if_idle[states].all(-1), 1.0, best))

    def _look_up(self, variant: Tensor, index: Tensor, columns: Tensor) -> Tensor:
        entry = per_row(variant * self.entries, index) + index.minimum(self.entries - 1)
        return self.values.flatten()[entry * self.values.shape[1] + columns]
