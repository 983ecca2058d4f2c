"""The belief along a route as a grid, for priors that are far wider than the camera's view.

A look then concerns a small patch of cells, so its cost does not grow with the map. Each beam keeps the share of each
cell that it has left unseen. Within one search the grid drifts with its targets but does not diffuse.

A route that only takes the best next look leaves strips between its tracks, too thin ever to be worth a flight. So the
edge of the swept ground has a price: a track laid beside another adds no edge. What a strip loses is its density's
*excess* over Koopman's level, down to which the time that is left could search; so that excess weighs the edge.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor
from torch.nn.functional import avg_pool2d

from torch_prstl.belief.filter import Belief, systematic
from torch_prstl.models.motion import Walk
from torch_prstl.models.world import World
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.resolution import CELLS_IN_REACH
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.interfaces import Accrued, Estimate, Prediction, Root, Scene, Step, Survivors
from torch_prstl.planning.tour.rollout.backup import backup
from torch_prstl.planning.tour.team.mates import Mate, Mates, Sightings
from torch_prstl.runtime.tensors import State, per_row, running_sum

# The cells either side of the agent's that a look can reach, and one more for the edge.
HALF_PATCH = round(CELLS_IN_REACH + 0.5) + 1
CELLS_AT_ONCE = 1 << 22
WHOLE = 255  # a cell that is all unseen

Patch = Float[Tensor, "row target _column _line candidate"]


class Ground(NamedTuple):
    corner: Float[Tensor, "row target 2"]  # the centre of the first cell
    pitch: Float[Tensor, "row target"]
    mass: Float[Tensor, "row target cell"]
    level: Float[Tensor, "row target"]
    landmarks: Int[Tensor, "row target landmark"]  # cells
    nearby: Float[Tensor, "row target"]
    unseen: UInt8[Tensor, "row target beam cell"]
    spare: UInt8[Tensor, "row target _beam cell"]  # fresh memory at every step would cost more than the copy into it
    touched: range  # outside these cells all beams are alike, and so is the spare
    total: Float[Tensor, "row target beam"]  # the mass that is unseen
    edge: Float[Tensor, "row target beam"]


class Patches(NamedTuple):
    """The candidates come last in its tensors, since an operation is slow on a short last dimension."""

    ground: Ground
    cells: Int[Tensor, "row target patch candidate"]
    unseen: Float[Tensor, "row target patch candidate"]  # after a miss
    total: Float[Tensor, "row target candidate"]
    edge: Float[Tensor, "row target candidate"]


class GridRollout(NamedTuple):
    side: int
    horizon: int

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> Ground:
        scene = root.scene
        config = root.scene.config.grid
        points = torch.stack(belief.points[:2], 2)
        camera = scene.world.paper_camera()
        low, high = points.aminmax(dim=-1)
        # The outermost cells stay empty, and stand for all that lies beyond.
        pitch = torch.maximum((high - low).amax(-1) / (self.side - 6), camera.reach()[:, None] / CELLS_IN_REACH)
        corner = (low + high) / 2 - pitch[..., None] * (self.side - 1) / 2
        column, line = self._index(points, corner[..., None], pitch[..., None, None]).unbind(2)
        visible = belief.weights * (1 - belief.points[-1]) if scene.world.covered else belief.weights
        # Sums of whole numbers do not depend on the order in which a GPU adds them.
        counts = column.new_zeros(*pitch.shape, self.side**2)
        counts.scatter_add_(-1, column * self.side + line, (visible.double() * 2**40).long())
        mass = avg_pool2d((counts / 2**40).unflatten(-1, (self.side, self.side)), 3, 1, 1).flatten(2)

        swept = (self.horizon - time) * scene.searchers[:, None] * scene.scales.sweep()[:, None]
        searchable = (swept / pitch.square()).clamp(1, self.side**2 - 1).long()
        level = config.level * mass.sort(descending=True).values.gather(-1, searchable[..., None])
        landmarks = systematic((mass - level).clamp(min=0), 0.5, config.landmarks)
        places = torch.stack([landmarks // self.side, landmarks % self.side], -1).float()
        spacing = (places[:, :, None] - places[:, :, :, None]).norm(dim=-1).kthvalue(2).values.median(-1).values
        unseen = torch.full_like(mass, WHOLE, dtype=torch.uint8)[:, :, None]
        one = torch.ones_like(level)
        nearby = pitch * (config.nearby * spacing + CELLS_IN_REACH)
        spare, touched = unseen[:, :, :0], range(0)
        return Ground(corner, pitch, mass, level[..., 0], landmarks, nearby, unseen, spare, touched, one, 0 * one)

    def share(self, scene: Scene, memory: Ground, mates: Mates, clocks: Clocks) -> tuple[Ground, Sightings]:
        """All that the mates will sweep is taken off at once, so that this drone lays its tracks beside theirs.

        The sightings are the mass that they find at each step, and after it. The looks at a cell share its mass.
        """
        steps = mates.search_steps()
        exposure = torch.zeros_like(memory.mass)
        now = memory.mass.new_zeros(*memory.pitch.shape, steps + 1)
        for _, cells, hazards in self._sweeps(scene, memory, mates.searchers, steps):
            exposure.scatter_add_(2, cells.flatten(2), hazards.flatten(2))
        found = memory.mass * -(-exposure).expm1()
        yields = found / exposure.clamp(min=1e-20)
        for some, cells, hazards in self._sweeps(scene, memory, mates.searchers, steps):
            now[..., some] += (yields.gather(2, cells.flatten(2)).view_as(cells) * hazards).sum(2)
        later = (now.sum(-1, keepdim=True) - running_sum(now)).clamp(min=0)
        unseen = (WHOLE * (-exposure).exp()).round().byte()[:, :, None]
        ground = memory._replace(unseen=unseen, total=(1 - found.sum(-1, keepdim=True)).clamp(min=1e-9))
        return ground, Sightings(now.transpose(1, 2)[..., None], later.transpose(1, 2)[..., None])

    def observe(self, step: Step, memory: Ground) -> Prediction:
        scene, mates = step.scene, step.mates
        ground = memory._replace(corner=memory.corner + _drift(scene))
        poses = torch.broadcast_tensors(*step.agent)
        agent = tuple(coordinate.flatten(1) for coordinate in poses)
        cells, detection = self._patch(scene.world, ground.corner.unbind(-1), ground.pitch, agent, HALF_PATCH)
        beams, controls = poses[0].shape[1:]
        parent = torch.arange(beams * controls, device=cells.device) // controls

        mass = ground.mass.gather(2, cells.flatten(2)).view_as(cells)
        before = ground.unseen.flatten(2).gather(2, (cells + parent * self.side**2).flatten(2)).view_as(cells) / WHOLE
        seen = detection.mul_(before)
        after = before - seen
        found = _sum(seen.mul_(mass))
        total = ground.total[..., parent]
        excess = mass.sub_(per_row(ground.level, mass)).clamp_(min=0)
        edge = ground.edge[..., parent] + _added_edge(excess, before, after)

        now, later = (0, 0) if mates is None else (mates.now, mates.later)
        chance = ((found + now) / (total + now + later)).clamp(max=1)
        price = scene.edge_price * (step.clock.remaining / scene.config.grid.last_steps).clamp(max=1)
        waste = per_row(price, edge) * edge
        travel = (self._way(ground, poses) / scene.scales.speed[:, None, None])[..., parent]
        patches = Patches(ground, cells.flatten(2, 3), after.flatten(2, 3), (total - found).clamp(min=1e-9), edge)
        return Prediction(chance.transpose(1, 2), travel.transpose(1, 2), waste.transpose(1, 2), patches)

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        return backup(step, before, prediction)

    def select(self, step: Step, memory: Patches, survivors: Survivors) -> Ground:
        ground, missed = memory.ground, survivors.missed.transpose(1, 2) > 0.5
        chosen = survivors.chosen[:, None].expand_as(missed)
        parent = chosen // step.scene.world.agent.controls
        unseen = _inherited(ground, parent)
        picks = chosen[:, :, None].expand(-1, -1, memory.cells.shape[2], -1)
        cells, after = (tensor.gather(3, picks).transpose(2, 3) for tensor in (memory.cells, memory.unseen))
        unseen.scatter_(
            3, cells, torch.where(missed[..., None], (WHOLE * after).round().byte(), unseen.gather(3, cells))
        )
        low, high = torch.stack(cells.aminmax()).tolist()
        ends = (low, high, *ground.touched[:1], *ground.touched[-1:])
        return ground._replace(
            unseen=unseen,
            spare=ground.unseen,
            touched=range(min(ends), max(ends) + 1),
            total=torch.where(missed, memory.total.gather(2, chosen), ground.total.gather(2, parent)),
            edge=torch.where(missed, memory.edge.gather(2, chosen), ground.edge.gather(2, parent)),
        )

    def _index(self, coordinate: Tensor, corner: Tensor, pitch: Tensor, half: int = HALF_PATCH) -> Tensor:
        return ((coordinate - corner) / pitch).round().clamp(-half, self.side + half).long()

    def _patch(self, world: World, corner: State, pitches: Tensor, poses: State, half: int) -> tuple[Tensor, Tensor]:
        """The cells within `half` of each pose, [row, target, column, line, pose], and the chance of seeing each.

        The `poses` are [row, pose], and the `corner` is [row, target] or [row, target, pose].
        """
        camera, agent = world.paper_camera(), tuple(coordinate[:, None, None, None] for coordinate in poses)
        west, south, pitch = (tensor.view(*pitches.shape, 1, 1, -1) for tensor in (*corner, pitches))
        offsets = torch.arange(-half, half + 1, device=pitch.device)[:, None]
        column = (self._index(agent[0], west, pitch, half) + offsets[:, None]).clamp(0, self.side - 1)
        line = (self._index(agent[1], south, pitch, half) + offsets).clamp(0, self.side - 1)
        x, y = west + pitch * column, south + pitch * line
        distance = (((x - agent[0]) / pitch).square() + ((y - agent[1]) / pitch).square()).sqrt_()
        # A cell on the rim of the view is partly seen. Counted by its centre, it would pay for lining up with the grid.
        within = (per_row(camera.range, x) / pitch + 0.5 - distance).clamp_(0, 1)
        if world.heeded is not None:
            within *= per_row(world.heeded[:, : pitches.shape[1]], within)
        wider = camera._replace(range=camera.range + pitches.amax(1))
        return column * self.side + line, within.mul_(wider.likelihood(agent, (x, y)))

    def _sweeps(
        self, scene: Scene, ground: Ground, mates: Sequence[Mate], steps: int
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of steps, each with a mate's cells and its hazard for them, [row, target, patch, step]."""
        times = torch.arange(1, steps + 1, device=ground.pitch.device)
        corners = ground.corner[..., None] + _drift(scene)[..., None] * times
        for mate in mates:
            half = min(int((mate.world.paper_camera().reach()[:, None] / ground.pitch).max()) + 2, self.side)
            run = max(1, CELLS_AT_ONCE // (ground.pitch.numel() * (2 * half + 1) ** 2))
            for some in (slice(first, min(first + run, steps)) for first in range(0, steps, run)):
                agent = tuple(coordinate[:, some] for coordinate in mate.path)
                cells, seen = self._patch(mate.world, corners[..., some].unbind(2), ground.pitch, agent, half)
                seen = seen.flatten(2, 3) * mate.decisive[:, some].transpose(1, 2)[:, :, None]
                yield some, cells.flatten(2, 3), -(-seen.clamp(max=1 - 1e-4)).log1p()

    def _way(self, ground: Ground, poses: Sequence[Tensor]) -> Float[Tensor, "row target beam"]:
        """To the nearest landmark that is mostly unseen, from the mean of each beam's poses, [row, beam, control]."""
        cells = ground.landmarks[:, :, None]
        x, y = (coordinate.mean(2)[:, None, :, None] for coordinate in poses[:2])
        pitch, (west, south) = ground.pitch[..., None, None], ground.corner[..., None, None].unbind(2)
        dx, dy = west + pitch * (cells // self.side) - x, south + pitch * (cells % self.side) - y
        unseen = ground.unseen.gather(3, cells.expand_as(dx))
        is_swept = unseen <= unseen.amax(-1, keepdim=True) // 2
        way = dx.square_().add_(dy.square_()).masked_fill_(is_swept, torch.inf).amin(-1).sqrt()
        return (way - ground.nearby[..., None]).clamp(min=0).nan_to_num(posinf=0)


def _drift(scene: Scene) -> Float[Tensor, "row target 2"]:
    walk = cast(Walk, scene.world.motion)  # no other motion is given a grid
    return torch.cat([walk.drift_x, walk.drift_y], -1)


def _inherited(ground: Ground, parent: Int[Tensor, "row target beam"]) -> UInt8[Tensor, "row target beam cell"]:
    """What each new beam's parent has left unseen. This copy takes much of a search's time, so it is kept short."""
    count, targets, beams, size = ground.unseen.shape
    sources = (torch.arange(count * targets, device=parent.device).view(count, targets, 1) * beams + parent).flatten()
    if ground.spare.shape[:3] != parent.shape:
        return ground.unseen.flatten(0, 2).index_select(0, sources).view(*parent.shape, size)
    some = slice(ground.touched.start, ground.touched.stop)
    torch.index_select(ground.unseen.flatten(0, 2)[:, some], 0, sources, out=ground.spare.flatten(0, 2)[:, some])
    return ground.spare


def _sum(patch: Patch) -> Float[Tensor, "row target candidate"]:
    return patch.flatten(2, 3).sum(2)


def _added_edge(excess: Patch, before: Patch, after: Patch) -> Float[Tensor, "row target candidate"]:
    """The *edge* is the steps in what is unseen between neighbouring cells, each weighed by the excess there."""
    across = after.diff(dim=3).abs_().sub_(before.diff(dim=3).abs_()).mul_(excess[:, :, :, 1:])
    along = after.diff(dim=2).abs_().sub_(before.diff(dim=2).abs_()).mul_(excess[:, :, 1:])
    return _sum(across) + _sum(along)
