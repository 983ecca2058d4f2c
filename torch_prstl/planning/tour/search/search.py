"""The beam search for a route: it goes on until each row's best beam has nothing left to do, and traces it back."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.beam.loop import BeamSearch, Front, Stretch, final_outcome
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.constraints.hard import ConstraintMonitor
from torch_prstl.planning.tour.constraints.risk import Bounds
from torch_prstl.planning.tour.interfaces import Accrued, LeafValue, Root, Rules, Scene
from torch_prstl.planning.tour.search.legs import fan_out
from torch_prstl.planning.tour.search.step import EMPTY, Beams, Inputs, Layer, Limits, Shared, Tally, extend
from torch_prstl.planning.tour.team.mates import Mates
from torch_prstl.planning.tour.value.detours import Detours
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import map_tensors, zip_tensors


class SearchResult(NamedTuple):
    """The best route of each row."""

    path: Layer  # with the step in place of the beam; past the depth it repeats its last step
    controls: Int[Tensor, "row step"]  # −1 past the depth
    depth: Int[Tensor, " row"]  # these three as in `Tally`
    candidates: Int[Tensor, " row"]
    crowded: Bool[Tensor, " row"]

    @property
    def last(self) -> Layer:
        return map_tensors(lambda tensor: tensor[:, -1], self.path)


class LoopInputs(NamedTuple):
    """What a search needs at every depth."""

    scene: Scene
    limits: Limits
    incumbent: Int[Tensor, "row time"]  # its control at each depth, from 1 on
    mates: Mates | None
    times: Int[Tensor, " row"]


@dataclass(frozen=True)
class Search:
    """What all of one drone's searches have in common."""

    horizon: int
    clocks: Clocks
    bounds: Bounds
    constraints: ConstraintMonitor | None = None
    automata: Automata | None = None  # None if no target matters
    leaf: LeafValue | None = None
    detours: Detours | None = None
    drone: int = 0

    def run(self, rules: Rules, root: Root, time: int, compiler: Compiler) -> SearchResult:
        """The best route from each row's `root` at the step `time`."""
        expander = RouteExpander(self, rules, compiler)
        return expander.result(BeamSearch(expander, compiler).run(*expander.begin(root), self.horizon - time))


class RouteExpander:
    """The `Expander` of a search under these rules."""

    def __init__(self, search: Search, rules: Rules, compiler: Compiler) -> None:
        self.search, self.rules, self.compiler = search, rules, compiler
        self.least_depth = 1 + (rules.turns_first > 0)
        self._leaf, self._detours = compiler.pack((search.leaf, map_tensors(compiler.pad, search.detours)))

    def begin(self, root: Root) -> tuple[LoopInputs, Front]:
        """The arguments of `BeamSearch.run`. The flight so far is the one beam."""
        zero = torch.zeros_like(root.agent[0])[:, None]
        states = root.states[:, None]
        memory = root.memory
        spent = zero[..., None].expand(-1, 1, len(self.search.bounds.budgets))
        accrued = Accrued(states, zero + 1, zero, torch.zeros_like(states).float(), zero, spent)
        agent = tuple(part[:, None] for part in root.agent)
        none = torch.zeros_like(root.constraint)
        beams = Beams(agent, root.constraint[:, None], zero, zero + 1, zero, zero, root.incumbent[:, :1] >= 0, accrued)
        if self.compiler.fixes_shapes:  # then it has one width from the start
            beams = _widened(beams, self.rules.width)
            memory = memory and memory.widened(self.rules.width)
        incumbent = _with_turns_shifted(root.incumbent, self.rules.turns_first, 1)
        incumbent = pad(incumbent, (0, self.search.horizon - incumbent.shape[1]), value=-1)
        limits = Limits(root.lookahead, root.goal_depth, root.safety_depth, root.clear_depth)
        front = Front(torch.arange(len(none), device=none.device), (beams, memory), Tally(none, none.clone(), none > 0))
        inputs = LoopInputs(*self.compiler.pack((root.scene, limits)), incumbent, root.mates, root.times)
        return inputs, self.compiler.pack(front)

    def expand(self, setting: LoopInputs, front: Front, depth: int) -> tuple[Front, Layer]:
        search, rules, compiler, (beams, memory) = self.search, self.rules, self.compiler, front.beams
        clock, constrained = search.clocks.at(setting.times[0], depth), None
        mate_legs, mate_looks = (None, None) if setting.mates is None else compiler.pack(setting.mates.at(depth))
        if search.constraints is not None:  # it may need the host, so it stands between two graphs
            moving = setting.scene, beams.agent, mate_legs
            legs = compiler.call(fan_out, rules.turns_first > 0, moving, clock.depth, search.drone)
            constrained = compiler.pack((legs, search.constraints.advance(beams.constraint, legs.bands)))
        inputs = Inputs(
            setting.scene,
            setting.limits,
            compiler.pack(setting.incumbent[:, depth - 1]),
            beams,
            memory,
            front.outcome,
            constrained,
            mate_legs,
            mate_looks,
            self._leaf,
            self._detours,
        )
        shared = Shared(clock, search.automata, search.bounds)
        layer, memory, tally = compiler.call(extend, rules, inputs, shared, search.drone)
        return Front(front.rows, compiler.pack((layer.beams, memory)), tally), layer

    def compact(self, front: Front) -> Front:
        if self.rules.rollout is not None or self.compiler.fixes_shapes:
            return front
        used = int((front.beams[0].violations < EMPTY).any(0).nonzero().max()) + 1
        return front._replace(beams=map_tensors(lambda tensor: tensor[:, :used], front.beams))

    def result(self, stretches: Sequence[Stretch]) -> SearchResult:
        """From the result of `BeamSearch.run`. A search that was cut short ends at its last depth."""
        layers = [(one.rows, layer) for one in stretches for layer in one.layers]
        tally = final_outcome(stretches)
        depth = torch.where(tally.depth == 0, len(layers), tally.depth)
        path = _trace_back(layers, depth)
        steps = torch.arange(len(layers), device=depth.device)
        controls = _with_turns_shifted(
            torch.where(steps < depth[:, None], path.control, -1), self.rules.turns_first, -1
        )
        return SearchResult(path, controls, depth, tally.candidates, tally.crowded)


