"""The leaf value as a lookup in the value function that `induction.py` has tabulated.

The agent may head for any site next. If that is d steps away, the automata read their idle symbol d times, and the
table has the value of arriving in the state that they then reach. The best site counts.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.interfaces import Leaves
from torch_prstl.runtime.tensors import per_row, stored


class ValueTable(NamedTuple):
    # The last entry is 0. The columns are for arriving at each site, then for staying on a target just seen.
    values: Float[Tensor, "variant entry column"]

    def value(self, automata: Automata, leaves: Leaves) -> Float[Tensor, "row candidate outcome"]:
        variant, states, travel = leaves
        sites, finds = travel.shape[-1], automata.finds
        flight = travel.clamp(0, automata.places.shape[1] - 1.001)[:, :, None]
        sooner, beyond = stored(flight.long()), stored(flight.frac())
        columns = torch.arange(sites, device=travel.device)
        flights = (sooner[..., None, :] + torch.arange(2, device=travel.device)[:, None])[..., None]
        targets = finds.shape[1]
        places = automata.places[states[..., None, None, :], flights].sum(-1)
        early, late = self._look_up(variant, places, columns).unbind(-2)
        arriving = torch.lerp(early, late, beyond)
        staying = self._look_up(variant, automata.places[states, 0].sum(-1, keepdim=True), sites + columns[:targets])
        choices = torch.cat([torch.where(finds, staying, arriving[..., :targets]), arriving[..., targets:]], -1)
        return stored(torch.where(automata.passive[states].all(-1), 1.0, choices.amax(-1)))

    def _look_up(self, variant: Tensor, index: Tensor, columns: Tensor) -> Tensor:
        _, count, width = self.values.shape
        return self.values.flatten()[(per_row(variant * count, index) + index.clamp(max=count - 1)) * width + columns]
