"""The loop around `extend`: it follows each row's beams until the best has nothing left to do, and traces that back."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.planners.tour.company import Company
from torch_prstl.planning.planners.tour.detours import Detours
from torch_prstl.planning.planners.tour.legs import fan_out
from torch_prstl.planning.planners.tour.news import Hunt
from torch_prstl.planning.planners.tour.outlook import Outlook
from torch_prstl.planning.planners.tour.promises import Promises
from torch_prstl.planning.planners.tour.risk import Bounds
from torch_prstl.planning.planners.tour.scene import Rules, Scene
from torch_prstl.planning.planners.tour.step import EMPTY, Beams, Bidding, Tally, Trail, extend
from torch_prstl.planning.search.beam_search import steps_per_check
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.runtime.compiler import Compiler, padded_size
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import State, map_tensors, put_rows, take_rows, zip_tensors

# Rows whose search has ended are dropped once no more than this share goes on.
SHRINK = 0.8


class Start(NamedTuple):
    """Where each row's search begins."""

    scene: Scene
    agent: State  # each coordinate [row]
    promise: Int[Tensor, " row"]
    states: Int[Tensor, "row machine"]
    held: Int[Tensor, "row step"]  # the controls of the route to beat, then −1
    hunt_depth: Int[Tensor, " row"]  # how far to follow the targets
    ban_depth: Int[Tensor, " row"]  # how far to follow a promise that has only bans left
    past: Float[Tensor, "row signal time"] | None = None
    memory: Any = ()  # the eyes'
    company: Company | None = None
    waived: Int[Tensor, "row machine"] | None = None  # the state of each machine that is left to others, or −1
    clear_depth: Int[Tensor, " row"] | None = None  # how far to go on, if only to keep clear of team mates


class Found(NamedTuple):
    """The best route of each row. Past its `depth` a trail repeats its last step."""

    trail: Trail  # with the step in place of the beam
    controls: Int[Tensor, "row step"]  # −1 past the depth
    depth: Int[Tensor, " row"]
    candidates: Int[Tensor, " row"]
    crowded: Bool[Tensor, " row"]  # see `Tally`

    @property
    def last(self) -> Trail:
        return map_tensors(lambda part: part[:, -1], self.trail)


class Search:
    def __init__(
        self,
        horizon: int,
        promises: Promises | None,
        bounds: Bounds,
        detours: Detours | None,
        clocks: Clocks,
        drone: int = 0,
    ) -> None:
        self.drone = drone
        self.horizon, self.promises, self.clocks = horizon, promises, clocks
        self.bounds, self.detours = bounds, detours

    def run(self, rules: Rules, start: Start, time: int, outlook: Outlook | None, compiler: Compiler) -> Found:
        places, zero = torch.arange(len(start.promise), device=start.promise.device), torch.zeros_like(start.promise)
        beams, memory = _root(start, len(self.bounds.budgets)), start.memory
        if compiler.enabled:
            beams, memory = _widened(beams, memory, rules.width)
        held = _with_turns_shifted(start.held, rules.turns_first, 1)
        depths = start.hunt_depth, start.ban_depth, zero if start.clear_depth is None else start.clear_depth
        bidding = Bidding(pad(held, (0, self.horizon - held.shape[1]), value=-1), *depths)
        automata, values = outlook or (None, None)
        tables = compiler.pack(map_tensors(compiler.pad, (values, self.detours)))
        company, layers, total = start.company, [], Tally(zero.clone(), zero.clone(), zero > 0)
        scene, bidding, beams, memory, tally = compiler.pack((start.scene, bidding, beams, memory, total))
        deadline().begin()
        for depth in range(1, self.horizon - time + 1):
            if depth > 1 + (rules.turns_first > 0) and deadline().cuts():
                tally = tally._replace(depth=torch.where(tally.depth == 0, depth - 1, tally.depth))
                break
            clock, promised = self.clocks.at(time, depth), None
            passing, help = (None, None) if company is None else compiler.pack(company.at(depth))
            if self.promises is not None:
                inputs = scene.world, scene.scales, beams.agent, passing
                legs = compiler.call(fan_out, rules.turns_first > 0, inputs, clock.depth, self.drone)
                promised = compiler.pack((legs, self.promises.advance(beams.promise, legs.bands)))
            rows = scene, bidding, beams, memory, tally, promised, passing, help, *tables
            trail, memory, tally = compiler.call(extend, rules, rows, (clock, automata, self.bounds), self.drone)
            beams, memory = compiler.pack((trail.beams, memory))
            layers.append((places, trail))
            if depth % steps_per_check(places.device):
                continue
            going = (tally.depth == 0).nonzero()[:, 0]
            if len(going) == 0:
                break
            if len(going) <= SHRINK * len(places) and padded_size(len(going)) < len(places):
                put_rows(total, tally, places)
                kept = take_rows((scene, bidding, beams, memory, tally, company, places), compiler.pad(going))
                scene, bidding, beams, memory, tally, company, places = compiler.pack(kept)
            if rules.eyes is None and not compiler.enabled:
                beams = _without_empty(beams)
        put_rows(total, tally, places)
        trail = _trace_back(layers, total.depth)
        steps = torch.arange(len(layers), device=places.device)
        controls = torch.where(steps < total.depth[:, None], trail.control, -1)
        return Found(trail, _with_turns_shifted(controls, rules.turns_first, -1), *total)


