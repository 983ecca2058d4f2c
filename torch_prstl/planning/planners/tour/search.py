"""The loop around `extend`: it follows each row's beams until the best has nothing left to do, and traces that back."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.planners.tour.company import Company
from torch_prstl.planning.planners.tour.detours import Detours
from torch_prstl.planning.planners.tour.legs import fan_out
from torch_prstl.planning.planners.tour.news import Hunt
from torch_prstl.planning.planners.tour.outlook import Outlook
from torch_prstl.planning.planners.tour.promises import Promises
from torch_prstl.planning.planners.tour.risk import Bounds
from torch_prstl.planning.planners.tour.scene import Rules, Scene
from torch_prstl.planning.planners.tour.step import EMPTY, Beams, Trail, extend
from torch_prstl.planning.search.beam_search import steps_per_check
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.runtime.compiler import Compiler, padded_size
from torch_prstl.runtime.tensors import State, map_tensors, take_rows, zip_tensors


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
    crowded: Bool[Tensor, " row"]  # a route that might have kept the promise was dropped for want of width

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
        """A search for a promise alone that `explores` also ends where no beam can keep the promise."""
        count, device = len(start.promise), start.promise.device
        beams, memory = _root(start, len(self.bounds.budgets)), start.memory
        if compiler.enabled:
            beams, memory = _widened(beams, memory, rules.width)
        held = _with_turns_shifted(start.held, rules.turns_first, 1)
        start = start._replace(scene=compiler.pack(start.scene), held=held, past=None, memory=())
        automata, values = outlook or (None, None)
        tables = compiler.pack(map_tensors(compiler.pad, (values, self.detours)))
        places, trails = torch.arange(count, device=device), []
        ends = torch.zeros_like(places)
        candidates, crowded = torch.zeros_like(places), torch.zeros_like(places, dtype=torch.bool)
        for depth in range(1, self.horizon - time + 1):
            scene, clock = start.scene, self.clocks.at(time, depth)
            beams, promised = compiler.pack(beams), None
            passing, help = (None, None) if start.company is None else compiler.pack(start.company.at(depth))
            if self.promises is not None:
                legs = compiler.call(
                    fan_out,
                    rules.turns_first > 0,
                    (scene.world, scene.scales, beams.agent, passing),
                    clock.depth,
                    self.drone,
                )
                promised = legs, self.promises.advance(beams.promise, legs.bands)
            inputs = beams, *compiler.pack((memory, promised, start.held[:, depth - 1])), passing, help
            trail, memory, counts = compiler.call(
                extend, rules, (scene, *inputs, *tables), (clock, automata, self.bounds), self.drone
            )
            beams = trail.beams
            trails.append((places, trail))
            is_open = ends[places] == 0
            candidates[places] += counts[:, 0] * is_open
            crowded[places] |= (counts[:, 1] > rules.width) & is_open
            busy = trail.owing[:, 0] | (trail.banned[:, 0] & (depth < start.ban_depth))
            busy = busy if start.clear_depth is None else busy | (depth < start.clear_depth)
            busy = busy & (counts[:, 1] > 0) if rules.explores and rules.eyes is None else busy
            busy = (busy | (trail.forecast.hunting[:, 0] & (depth < start.hunt_depth))) & (time + depth < self.horizon)
            # The last turn is chosen one step later.
            busy = busy | (rules.turns_first > 0 and depth == 1 and time + depth < self.horizon)
            ends[places] = torch.where(is_open & ~busy, depth, ends[places])
            if depth % steps_per_check(device):
                continue
            going = (is_open & busy).nonzero()[:, 0]
            if len(going) == 0:
                break
            if padded_size(len(going)) < len(places):
                start, beams, memory, places = take_rows((start, beams, memory, places), compiler.pad(going))
                start = start._replace(scene=compiler.pack(start.scene))
            if rules.eyes is None and not compiler.enabled:
                beams = _without_empty(beams)
        trail = _trace_back(trails, ends)
        steps = torch.arange(trail.control.shape[1], device=device)
        controls = torch.where(steps < ends[:, None], trail.control, -1)
        return Found(trail, _with_turns_shifted(controls, rules.turns_first, -1), ends, candidates, crowded)


def _with_turns_shifted(controls: Int[Tensor, "row step"], turns: int, steps: int) -> Int[Tensor, "row step"]:
    """Each control keeps its speed, and takes the turn from so many steps before, or else the first of the `turns`."""
    if not turns:
        return controls
    shifted = torch.nn.functional.pad(controls.clamp(min=0) % turns, (steps, -steps))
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


def _trace_back(trails: list[tuple[Tensor, Trail]], ends: Int[Tensor, " row"]) -> Trail:
    """For each row, the ancestors of the best beam at its last depth."""
    slots, picks = torch.zeros_like(ends), []
    trails = trails[: int(ends.max())]
    for depth, (places, trail) in reversed(list(enumerate(trails, 1))):
        # Rows that had dropped out by this depth point at some other row; they never read it.
        at = torch.zeros_like(ends).index_put_((places,), torch.arange(len(places), device=ends.device))
        slots = torch.where(ends > depth, slots, 0)
        picks.append(map_tensors(lambda part: part[at, slots], trail))  # noqa: B023
        slots = picks[-1].parent
    steps = torch.minimum(torch.arange(len(trails), device=ends.device), ends[:, None] - 1)
    rows = torch.arange(len(ends), device=ends.device)[:, None]
    return zip_tensors(lambda parts: torch.stack(parts, 1)[rows, steps], picks[::-1])
