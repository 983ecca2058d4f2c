"""How routes stand with the safety parts and the separation, on their nominal paths and while nothing is seen."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torch_prstl.logic import bits
from torch_prstl.logic.bits import Bits
from torch_prstl.logic.terms import Term
from torch_prstl.models.team import least_gaps
from torch_prstl.planning.tour.drone import Request
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.parts import Parts
from torch_prstl.planning.tour.scenarios.traces import Traces, spliced
from torch_prstl.planning.tour.search.legs import tolerance

# Each leg is read three times, in a bit each: with so many times the tolerance of an edge counted as its wrong side.
ALLOWANCES = (0, 1, 2)


class Safety(NamedTuple):
    breaks: Bool[Tensor, "row option"]  # a safety part on regions alone, or the separation
    conditional: Int[Tensor, "row option"]  # the safety parts that it soon breaks unless a sighting lifts them
    near_misses: Int[Tensor, "row option"]  # how many of the two allowances for error would make it break one

    def violation_level(self) -> Int[Tensor, "row option"]:
        """Lower is better."""
        return (self.breaks << 20) + self.conditional * len(ALLOWANCES) + self.near_misses


def safety_of(
    parts: Parts, scene: Scene, request: Request, traces: Traces, separation: Tensor | None, depth: Int[Tensor, " row"]
) -> Safety:
    """Of a team's `traces`, over the next `depth` steps."""
    clearances = traces.clearances
    config = scene.config
    past = request.past[..., : request.time + 1]
    ahead = torch.arange(1, clearances.shape[-1] + 1, device=past.device)
    unit = tolerance(scene, ahead) * ((ahead > config.constraints.grace) | (scene.world.margin is None))
    edges = unit[:, None, :, None] * unit.new_tensor(ALLOWANCES)
    places = 1 << torch.arange(len(ALLOWANCES), device=past.device)

    def broken(term: Term, within: Int[Tensor, " row"]) -> Bool[Tensor, "row option allowance"]:
        def literals(number: int) -> tuple[Bits, Bits]:
            signal, is_negated = divmod(number, 2)
            coming = torch.full_like(edges, is_negated, dtype=torch.bool)
            if signal >= parts.signals.uncertain:
                own = clearances[:, :, signal - parts.signals.uncertain, :, None]
                coming = own > edges if is_negated else own <= -edges
            coming = coming | (ahead > within[:, None])[:, None, :, None]
            return -((past[:, signal, :, None] > 0.5) != is_negated).long(), (coming * places).sum(-1, keepdim=True)

        trace = spliced(literals, (*clearances.shape[:2], past.shape[2] + len(ahead), 1), parts.horizon, past.device)
        return bits.holds(term, trace)[:, :, 0] & places == 0

    faults = broken(parts.certain, depth)
    if separation is not None:
        spare = least_gaps(traces.places, request.flying) - separation[:, None, None]
        faults = faults | (spare.where((ahead <= depth[:, None])[:, None], torch.inf)[..., None] < 2 * edges).any(2)
    near_misses = faults[..., 1:].sum(-1)
    soon = depth.clamp(max=config.local_search.guarded)
    return Safety(
        faults[..., 0], sum((broken(term, soon)[..., 0] for term in parts.conditional), 0 * near_misses), near_misses
    )
