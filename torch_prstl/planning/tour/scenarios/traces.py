"""Flies one drone's routes through the scenarios, and gives the signals that it makes true, as bits."""

from collections.abc import Callable, Sequence
from functools import cache
from operator import itemgetter
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.bits import Bits, Trace, packed
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.sample import SLIPS, Scenarios
from torch_prstl.planning.tour.search.legs import clearances_of
from torch_prstl.planning.traffic import places_of
from torch_prstl.runtime.tensors import State, map_tensors, per_row, pieces, position, take_rows, zip_tensors

# Scenarios are flown for as many rows and steps at once as keep a tensor to this size: on a GPU, and on a CPU.
PAIRS_AT_ONCE = (1 << 27, 1 << 18)


class Routes(NamedTuple):
    """One drone's options."""

    controls: Int[Tensor, "row option step"]
    path: Float[Tensor, "row option point state"]  # nominal: now, and after each step


class Traces(NamedTuple):
    """Step 0 is the next one."""

    uncertain: Int[Tensor, "row option signal sampled word"]  # the sightings, then the hidden predicates
    regions: Int[Tensor, "row option region step 2 word"]  # met, and then missed; within the margin neither
    differences: Int[Tensor, "row option _target sampled _pair"]  # a scenario's report differs from its twin's
    clearances: Float[Tensor, "row option region step"]  # nominal
    places: Float[Tensor, "row option *drone point 2"]


