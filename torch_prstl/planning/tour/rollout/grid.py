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


class Ground(NamedTuple):
    corner: Float[Tensor, "row target 2"]  # the centre of the first cell
    pitch: Float[Tensor, "row target"]
    mass: Float[Tensor, "row target cell"]
    level: Float[Tensor, "row target"]
    landmarks: Int[Tensor, "row target landmark"]  # cells
    nearby: Float[Tensor, "row target"]
    unseen: UInt8[Tensor, "row target beam cell"]
    spare: UInt8[Tensor, "row target _beam cell"]  # fresh memory at every step would cost more than the copy into it
    total: Float[Tensor, "row target beam"]  # the mass that is unseen
    edge: Float[Tensor, "row target beam"]


class Patches(NamedTuple):
    ground: Ground
    cells: Int[Tensor, "row target candidate patch"]
    unseen: Float[Tensor, "row target candidate patch"]  # after a miss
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
        return Ground(corner, pitch, mass, level[..., 0], landmarks, nearby, unseen, unseen[:, :, :0], one, 0 * one)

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
            now[..., some] += (yields.gather(2, cells.flatten(2)).view_as(cells) * hazards).sum(-1)
        later = (now.sum(-1, keepdim=True) - running_sum(now)).clamp(min=0)
        unseen = (WHOLE * (-exposure).exp()).round().byte()[:, :, None]
        ground = memory._replace(unseen=unseen, total=(1 - found.sum(-1, keepdim=True)).clamp(min=1e-9))
        return ground, Sightings(now.transpose(1, 2)[..., None], later.transpose(1, 2)[..., None])

    def observe(self, step: Step, memory: Ground) -> Prediction:
        scene, mates = step.scene, step.mates
        ground = memory._replace(corner=memory.corner + _drift(scene))
        agent = tuple(part[:, None, :, :, None, None] for part in torch.broadcast_tensors(*step.agent))
        cells, detection = self._patch(scene.world, ground.corner.unbind(-1), ground.pitch, agent, HALF_PATCH)
        mass = ground.mass.gather(2, cells.flatten(2)).view_as(cells)
        before = ground.unseen.gather(3, cells.flatten(3)).view_as(cells) / WHOLE
        after = before * (1 - detection)
        found = (mass * (before - after)).sum((-2, -1))
        excess = (mass - per_row(ground.level, mass)).clamp(min=0)
        total = (ground.total[..., None] - found).clamp(min=1e-9)
        edge = ground.edge[..., None] + _edge(excess, after) - _edge(excess, before)
        now, later = (0, 0) if mates is None else (mates.now[..., None], mates.later[..., None])
        chance = ((found + now) / (ground.total[..., None] + now + later)).clamp(max=1)
        waste = (
            per_row(scene.edge_price, edge) * edge * (step.clock.remaining / scene.config.grid.last_steps).clamp(max=1)
        )
        travel = (self._way(ground, agent) / scene.scales.speed[:, None, None])[..., None].expand_as(chance)
        cells, after = (part.flatten(4).flatten(2, 3) for part in (cells, after))
        patches = Patches(ground, cells, after, total.flatten(2), edge.flatten(2))
        return Prediction._make([*(part.flatten(2).transpose(1, 2) for part in (chance, travel, waste)), patches, None])

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        return backup(step, before, prediction)

    def select(self, step: Step, pending: Patches, survivors: Survivors) -> Ground:
        ground = pending.ground
        chosen = survivors.chosen
        missed = survivors.missed.transpose(1, 2) > 0.5
        count, targets, beams, size = ground.unseen.shape
        rows = torch.arange(count * targets, device=chosen.device).view(count, targets, 1)
        parent = chosen[:, None] // step.scene.world.agent.controls
        unseen = ground.spare if ground.spare.shape[:3] == missed.shape else ground.spare.new_empty(*missed.shape, size)
        torch.index_select(ground.unseen.flatten(0, 2), 0, (rows * beams + parent).flatten(), out=unseen.view(-1, size))
        cells, after, total, edge = (part.flatten(0, 1)[rows, chosen[:, None]] for part in pending[1:])
        cells = cells + size * torch.arange(missed.numel(), device=cells.device).view(*missed.shape, 1)
        unseen.view(-1)[cells] = torch.where(missed[..., None], (WHOLE * after).round().byte(), unseen.view(-1)[cells])
        total, edge = (
            torch.where(missed, new, old.flatten(0, 1)[rows, parent])
            for new, old in ((total, ground.total), (edge, ground.edge))
        )
        return ground._replace(unseen=unseen, spare=ground.unseen, total=total, edge=edge)

    def _index(self, coordinate: Tensor, corner: Tensor, pitch: Tensor, half: int = HALF_PATCH) -> Tensor:
        return ((coordinate - corner) / pitch).round().clamp(-half, self.side + half).long()

    def _patch(self, world: World, corner: State, pitches: Tensor, agent: State, half: int) -> tuple[Tensor, Tensor]:
        """The cells within `half` of each pose, [row, target, ..., column, line], and the chance of seeing each."""
        camera = world.paper_camera()
        west, south, pitch = (per_row(part, agent[0]) for part in (*corner, pitches))
        offsets = torch.arange(-half, half + 1, device=pitch.device)
        column = (self._index(agent[0], west, pitch, half) + offsets[:, None]).clamp(0, self.side - 1)
        line = (self._index(agent[1], south, pitch, half) + offsets).clamp(0, self.side - 1)
        x, y = west + pitch * column, south + pitch * line
        # A cell on the rim of the view is partly seen. Counted by its centre, it would pay for lining up with the grid.
        within = ((per_row(camera.range, x) - (x - agent[0]).hypot(y - agent[1])) / pitch + 0.5).clamp(0, 1)
        if world.heeded is not None:
            within = within * per_row(world.heeded[:, : pitches.shape[1]], within)
        wider = camera._replace(range=camera.range + pitches.amax(1))
        return column * self.side + line, within * wider.likelihood(agent, (x, y))

    def _sweeps(
        self, scene: Scene, ground: Ground, mates: Sequence[Mate], steps: int
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of steps, each with a mate's cells and its hazard for them, [row, target, step, patch]."""
        times = torch.arange(1, steps + 1, device=ground.pitch.device)
        corners = ground.corner[..., None] + _drift(scene)[..., None] * times
        for mate in mates:
            half = min(int((mate.world.paper_camera().reach()[:, None] / ground.pitch).max()) + 2, self.side)
            run = max(1, CELLS_AT_ONCE // (ground.pitch.numel() * (2 * half + 1) ** 2))
            for some in (slice(first, min(first + run, steps)) for first in range(0, steps, run)):
                agent = tuple(part[:, None, some, None, None] for part in mate.path)
                cells, seen = self._patch(mate.world, corners[..., some].unbind(2), ground.pitch, agent, half)
                seen = seen.flatten(3) * mate.decisive[:, some].transpose(1, 2)[..., None]
                yield some, cells.flatten(3), -(-seen.clamp(max=1 - 1e-4)).log1p()

    def _way(self, ground: Ground, agent: State) -> Float[Tensor, "row target beam"]:
        """To the nearest landmark that is mostly unseen, from the middle of each beam's candidates."""
        cells = ground.landmarks[:, :, None]
        dx, dy = (
            ground.corner[..., axis, None, None] + ground.pitch[..., None, None] * place - agent[axis].mean(3)[..., 0]
            for axis, place in enumerate((cells // self.side, cells % self.side))
        )
        unseen = ground.unseen.gather(3, cells.expand_as(dx))
        way = torch.where(unseen > unseen.amax(-1, keepdim=True) // 2, dx.hypot(dy), torch.inf).amin(-1)
        return (way - ground.nearby[..., None]).clamp(min=0).nan_to_num(posinf=0)


def _drift(scene: Scene) -> Float[Tensor, "row target 2"]:
    walk = cast(Walk, scene.world.motion)  # no other motion is given a grid
    return torch.cat([walk.drift_x, walk.drift_y], -1)


def _edge(excess: Float[Tensor, "*batch column line"], unseen: Tensor) -> Float[Tensor, "*batch"]:
    """The steps in `unseen` between neighbouring cells, each weighed by the excess there."""
    across = (unseen.diff(dim=-1).abs() * excess[..., 1:]).sum((-2, -1))
    return across + (unseen.diff(dim=-2).abs() * excess[..., 1:, :]).sum((-2, -1))
