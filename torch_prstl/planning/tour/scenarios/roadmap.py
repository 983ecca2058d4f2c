"""Ways round the regions that stay forbidden: a visibility graph of points just off their corners.

Steering flies straight at its next waypoint. So where a wall stands between two waypoints, the corners of the shortest
way are put between them. This only guides proposals, which are checked like any others.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.models.regions import Region
from torch_prstl.planning.tour.config import RoadmapConfig
from torch_prstl.runtime.tensors import pieces, take_rows, zip_tensors

LINKS_AT_ONCE = 2048

Points = Float[Tensor, "row 2"]


class Roadmap(NamedTuple):
    """Nodes beyond a row's own are never on a way."""

    config: RoadmapConfig
    walls: tuple[Region, ...]
    room: Float[Tensor, " row"]  # the distance that a way would like to keep from them
    nodes: Float[Tensor, "row node 2"]
    lengths: Float[Tensor, "row node node"]  # of the shortest ways; inf if there is none
    hops: Int[Tensor, "row node node"]  # the next node on each

    def ways(
        self, rows: Int[Tensor, " way"], starts: Float[Tensor, "way 2"], ends: Float[Tensor, "way 2"]
    ) -> tuple[Float[Tensor, " way"], Float[Tensor, "way corner 2"]]:
        """The length of each way in these rows, and its corners, then NaN. Where none is known, it is straight."""
        lengths = (ends - starts).square().sum(1).sqrt()
        corners = starts.new_full((len(rows), self.config.most_corners, 2), torch.nan)
        blocked = _links(*take_rows((self.walls, self.room), rows), starts[:, None], ends[:, None])[:, 0].isinf()
        for some in pieces(blocked.nonzero()[:, 0], max(1, LINKS_AT_ONCE // self.nodes.shape[1])):
            own = take_rows(self, rows[some])
            each = torch.arange(len(some), device=some.device)
            out, back = (_links(own.walls, own.room, end[some, None], own.nodes) for end in (starts, ends))
            length, pair = (out[:, :, None] + own.lengths + back[:, None]).flatten(1).min(1)
            node = pair // out.shape[1]
            last = pair % out.shape[1]
            goes_on = length.isfinite()
            lengths[some] = length.where(goes_on, lengths[some])
            for corner in range(corners.shape[1]):
                corners[some, corner] = own.nodes[each, node].where(goes_on[:, None], torch.nan)
                node, goes_on = own.hops[each, node, last], goes_on & (node != last)
        return lengths, corners


def roadmap_of(walls: Sequence[Region], room: Float[Tensor, " row"], config: RoadmapConfig) -> Roadmap | None:
    """None if no wall stands in the way of anything."""
    rows = torch.arange(len(room), device=room.device).split(1) if walls else ()
    each = [_graph(*take_rows((tuple(walls), room), row), config) for row in rows]
    if (most := max((len(nodes) for nodes, _, _ in each), default=0)) == 0:
        return None
    padded = [
        (pad(nodes, (0, 0, 0, more)), pad(lengths, (0, more, 0, more), value=math.inf), pad(hops, (0, more, 0, more)))
        for nodes, lengths, hops in each
        for more in [most - len(nodes)]
    ]
    return Roadmap(config, tuple(walls), room, *zip_tensors(torch.stack, padded))


def _links(walls: Sequence[Region], room: Float[Tensor, " row"], starts: Tensor, ends: Tensor) -> Tensor:
    """The cost of straight links between points, [row, link, 2]. It is higher beside a wall, and inf through one."""
    starts, ends = torch.broadcast_tensors(starts, ends)
    clearance = reduce(torch.minimum, (wall.clearance(starts.unbind(-1), ends.unbind(-1)) for wall in walls))
    cost = (ends - starts).square().sum(-1).sqrt() + 2 * (room[:, None] - clearance).clamp(min=0)
    return cost.masked_fill(clearance <= 0, math.inf)


def _graph(walls: Sequence[Region], room: Float[Tensor, " 1"], config: RoadmapConfig) -> tuple[Tensor, Tensor, Tensor]:
    """The `nodes`, `lengths` and `hops` of one row. Only nodes at which many shortest ways bend are kept."""
    nodes = _candidates(walls, room, config)
    tails, heads = torch.cartesian_prod(*[torch.arange(len(nodes), device=room.device)] * 2).view(-1, 2).T
    pairs = zip(nodes[tails].split(LINKS_AT_ONCE), nodes[heads].split(LINKS_AT_ONCE), strict=True)
    links = torch.cat([_links(walls, room, one[None], other[None])[0] for one, other in pairs]).view(
        len(nodes), len(nodes)
    )
    hops = _shortest(links)[1]
    uses = hops[hops != heads.view_as(hops)].bincount(minlength=len(nodes))
    kept = uses.argsort(descending=True, stable=True)[: min(config.most_nodes, int(uses.count_nonzero()))]
    return nodes[kept], *_shortest(links[kept][:, kept])


def _candidates(walls: Sequence[Region], room: Float[Tensor, " 1"], config: RoadmapConfig) -> Float[Tensor, "node 2"]:
    """Points to which a corner is about the nearest part of any wall. In a narrow gap they lie closer to it."""
    corners = _at_most(torch.cat([torch.stack(wall.corners(), -1)[0] for wall in walls]), config.most_candidates)
    angles = torch.arange(8, device=room.device) * (math.tau / 8)
    radii = room * room.new_tensor([1, 0.5, 0.25])[:, None, None]
    points = corners[:, None] + radii[..., None] * torch.stack([angles.cos(), angles.sin()], -1)
    is_free = reduce(torch.minimum, (wall.distance(points[None].unbind(-1))[0] for wall in walls)) > 0.9 * radii
    return _at_most(points[is_free & (is_free.cumsum(0) == 1)], config.most_candidates)


def _at_most(points: Float[Tensor, "point 2"], count: int) -> Float[Tensor, "some 2"]:
    return points if len(points) <= count else points[torch.arange(count, device=points.device) * len(points) // count]


def _shortest(links: Float[Tensor, "node node"]) -> tuple[Float[Tensor, "node node"], Int[Tensor, "node node"]]:
    """The lengths and hops, by Floyd and Warshall."""
    lengths = links.clone().fill_diagonal_(0)
    hops = torch.arange(len(links), device=links.device).expand_as(links)
    for node in range(len(links)):
        through = lengths[:, node, None] + lengths[node]
        is_shorter = through < 0.999 * lengths
        lengths = through.where(is_shorter, lengths)
        hops = hops[:, node, None].where(is_shorter, hops)
    return lengths, hops.contiguous()