def traces_of(scene: Scene, drone: int, routes: Routes, scenarios: Scenarios) -> Traces:
    """The `scene` has no proxies, and heeds only the signals that this drone can now make true."""
    world, path, (steps, count) = scene.world, routes.path, scenarios.luck.shape[-2:]
    legs = _random_legs(scene, routes, scenarios.noise[:, drone]) if world.agent.draws else None
    uncertain = differences = path.new_zeros(*path.shape[:2], 0, steps, count // 64, dtype=torch.long)
    if scenarios.targets:
        agent = tuple(
            part[:, None] for part in (path[:, :, 1 : steps + 1, None].unbind(-1) if legs is None else legs[1])
        )
        uncertain, differences = _in_pieces(scene, agent, scenarios.targets, scenarios.luck[:, drone], scenarios.paired)
    clearances = path.new_zeros(*path.shape[:2], 0, path.shape[2] - 1)
    if world.regions:
        clearances = clearances_of(world, path[:, :, :-1].unbind(-1), path[:, :, 1:].unbind(-1)).transpose(2, 3)
    regions = _regions(scene, clearances, legs, scenarios)
    return Traces(uncertain, regions, differences, clearances, places_of(path))


def _random_legs(scene: Scene, routes: Routes, noise: Float[Tensor, "1 step slip draw"]) -> tuple[State, State]:
    """Their starts and ends, [row, option, step, slip]. Every few steps the pilot is back on its nominal path."""
    world, block, steps = scene.world, scene.config.constraints.gusty_steps, noise.shape[1]
    starts, legs = torch.arange(0, steps, block, device=noise.device), []
    state = routes.path[:, :, starts, None].expand(-1, -1, -1, noise.shape[2], -1).unbind(-1)
    for offset in range(block):
        at = (starts + offset).clamp(max=steps - 1)
        drawn = noise[:, None, at, :, : world.agent.draws]
        legs.append((state, state := world.advance(state, routes.controls[:, :, at, None], drawn)))
    return zip_tensors(lambda parts: torch.stack(parts, 3).flatten(2, 3)[:, :, :steps], legs)


def _in_pieces(scene: Scene, agent: State, targets: State, luck: Tensor, paired: bool) -> tuple[Tensor, Tensor]:
    """`_sightings`, for as many rows and steps at once as suit the device's cache."""
    rows, _, options, steps, slips = agent[0].shape
    most = max(1, PAIRS_AT_ONCE[luck.is_cpu] // (options * luck[..., 0, :].numel()))
    each = []
    for some in pieces(torch.arange(rows, device=luck.device), max(1, most // steps)):
        own, parts = take_rows((scene, agent, targets), some), []
        for first in range(0, steps, most):
            poses, points, drawn = map_tensors(
                itemgetter((..., slice(first, first + most), slice(None))), (*own[1:], luck)
            )
            if slips > 1:
                poses = tuple(part.repeat(1, 1, 1, 1, luck.shape[-1] // slips) for part in poses)
            parts.append(_sightings(own[0], poses, points, drawn, paired))
        each.append(zip_tensors(lambda parts: torch.cat(parts, 3), parts))
    return zip_tensors(torch.cat, each)


def _sightings(scene: Scene, agent: State, targets: State, luck: Tensor, paired: bool) -> tuple[Tensor, Tensor]:
    """`Traces.uncertain` and `Traces.differences`."""
    world = scene.world
    # A report is true or false with the chance d + (1 − d) × rate.
    rate = per_row(world.false_alarm, luck)
    reported = packed(world.detects(agent, targets, (luck - rate) / (1 - rate)))
    hidden = 0 if world.nearness is None else len(world.nearness.owners)
    signals = [reported, *(reported[:, owner, None] for owner in world.proxies[: len(world.proxies) - hidden])]
    if world.nearness is not None:
        signals.append(packed(world.nearness.holds(agent, targets)))
    uncertain, differences = torch.cat(signals, 1), reported[:, :0]
    if paired:
        differences = torch.bitwise_xor(*reported.chunk(2, -1))
        if world.locates is not None:
            dx, dy = (torch.sub(*part.chunk(2, -1)) for part in position(targets))
            apart = (dx * dx + dy * dy).sqrt() > per_row(scene.config.worth.apart * world.locates, dx)
            genuine = reported.chunk(2, -1)[0] & packed(luck[..., : dx.shape[-1]] >= rate)
            differences = differences | genuine & packed(apart)
    if world.heeded is not None:
        uncertain, differences = (
            part * per_row(world.heeded[:, : part.shape[1]], part) for part in (uncertain, differences)
        )
    return uncertain.transpose(1, 2), differences.transpose(1, 2)


def _regions(scene: Scene, clearances: Tensor, legs: tuple[State, State] | None, scenarios: Scenarios) -> Tensor:
    """`Traces.regions`. A random agent and gusts tell the scenarios apart, for as long as those last."""
    world, config, (steps, count) = scene.world, scene.config.constraints, scenarios.luck.shape[-2:]
    ahead = torch.arange(1, clearances.shape[-1] + 1, device=clearances.device)[:, None]
    doubt = 0 * ahead if world.margin is None else per_row(world.margin, clearances[..., None]) * (ahead > config.grace)

    def read(clearances: Tensor) -> Tensor:
        edge = doubt[..., : clearances.shape[3], :]
        return torch.stack([clearances <= -edge, clearances > edge], -2)

    regions = -read(clearances[..., None]).long().repeat(1, 1, 1, 1, 1, count // 64)
    if world.regions and (legs is not None or bool(world.gust.any())):
        each = clearances[..., :steps, None]
        if legs is not None:
            each = clearances_of(world, *legs).movedim(-1, 2)
        spread = per_row(world.gust, each) * ahead[:steps].clamp(max=config.gusty_steps).sqrt()
        each = (each + spread * scenarios.gusts).repeat(1, 1, 1, 1, 64 // SLIPS)
        regions[:, :, :, :steps] = packed(read(each))
    return regions


def together(traces: Sequence[Traces]) -> Traces:
    """The team's, from each drone's. Its `places` gain a dimension for the drones, after the options."""
    first, *others = traces
    uncertain, (met, missed), differences, clearances = first.uncertain, first.regions.unbind(-2), *first[2:4]
    for other in others:
        uncertain = uncertain | other.uncertain
        differences = differences | other.differences
        met = met | other.regions[..., 0, :]
        missed = missed & other.regions[..., 1, :]
        clearances = clearances.minimum(other.clearances)
    places = torch.stack([one.places for one in traces], 2)
    return Traces(uncertain, torch.stack([met, missed], -2), differences, clearances, places)


def spliced(
    literals: Callable[[int], tuple[Bits, Bits]], shape: tuple[int, ...], horizon: int, device: torch.device
) -> Trace:
    """The trace of each literal's past, [row, time, word], and of its coming steps, which fit within this `shape`.

    Whatever is not given has the benefit of the doubt, and so does one more step if the mission goes on.
    """
    rows, options, length, words = shape
    like = torch.zeros((), dtype=torch.long, device=device).expand(rows, options, length + (length <= horizon), words)

    @cache
    def whole(number: int) -> Bits:
        past, coming = literals(number)
        known = torch.cat([part.expand(rows, options, -1, words) for part in (past[:, None], coming)], 2)
        return pad(known, (0, 0, 0, like.shape[2] - known.shape[2]), value=-1)

    return Trace(whole, like, like.shape[2] <= horizon)