def _with_turns_shifted(controls: Int[Tensor, "row step"], turns: int, steps: int) -> Int[Tensor, "row step"]:
    """Each control keeps its speed, and takes the turn from so many steps before, or else the first of the `turns`."""
    if not turns:
        return controls
    shifted = pad(controls.clamp(min=0) % turns, (steps, -steps))
    return torch.where(controls < 0, -1, controls - controls % turns + shifted)


def _widened(root: Beams, width: int) -> Beams:
    beams = map_tensors(lambda tensor: tensor.expand(-1, width, *tensor.shape[2:]), root)
    is_empty = torch.arange(width, device=root.safe.device) > 0
    violations = torch.where(is_empty, EMPTY, beams.violations)
    return beams._replace(violations=violations, is_incumbent=beams.is_incumbent & ~is_empty)


def _trace_back(layers: list[tuple[Tensor, Layer]], ends: Int[Tensor, " row"]) -> Layer:
    """For each row, the ancestors of the best beam at its last depth. Each layer comes with the rows that it holds.

    All beams of all layers are numbered through, and ancestors are found by pointer doubling, so the number of tensor
    operations grows only with the log of the depth.
    """
    nodes = zip_tensors(lambda parts: torch.cat([part.flatten(0, 1) for part in parts]), [one for _, one in layers])
    # By depth. A row that was repeated as padding is alike in each of its places.
    best = ends.new_zeros(len(layers) + 1, len(ends))
    elders = []
    depth = 0
    first = 0
    for (_, width), (*alike,) in groupby(layers, lambda layer: layer[1].parent.shape):
        places, count = alike[0][0], len(alike)
        numbers = torch.arange(first, first := first + count * len(places) * width, width, device=ends.device)
        best[depth + 1 : depth + 1 + count, places] = numbers.view(count, -1)
        elders.append(best[depth : depth + count, places].repeat_interleave(width))
        depth += count
    parents = nodes.parent + torch.cat(elders)
    rows = torch.arange(len(ends), device=ends.device)
    back = (ends[:, None] - 1 - torch.arange(len(layers), device=ends.device)).clamp(min=0)
    path = best[ends, rows][:, None].expand_as(back)
    parents = parents.clamp(max=len(parents) - 1)
    for bit in range((len(layers) - 1).bit_length()):
        path = torch.where(back & 1 << bit > 0, parents[path], path)
        parents = parents[parents]
    return map_tensors(lambda tensor: tensor[path], nodes)
