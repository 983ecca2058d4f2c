"""The loop around `extend`: it follows each row's beams until the best has nothing left to do, and traces that back."""

from itertools import groupby
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.planners.tour.company import Company
from torch_prstl.planning.planners.tour.detours import Detours
from torch_prstl.planning.planners.tour.legs import fan_out
from torch_prstl.planning.planners.tour.news import Hunt
from torch_prstl.planning.planners.tour.outlook import Automata, Outlook
from torch_prstl.planning.planners.tour.promise_table import PromiseTable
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
    times: Int[Tensor, " row"]  # the present step, which is the same in all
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


class Setting(NamedTuple):
    """What a search needs at every depth. The first three are by row."""

    scene: Scene
    bidding: Bidding
    company: Company | None
    now: Int[Tensor, ""]


class Tables(NamedTuple):
    automata: Automata | None
    values: Tensor | None  # the outlook's
    detours: Detours | None


class Front(NamedTuple):
    """What a search carries from one depth to the next."""

    beams: Beams
    memory: Any
    tally: Tally


class Search:
    def __init__(
        self,
        horizon: int,
        promises: Promises | PromiseTable | None,
        bounds: Bounds,
        detours: Detours | None,
        clocks: Clocks,
        drone: int = 0,
    ) -> None:
        self.drone = drone
        self.horizon, self.promises, self.clocks = horizon, promises, clocks
        self.bounds, self.detours = bounds, detours

    def run(self, rules: Rules, start: Start, time: int, outlook: Outlook | None, compiler: Compiler) -> Found:
        tables, (setting, front) = self.tables(outlook, compiler), self.begin(rules, start, compiler)
        places, layers = torch.arange(len(start.promise), device=start.promise.device), []
        total = map_tensors(torch.clone, front.tally)
        deadline().begin()
        for depth in range(1, self.horizon - time + 1):
            if depth > 1 + (rules.turns_first > 0) and deadline().cuts():
                ends = torch.where(front.tally.depth == 0, depth - 1, front.tally.depth)
                front = front._replace(tally=front.tally._replace(depth=ends))
                break
            front, trail = self.deepen(rules, tables, setting, front, depth, compiler)
            layers.append((places, trail))
            if depth % steps_per_check(places.device):
                continue
            going = (front.tally.depth == 0).nonzero()[:, 0]
            if len(going) == 0:
                break
            if len(going) <= SHRINK * len(places) and padded_size(len(going)) < len(places):
                put_rows(total, front.tally, places)
                by_row, front, places = compiler.pack(take_rows((setting[:3], front, places), compiler.pad(going)))
                setting = Setting(*by_row, setting.now)
            if rules.eyes is None and not compiler.enabled:
                front = front._replace(beams=_without_empty(front.beams))
        put_rows(total, front.tally, places)
        return found_in(rules, layers, total)

    def tables(self, outlook: Outlook | None, compiler: Compiler) -> Tables:
        automata, values = outlook or (None, None)
        return Tables(automata, *compiler.pack(map_tensors(compiler.pad, (values, self.detours))))

    def begin(self, rules: Rules, start: Start, compiler: Compiler) -> tuple[Setting, Front]:
        beams, memory, zero = _root(start, len(self.bounds.budgets)), start.memory, torch.zeros_like(start.promise)
        if compiler.enabled:
            beams, memory = _widened(beams, memory, rules.width)
        held = _with_turns_shifted(start.held, rules.turns_first, 1)
        depths = start.hunt_depth, start.ban_depth, zero if start.clear_depth is None else start.clear_depth
        bidding = Bidding(pad(held, (0, self.horizon - held.shape[1]), value=-1), *depths)
        front = compiler.pack(Front(beams, memory, Tally(zero.clone(), zero.clone(), zero > 0)))
        return Setting(*compiler.pack((start.scene, bidding)), start.company, start.times[0]), front

    def deepen(
        self, rules: Rules, tables: Tables, setting: Setting, front: Front, depth: int, compiler: Compiler
    ) -> tuple[Front, Trail]:
        (scene, bidding, company, now), beams = setting, front.beams
        clock, promised = self.clocks.at(now, depth), None
        passing, help = (None, None) if company is None else compiler.pack(company.at(depth))
        if self.promises is not None:
            inputs = scene.world, scene.scales, beams.agent, passing
            legs = compiler.call(fan_out, rules.turns_first > 0, inputs, clock.depth, self.drone)
            promised = compiler.pack((legs, self.promises.advance(beams.promise, legs.bands)))
        rows = scene, bidding, *front, promised, passing, help, tables.values, tables.detours
        trail, memory, tally = compiler.call(extend, rules, rows, (clock, tables.automata, self.bounds), self.drone)
        return Front(*compiler.pack((trail.beams, memory)), tally), trail


def found_in(rules: Rules, layers: list[tuple[Tensor, Trail]], tally: Tally) -> Found:
    """Each layer is a depth's trail, with the rows that it holds."""
    trail, steps = _trace_back(layers, tally.depth), torch.arange(len(layers), device=tally.depth.device)
    controls = torch.where(steps < tally.depth[:, None], trail.control, -1)
    return Found(trail, _with_turns_shifted(controls, rules.turns_first, -1), *tally)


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
    nodes = zip_tensors(lambda parts: torch.cat([part.flatten(0, 1) for part in parts]), [one for _, one in layers])
    # By depth. A row that was repeated as padding is alike in each of its places.
    best, elders, depth, first = ends.new_zeros(len(layers) + 1, len(ends)), [], 0, 0
    for (_, width), (*alike,) in groupby(layers, lambda layer: (id(layer[0]), layer[1].parent.shape[1])):
        places, count = alike[0][0], len(alike)
        numbers = torch.arange(first, first := first + count * len(places) * width, width, device=ends.device)
        best[depth + 1 : depth + 1 + count, places] = numbers.view(count, -1)
        elders.append(best[depth : depth + count, places].repeat_interleave(width))
        depth += count
    parents = nodes.parent + torch.cat(elders)
    rows = torch.arange(len(ends), device=ends.device)
    back = (ends[:, None] - 1 - torch.arange(len(layers), device=ends.device)).clamp(min=0)
    path, parents = best[ends, rows][:, None].expand_as(back), parents.clamp(max=len(parents) - 1)
    for bit in range((len(layers) - 1).bit_length()):
        path, parents = torch.where(back & 1 << bit > 0, parents[path], path), parents[parents]
    return map_tensors(lambda part: part[path], nodes)
