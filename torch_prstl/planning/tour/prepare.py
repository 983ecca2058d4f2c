"""Builds each drone's `Problem`: the automata, the hard constraint, the detours, and then the leaf value."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torch_prstl.logic.formula import signals_of
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Agent, Mission
from torch_prstl.models.predicates import gauges_of
from torch_prstl.models.team import build_team, likenesses, start_poses
from torch_prstl.models.world import build_world, has_false_alarms, sees_all_round, start_states
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.task import Task
from torch_prstl.planning.tour.automata.build import Alphabet, automata_of
from torch_prstl.planning.tour.automata.stack import stack
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.constraints.expiry import Expiry
from torch_prstl.planning.tour.constraints.hard import Constraints
from torch_prstl.planning.tour.constraints.risk import bounds_of
from torch_prstl.planning.tour.interfaces import Rules, Scene
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.rollout.choice import choose_rollouts
from torch_prstl.planning.tour.search.legs import outlines_of, region_gaps
from torch_prstl.planning.tour.search.search import Search
from torch_prstl.planning.tour.trust import Trust, is_beyond_search, is_large, trust_in_table
from torch_prstl.planning.tour.value.calibration import calibrate
from torch_prstl.planning.tour.value.detours import TARGET_POINTS, Detours, detours_of
from torch_prstl.planning.tour.value.induction import tabulate
from torch_prstl.planning.tour.value.table import ValueTable
from torch_prstl.planning.travel import measure_scales, measure_strides
from torch_prstl.runtime.tensors import map_tensors, position, take_rows, zip_tensors


def prepare(variants: Sequence[Mission], particles: int, device: torch.device, config: TourConfig) -> list[Problem]:
    """One problem for each drone of these missions. Like drones share a leaf value."""
    problems: list[Problem] = []
    if is_large(variants[0], config.trust):
        config = config.changed({"search.widths": config.search.widths[:1], "search.widening": 1})
    for _ in variants[0].members:
        problems.append(_problem(variants, particles, device, config, problems))
    return problems


def _problem(
    variants: Sequence[Mission], particles: int, device: torch.device, config: TourConfig, earlier: Sequence[Problem]
) -> Problem:
    """That of the drone after the `earlier` ones."""
    drone, whole = len(earlier), variants[0]
    missions = tuple(one.members[drone] for one in variants)
    mission, task = missions[0], Task.of(missions[0])
    parts = [part.formula for part in mission_parts(mission.formula)]

    resolution = earlier[0].resolution if earlier else resolution_of(whole)
    false_alarms = len(mission.signals.targets) * has_false_alarms(whole)
    alphabet = Alphabet(task.signals, task.targets, task.horizon, false_alarms, mission.signals.gauged)
    trust = trust_in_table(whole, resolution, config.trust)
    automata = None
    if trust is not Trust.NONE:
        automata = (
            automata_of(mission.formula, alphabet, config.abstraction, len(whole.members) > 1) if task.targets else ()
        )
    trust = Trust.NONE if automata is None else trust
    automata = automata or ()
    rounded = {at: parts[one.part] for at, one in enumerate(automata) if one.uncertain and not one.exact}
    expiry = Expiry(rounded, mission) if rounded and config.constraints.exact_expiry else None
    uncertain = [part if set(task.signals[: task.targets]) & set(signals_of(part)) else None for part in parts]
    bounds = bounds_of(uncertain if trust is Trust.NONE else [parts[one.part] for one in automata], config.constraints)
    bounds = map_tensors(lambda part: part.to(device), bounds)

    rules = _rules(mission, task, config)
    start = start_states(missions).to(device).unbind(1)
    scene = _scene(variants, drone, start, rules, bounds.budgets, config)
    team = build_team(variants, device)
    gaps = (
        region_gaps(scene.world, () if is_beyond_search(whole, config.trust) else rules.goals)
        / scene.top_speed[:, None, None]
    )
    states = team.states(start_poses(variants).to(device))
    starts = team.touches(states, states, gaps.new_ones(len(variants), len(states), dtype=torch.bool))
    constraints = Constraints(mission, rules.goals, gaps.cpu().numpy(), starts.cpu().numpy(), config.constraints)
    if is_beyond_search(whole, config.trust):
        constraints.drop_cosafety()

    draws = max(2 * particles, config.calibration.fewest_particles)
    clocks = earlier[0].search.clocks if earlier else Clocks(task, scene.world, draws, evenly=True)
    rollouts = choose_rollouts(mission, automata, resolution.sides(whole)[drone], config)
    search = Search(task.horizon, clocks, bounds, constraints if constraints.parts else None, drone=drone)
    known = start, scene, rules, rollouts, search, constraints, expiry, tuple(one.part for one in automata)
    problem = Problem(missions, task, particles, resolution, trust, *known)
    search = replace(search, detours=_detours(problem))
    if (alike := likenesses(whole)[drone]) < drone:
        search = replace(search, automata=earlier[alike].search.automata, leaf=earlier[alike].search.leaf)
    elif rollouts.later is not None:
        stacked = stack(automata, alphabet, config.abstraction.longest_flight)
        search = replace(search, automata=map_tensors(lambda part: part.to(device), stacked))
        repeats = any(one.found.any() for one in automata)
        goals = list(rules.goals)
        mdps = calibrate(replace(problem, search=search), gaps[:, goals][..., goals], repeats)
        values = tabulate(automata, stacked, mdps, config.abstraction).to(device)
        search = replace(search, leaf=ValueTable(values))
    return replace(problem, search=search)


def _rules(mission: Mission, task: Task, config: TourConfig) -> Rules:
    places = (signal for signal in range(task.targets, len(task.signals)) if signal not in mission.signals.gauged)
    turns = len(mission.agent.turns_deg) if isinstance(mission.agent, Agent) and sees_all_round(mission) else 0
    goals = tuple(signal - task.targets for signal in places if task.helps[signal])
    return Rules(1, None, goals, turns * config.search.turns_first, gauges_of(mission))


def _scene(
    variants: Sequence[Mission],
    drone: int,
    start: tuple[Tensor, ...],
    rules: Rules,
    budgets: Tensor,
    config: TourConfig,
) -> Scene:
    missions = [one.members[drone] for one in variants]
    device = budgets.device
    task, count = Task.of(missions[0]), len(missions)
    world = build_world(missions, device).with_proxies()
    numbers = torch.arange(count, device=device)
    area = torch.tensor([[mission.area.x, mission.area.y] for mission in missions], device=device).float()
    if len(variants[0].members) > 1:  # a false alarm is an event whichever camera raises it
        rates = [[getattr(member.camera, "false_alarm", 0.0) for member in one.members] for one in variants]
        world = world._replace(false_alarm=1 - (1 - area.new_tensor(rates)).prod(1))
    scales = measure_scales(world, start, area)
    return Scene(
        config,
        world,
        scales,
        numbers,
        *measure_strides(world, scales, start, task.horizon),
        world.gust,
        outlines_of(world, rules.goals),
        sought=torch.tensor(task.helps[: task.targets], dtype=torch.bool, device=device).expand(count, -1),
        enforced=torch.ones_like(numbers, dtype=torch.bool),
        searchers=torch.ones_like(numbers),
        odds=torch.ones_like(scales.speed),
        edge_price=torch.full_like(scales.speed, config.grid.edge_price),
        expiry=torch.full_like(numbers, task.horizon + 1),
        budgets=budgets.expand(count, -1),
    )


def _detours(problem: Problem) -> Detours | None:
    walls, goals = problem.walls(), problem.rules.goals
    if not walls or not problem.config.abstraction.detours or not (goals or problem.rollouts.later is not None):
        return None
    each = []
    for variant in problem.scene.variant.split(1):
        scene, start, shapes = take_rows((problem.scene, problem.start, walls), variant)
        x, y = position(problem.prior(variant, TARGET_POINTS).with_proxies(scene.world).points)
        each.append(detours_of(scene, position(start), (x[0], y[0]), goals, shapes))
    return zip_tensors(torch.cat, each)
