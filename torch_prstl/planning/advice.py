"""Warnings about a mission that loads but may not mean what its author thinks."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np
import torch

from torch_prstl.belief.filter import prior_points
from torch_prstl.logic.formula import Always, And, Eventually, Formula, Implies, Until, atoms, subject_of, walk
from torch_prstl.logic.structure import Mention, aim, mentions
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.schema import Agent, Camera, ForecastPrior, Mission, RandomWalk, Static
from torch_prstl.models.team import build_team, start_poses
from torch_prstl.models.world import World
from torch_prstl.planning.traffic import places_of


def advise(mission: Mission) -> list[str]:
    return list(dict.fromkeys(_warnings(mission)))


def team_warnings(mission: Mission) -> Iterator[str]:
    """These concern safety, so a `Pilot` gives them too."""
    signals, drones, formula = mission.signals, mission.drones, mission.formula
    if len(drones) < 2:
        return
    guards = (Always(0, 1, node.left) for node in walk(formula) if isinstance(node, Until))
    held = (one for part in (formula, *guards) for one in mentions(part) if one.binding and one.last > one.first)
    for name in dict.fromkeys(one.name for one in held if one.helps):
        at = signals.names.index(name)
        quantity, space, test = name.partition(" ")
        each = [
            f"{quantity}@{drone}{space}{test}" for drone, own in zip(drones, signals.readers, strict=True) if own[at]
        ]
        if at >= signals.uncertain and len(each) > 1:
            yield (
                f"`{name}` is true if it is true of any drone, so the formula holds only one of them to it at a time. "
                f"To hold them all, write `({' & '.join(each)})` in its place."
            )
    places = dict(zip(drones, places_of(start_poses([mission]))[0].tolist(), strict=True))
    for one, other in combinations(drones, 2):
        if (gap := math.dist(places[one], places[other])) < mission.separation * (1 - 1e-6):
            yield f"{one} and {other} start {gap:.3g} m apart, which breaks the separation of {mission.separation:g} m."


def _warnings(mission: Mission) -> Iterator[str]:
    formula = mission.formula
    yield from team_warnings(mission)
    for name in (*mission.targets, *mission.regions):
        if name not in map(subject_of, atoms(formula)):
            kind = "target" if name in mission.targets else "region"
            yield f"The formula never mentions the {kind} {name}, so the planner pays it no heed."
    for node in walk(formula):
        if isinstance(node, Until) and node.start > 0:
            from_now = Always(0, node.start - 1, node.left) & node
            yield (
                f"In `{node}` the left side must hold only from step {node.start} on, as in the paper. "
                f"RTAMT and most STL tools start at step 0; for their meaning write `{from_now}`."
            )
    if mission.cut is not None:
        yield from _cut_windows(aim(formula), 0, mission.horizon)
    for test in mission.signals.tests:
        if abs(test.level) > {"heading": math.pi + 0.01, "heading_deg": 180}.get(common(test.quantity), math.inf):
            yield f"`{test}` never changes: heading runs from −π to π, and heading_deg from −180 to 180."
    team = build_team([mission], torch.device("cpu"))
    start = team.states(start_poses([mission]))
    names = mission.signals.names
    touched = team.touches(start, start, torch.ones(1, len(start), dtype=torch.bool))[0].tolist()
    within = dict(zip(names[mission.signals.uncertain :], touched, strict=True))
    each = [_soonest(member, world) for member, world in zip(mission.members, team.worlds, strict=True)]
    soonest = {
        name: min(own.get(common(name), 0) for own, reads in zip(each, readers, strict=True) if reads)
        for name, *readers in zip(names, *mission.signals.readers, strict=True)
    }
    who = "A drone" if mission.drones else "The agent"
    for mention in mentions(formula):
        if _forbids_start(mention) and within.get(mention.name):
            yield f"{who} starts where {mention.name} is true, which the formula forbids from step {mention.first}."
        if mention.binding and mention.helps and mention.first == 0 and within.get(mention.name) is False:
            yield f"{who} starts where {mention.name} is false, which the formula forbids from step 0."
        if mention.helps and soonest[mention.name] > (last := min(mention.last, mission.horizon)):
            yield (
                f"{mention.name} is out of reach in its window, which ends at step {last}: "
                f"even a straight flight takes {soonest[mention.name]:.1f} steps."
            )


def _cut_windows(node: Formula, latest: int, horizon: int) -> Iterator[str]:
    """`node` must hold at every step up to `latest`."""
    if isinstance(node, Eventually | Until) and latest >= horizon > 0:
        yield (
            f"`{node}` is cut at the horizon, so at the last steps it has little or no time left to come true. "
            "To ask for it only while there is time, give the G round it a window that ends earlier."
        )
    elif isinstance(node, Always | And | Implies):
        latest = int(min(latest + node.end, horizon)) if isinstance(node, Always) else latest
        for child in node.children[isinstance(node, Implies) :]:
            yield from _cut_windows(child, latest, horizon)


def _forbids_start(mention: Mention) -> bool:
    # The leg of step 1 begins at the start too.
    return mention.binding and not mention.helps and mention.first <= 1


def _soonest(mission: Mission, world: World) -> dict[str, float]:
    """The fewest steps in which each name could become true, where the models tell."""
    agent, camera = mission.agent, mission.camera
    if not isinstance(agent, Agent):
        return {}
    start = torch.tensor([[agent.start.x], [agent.start.y]])
    speed = max(agent.top_speed + float(world.wind.norm()) + 3 * mission.wind.gust, 1e-12)
    distances = (float(region.distance((start[0], start[1]))) for region in world.regions[: len(mission.regions)])
    soonest = {name: distance / speed for name, distance in zip(mission.regions, distances, strict=True)}
    if not isinstance(camera, Camera) or not mission.targets:
        return soonest
    for (name, target), points in zip(mission.targets.items(), prior_points(mission, 2048), strict=True):
        motion = target.motion
        if isinstance(motion, Static | RandomWalk):
            own = motion.speed + float(torch.tensor(motion.drift).norm()) if isinstance(motion, RandomWalk) else 0.0
            if isinstance(target.prior, ForecastPrior):
                own += float(np.linalg.norm(target.prior.ensemble.moves, axis=-1).max(initial=0))
            soonest[name] = (float((points - start.T).norm(dim=1).min()) - camera.range) / (speed + own)
    return soonest
