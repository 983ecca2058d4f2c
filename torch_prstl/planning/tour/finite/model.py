"""A mission as a finite POMDP: the states that its models can reach, and an automaton for its formula."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.quasirandom import SobolEngine

from torch_prstl.logic.progression import Progression
from torch_prstl.logic.terms import FALSE, TRUE, letter_of
from torch_prstl.mission.schema import Mission
from torch_prstl.models.world import World
from torch_prstl.planning.tour.config import FiniteConfig
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.runtime.tensors import join, position, take_rows

# In every layer of the automaton, these two states come first.
REJECTED, ACCEPTED = 0, 1


class Chain(NamedTuple):
    """The agent, or all the targets together, as a Markov chain."""

    states: Float[Tensor, "state coordinate"]
    successors: Int[Tensor, "state control outcome"]
    chances: Float[Tensor, "state control outcome"]
    grain: float  # coordinates that round to the same multiple of this are equal

    def number(self, states: Float[Tensor, "*batch coordinate"]) -> Int[Tensor, "*batch"]:
        """The number of each state, or −1."""
        return _index(_keys(self.states, self.grain), _keys(states, self.grain))

    def nearest(self, states: Float[Tensor, "*batch coordinate"]) -> Int[Tensor, "*batch"]:
        numbers = self.number(states)
        numbers[numbers < 0] = torch.cdist(states[numbers < 0], self.states).argmin(1)
        return numbers


class FiniteModel(NamedTuple):
    """A *report* is a set of targets that the camera reports. A *symbol* has bit i set where signal i is true."""

    agent: Chain
    is_nominal: Bool[Tensor, "state control outcome"]
    targets: Chain
    motion: Float[Tensor, "hidden hidden"]  # the targets' transition matrix; a *hidden* state is one of theirs
    prior: Float[Tensor, " hidden"]
    automaton: list[Int[Tensor, "_before symbol"]]  # for each step, the state after it
    reports: Float[Tensor, "state report hidden"]  # the chance of each
    observations: Int[Tensor, "report hidden"]  # equal where the pilot would be told the same
    symbols: Int[Tensor, "state control outcome report hidden"]  # at the end of each leg


def model_of(problem: Problem, world: World, variant: int) -> FiniteModel | None:
    """Of one variant, in the batch's `world` without proxies. None if it has too many states."""
    config, mission, rows = problem.config.finite, problem.missions[variant], problem.scene.variant[variant, None]
    world, start, speed = take_rows((world, problem.start, problem.scene.scales.speed), rows)
    count = len(mission.targets)
    controls = torch.arange(world.agent.controls, device=rows.device)
    grain = config.grain * min(float(speed), 1.0)

    def fly(states: Tensor) -> Tensor:
        noise = _noise(world.agent.draws, config, states) if world.agent.draws else None
        before = states[None, :, None, None].unbind(-1)
        return join(world.advance(before, controls[None, None, :, None], noise))[0]

    def move(states: Tensor) -> Tensor:
        noise = _noise(count * world.motion.draws, config, states).repeat(len(states), 1)
        before = _as_points(states.repeat_interleave(config.samples, 0), count)
        after = world.motion.step(before, noise.unflatten(1, (count, -1)).transpose(0, 1)[None])
        return as_states(after).view(len(states), 1, config.samples, -1)

    drawn = as_states(problem.prior(rows, config.samples).points)[0] if count else speed.new_zeros(1, 1)
    targets = _closure(drawn, move if count else lambda states: states[:, None, None], grain, config.most_states)
    agent = targets and _closure(join(start), fly, grain, config.most_states)
    if agent is None or targets is None:
        return None
    size = agent.successors.numel() * len(targets.states) << count
    automaton = _automaton(mission, config.most_entries // size, rows.device)
    if automaton is None:
        return None
    hidden = len(targets.states)
    motion = drawn.new_zeros(hidden, hidden).scatter_add_(1, targets.successors[:, 0], targets.chances[:, 0])
    prior = targets.number(drawn).bincount(minlength=hidden) / len(drawn)
    nominal = agent.number(join(world.advance(agent.states[None, :, None].unbind(-1), controls[None, None]))[0])
    is_nominal = agent.successors == nominal[..., None]
    return FiniteModel(
        agent, is_nominal, targets, motion, prior, automaton, *_looks(world, agent, targets, count, config)
    )


def as_states(points: tuple[Tensor, ...]) -> Float[Tensor, "row sample coordinate"]:
    """The coordinates of all targets side by side. `points` are [row, target, sample]."""
    return join(points).transpose(1, 2).flatten(2)


def _as_points(states: Float[Tensor, "sample coordinate"], targets: int) -> tuple[Tensor, ...]:
    return states.unflatten(1, (targets, -1)).transpose(0, 1)[None].unbind(-1)


def _noise(draws: int, config: FiniteConfig, like: Tensor) -> Float[Tensor, "sample draw"]:
    """Sobol points, which give the chance of each outcome to about one part in their number."""
    return (SobolEngine(max(draws, 1)).draw(config.samples)[:, :draws] + 0.5 / config.samples).to(like)


def _keys(states: Float[Tensor, "*batch coordinate"], grain: float) -> Int[Tensor, "*batch"]:
    """A 64-bit hash."""
    keys = torch.zeros_like(states[..., 0], dtype=torch.long)
    for coordinate in (states.double() / grain).round().long().unbind(-1):
        keys = (keys ^ keys >> 29) * 0x2545F4914F6CDD1D + coordinate
    return keys


def _index(known: Int[Tensor, " state"], keys: Int[Tensor, "*batch"]) -> Int[Tensor, "*batch"]:
    known, order = known.sort()
    at = torch.searchsorted(known, keys).clamp(max=len(known) - 1)
    return order[at].where(known[at] == keys, -1)


def _closure(starts: Tensor, step: Callable[[Tensor], Tensor], grain: float, most: int) -> Chain | None:
    """Breadth-first search. `step` gives equally likely successors, [state, control, sample, coordinate]."""
    states, found = starts[:0], starts
    samples: list[Tensor] = []
    while True:
        keys = _keys(states := torch.cat([states, found]), grain)
        distinct, which = keys.unique(return_inverse=True)
        if len(distinct) > most:
            return None
        firsts = which.scatter_reduce(0, which, torch.arange(len(keys), device=keys.device), "amin", include_self=False)
        states = states[firsts[: len(distinct)].sort().values]
        expanded = sum(map(len, samples))
        if expanded == len(states):
            break
        found = step(states[expanded:])
        samples.append(_keys(found, grain))
        found = found.flatten(0, -2)
    drawn = _index(_keys(states, grain), torch.cat(samples)).sort().values
    outcome = (drawn.diff(prepend=drawn[..., :1]) > 0).cumsum(-1)
    successors = drawn[..., :1].repeat(1, 1, int(outcome.max()) + 1).scatter_(2, outcome, drawn)
    counts = torch.zeros_like(successors).scatter_add_(2, outcome, torch.ones_like(drawn))
    return Chain(states, successors, counts / drawn.shape[2], grain)


def _automaton(mission: Mission, most: int, device: torch.device) -> list[Tensor] | None:
    """Progression of the whole formula under every symbol. None past `most` undecided states in all."""
    names = mission.signals.names
    terms, tables = Progression(names, mission.cut), []
    letters = [
        letter_of((at for at in range(len(names)) if bits >> at & 1), len(names)) for bits in range(1 << len(names))
    ]
    layer = [terms.of(mission.formula)]
    for time in range(mission.horizon + 1):
        numbers = {FALSE: REJECTED, TRUE: ACCEPTED}
        lefts = [terms.after(term, time, letter) for term, letter in product(layer, letters)]
        table = [
            int(one is TRUE) if time == mission.horizon else numbers.setdefault(one, len(numbers)) for one in lefts
        ]
        tables.append(torch.tensor(table, device=device).view(len(layer), -1))
        layer, most = list(numbers), most - (len(numbers) - 2)
        if most < 0:
            return None
    return tables


def _looks(
    world: World, agent: Chain, targets: Chain, count: int, config: FiniteConfig
) -> tuple[Tensor, Tensor, Tensor]:
    """The `reports`, `observations` and `symbols` of a `FiniteModel`."""
    report = torch.arange(1 << count, device=agent.states.device)[:, None]
    legs = agent.states[:, None, None].expand(*agent.successors.shape, -1), agent.states[agent.successors]
    met = world.touches(*(end[None].unbind(-1) for end in legs))[0]
    reports = agent.states.new_ones(len(agent.states), 1, 1)
    told = report.expand(-1, len(targets.states))[..., None].float()
    near = met[:0, ..., None]
    if count:
        poses = agent.states[None, None, :, None].unbind(-1)
        points = tuple(part[:, :, None] for part in _as_points(targets.states, count))
        is_in = report >> torch.arange(count, device=report.device) & 1 > 0
        chance = world.alarm(world.detection(poses, points))[0].expand(count, len(agent.states), -1)
        reports = torch.where(is_in[..., None, None], chance, 1 - chance).prod(1).transpose(0, 1)
        if world.nearness is not None:
            near = world.nearness.holds(poses, points)[0][:, agent.successors]
        if world.locates is not None and not world.false_alarm.any():
            cells = (join(position(points))[0, :, 0] / (config.apart * world.locates).clamp(min=targets.grain)).round()
            told = torch.cat([told, (cells * is_in[..., None, None]).transpose(1, 2).flatten(2)], -1)
    symbols = report.expand(*agent.successors.shape, -1, len(targets.states))
    for signal, holds in enumerate([*near, *met[..., None]], count):
        symbols = symbols | holds[..., None, :].long() << signal
    return reports, _keys(told, 1.0).unique(return_inverse=True)[1], symbols