def _with_turns_shifted(controls: Int[Tensor, "row step"], turns: int, steps: int) -> Int[Tensor, "row step"]:
    """Each control keeps its speed, and takes the turn from so many steps before, or else the first of the `turns`."""
    if not turns:
        return controls
    shifted = pad(controls.clamp(min=0) % turns, (steps, -steps))
    return torch.where(controls < 0, -1, controls - controls % turns + shifted)


def _root(start: Start, bounds: int) -> Beams:
    """The flight so far, as the one beam."""
    zero = torch.zeros_like(start.agent[0])[:, None]
    states = start.states[:, None]
    hunt = Hunt(states, zero + 1, zero, torch.zeros_like(states).float(), zero, zero[..., None].expand(-1, 1, bounds))
    agent = tuple(part[:, None] for part in start.agent)
    return Beams(agent, start.promise[:, None], zero, zero + 1, start.held[:, :1] >= 0, hunt)


def _widened(root: Beams, memory: Any, width: int) -> tuple[Beams, Any]:
    """Compiled code has one width from the start."""
    beams = map_tensors(lambda part: part.expand(-1, width, *part.shape[2:]), root)
    is_empty = torch.arange(width, device=root.safe.device) > 0
    beams = beams._replace(breaches=torch.where(is_empty, EMPTY, beams.breaches), is_held=beams.is_held & ~is_empty)
    return beams, memory and memory.widened(width)


def _without_empty(beams: Beams) -> Beams:
    used = int((beams.breaches < EMPTY).any(0).nonzero().max()) + 1
    return map_tensors(lambda part: part[:, :used], beams)


def _trace_back(layers: list[tuple[Tensor, Trail]], ends: Int[Tensor, " row"]) -> Trail:
    """For each row, the ancestors of the best beam at its last depth. Each layer says which rows it holds.

    All beams of all layers are numbered through, and ancestors are found by doubling: the work takes a number of
    operations that grows only with the log of the depth.
    """
    places, trails = zip(*layers, strict=True)
    nodes = zip_tensors(lambda parts: torch.cat([part.flatten(0, 1) for part in parts]), trails)
    sizes = ends.new_tensor([trail.parent.shape for trail in trails])
    layer = torch.repeat_interleave(sizes[:, 0], output_size=sum(map(len, places)))
    row, widths = torch.cat(places), sizes[layer, 1]
    best = ends.new_zeros(len(layers), len(ends))  # a row that was repeated as padding is alike in each of its places
    best[layer, row] = widths.cumsum(0) - widths
    parents = nodes.parent + best[(layer - 1).clamp(min=0), row].repeat_interleave(
        widths, output_size=len(nodes.parent)
    )
    rows = torch.arange(len(ends), device=ends.device)
    back = (ends[:, None] - 1 - torch.arange(len(layers), device=ends.device)).clamp(min=0)
    path, parents = best[ends - 1, rows][:, None].expand_as(back), parents.clamp(max=len(parents) - 1)
    for bit in range((len(layers) - 1).bit_length()):
        path, parents = torch.where(back & 1 << bit > 0, parents[path], path), parents[parents]
    return map_tensors(lambda part: part[path], nodes)
