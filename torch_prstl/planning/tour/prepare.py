"""Builds each drone's `Problem`: the automata, the hard constraint, the detours, and then the leaf value."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.logic.formula import signals_of
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Agent, Mission
from torch_prstl.models.predicates import gauges_of
from torch_prstl.models.team import build_team, likenesses, start_poses
from torch_prstl.models.world import build_world, has_false_alarms, sees_all_round, start_states
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.resolution import Resolution, resolution_of
from torch_prstl.planning.setup import Setup, recalled
from torch_prstl.planning.task import Batch, Task
from torch_prstl.planning.tour.automata.build import Alphabet, Automaton, automata_of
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
from torch_prstl.planning.tour.value.induction import AbstractMdp, tabulate
from torch_prstl.planning.travel import measure_scales, measure_strides
from torch_prstl.runtime.tensors import map_tensors, position, take_rows, zip_tensors
from torch_prstl.runtime.transfers import fetched


def prepare(batch: Batch, config: TourConfig) -> list[Problem]:
    """One problem for each drone of the batch's missions, which are all different. Like drones share a leaf value."""
    whole = batch.missions[0]
    config = _narrow(config) if is_large(whole, config.trust) else config
    resolution = resolution_of(whole)
    trust, automata = _automata(whole, resolution, config)
    problems: list[Problem] = []
    for drone, alike in enumerate(likenesses(whole)):
        problem = _without_value(batch, drone, (resolution, trust, automata), config)
        search = replace(problem.search, detours=_detours(problem, batch.setups))
        if drone:
            search = replace(search, clocks=problems[0].search.clocks)
        if alike < drone:
            search = replace(search, automata=problems[alike].search.automata, leaf=problems[alike].search.leaf)
        elif problem.rollouts.later is not None:
            search = _with_value(replace(problem, search=search), automata, batch)
        problems.append(replace(problem, search=search))
    return problems


def _narrow(config: TourConfig) -> TourConfig:
    """A large constraint makes each candidate slow, so it gets only the narrowest searches."""
    widths = {"search.widths": config.search.widths[:1], "search.first_widths": ()}
    return config.changed(widths | {"search.widening": 1, "search.widening_for_goals": 1})


def _alphabet(mission: Mission) -> Alphabet:
    signals = mission.signals
    false_alarms = len(signals.targets) * has_false_alarms(mission)
    return Alphabet(signals.names, signals.uncertain, mission.horizon, false_alarms, signals.gauged)


def _automata(mission: Mission, resolution: Resolution, config: TourConfig) -> tuple[Trust, Sequence[Automaton]]:
    """How far a value table can be trusted, and the automata for it; none if there is to be no table."""
    trust = trust_in_table(mission, resolution, config.trust)
    if trust is Trust.NONE or not mission.signals.uncertain:
        return trust, ()
    automata = automata_of(mission.formula, _alphabet(mission), config.abstraction, len(mission.members) > 1)
    return (Trust.NONE, ()) if automata is None else (trust, automata)


def _without_value(
    batch: Batch, drone: int, method: tuple[Resolution, Trust, Sequence[Automaton]], config: TourConfig
) -> Problem:
    """One drone's problem, with no detours and no leaf value yet."""
    resolution, trust, automata = method
    missions = tuple(one.members[drone] for one in batch.missions)
    mission, task = missions[0], Task.of(missions[0])
    parts = [part.formula for part in mission_parts(mission.formula)]

    rounded = {at: parts[one.part] for at, one in enumerate(automata) if one.names_target and not one.exact}
    expiry = Expiry(rounded, mission) if rounded and config.constraints.exact_expiry else None
    uncertain = [part if set(task.signals[: task.targets]) & set(signals_of(part)) else None for part in parts]
    bounds = bounds_of(uncertain if trust is Trust.NONE else [parts[one.part] for one in automata], config.constraints)
    bounds = map_tensors(lambda tensor: tensor.to(batch.device), bounds)

    rules = _rules(mission, task, config)
    start = start_states(missions).to(batch.device).unbind(1)
    scene = _scene(batch.missions, drone, start, rules, bounds.budgets, config)
    constraints = _constraints(batch, mission, scene, rules.goals)
    draws = max(2 * batch.particles, config.replanning.fewest_particles)
    clocks = Clocks(task, scene.world, draws, evenly=True, replayer=batch.compiler.replayer)
    return Problem(
        missions=missions,
        task=task,
        particles=batch.particles,
        resolution=resolution,
        trust=trust,
        start=start,
        scene=scene,
        rules=rules,
        rollouts=choose_rollouts(mission, automata, resolution.sides(batch.missions[0])[drone], config),
        search=Search(task.horizon, clocks, bounds, constraints if constraints.parts else None, drone=drone),
        constraints=constraints,
        expiry=expiry,
        parts_of=tuple(one.part for one in automata),
    )


def _gaps(scene: Scene, goals: tuple[int, ...]) -> Float[Tensor, "variant region region"]:
    """The fewest steps between each two goals."""
    return region_gaps(scene.world, goals) / scene.top_speed[:, None, None]


def _constraints(batch: Batch, mission: Mission, scene: Scene, goals: tuple[int, ...]) -> Constraints:
    is_safety_only = is_beyond_search(batch.missions[0], scene.config.trust)
    team = build_team(batch.missions, batch.device)
    poses = start_poses(batch.missions).to(batch.device)
    starts = team.touches(team.states(poses), team.states(poses), torch.ones_like(poses[..., 0], dtype=torch.bool))
    gaps, starts = fetched((_gaps(scene, () if is_safety_only else goals), starts))
    constraints = Constraints(mission, goals, gaps.numpy(), starts.numpy(), scene.config.constraints)
    if is_safety_only:
        constraints.drop_cosafety()
    return constraints


def _with_value(problem: Problem, automata: Sequence[Automaton], batch: Batch) -> Search:
    """The problem's search, with the automata and the value table."""
    config, goals = problem.config.abstraction, list(problem.rules.goals)
    stacked = stack(automata, _alphabet(batch.missions[0]), config.longest_flight)
    stacked = map_tensors(lambda tensor: tensor.to(batch.device), stacked)
    problem = replace(problem, search=replace(problem.search, automata=stacked))
    gaps = _gaps(problem.scene, problem.rules.goals)[:, goals][..., goals]
    repeats = any(one.found.any() for one in automata)
    calibrated = partial(calibrate, problem, gaps=gaps, repeats=repeats, compiler=batch.compiler)
    mdp = AbstractMdp._make(recalled(batch.setups, f"mdp {problem.search.drone}", calibrated, gaps))
    return replace(problem.search, leaf=tabulate(automata, stacked, mdp, config))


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


def _detours(problem: Problem, setups: Sequence[Setup]) -> Detours | None:
    walls, goals = problem.walls(), problem.rules.goals
    if not walls or not problem.config.abstraction.detours or not (goals or problem.rollouts.later is not None):
        return None

    def of_variants(variants: Int[Tensor, " some"]) -> Detours:
        points = problem.prior(variants, TARGET_POINTS).with_proxies(problem.scene.world).points
        # Dijkstra's algorithm runs on the host, so the geometry goes there too.
        known = fetched((take_rows((problem.scene, problem.start, walls), variants), position(points)))
        each = []
        for row in torch.arange(len(variants)).split(1):
            (scene, start, shapes), (x, y) = take_rows(known, row)
            each.append(detours_of(scene, position(start), (x[0], y[0]), goals, shapes))
        return zip_tensors(torch.cat, each)

    return Detours._make(recalled(setups, f"detours {problem.search.drone}", of_variants, problem.scene.variant))
