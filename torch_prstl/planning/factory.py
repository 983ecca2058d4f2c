"""The way from a planner's name to its `Policy`. Elsewhere, only a planner's `Traits` are read."""

from collections.abc import Sequence

from torch_prstl.logic.formula import Formula
from torch_prstl.mission.schema import Mission
from torch_prstl.models.team import Team, start_poses
from torch_prstl.models.world import World
from torch_prstl.planning.beam.clock import Clocks
from torch_prstl.planning.own import Own
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.stepwise.baselines import GreedyPlanner, LawnmowerPlanner, RandomPlanner, SpiralPlanner
from torch_prstl.planning.stepwise.keep_out import forbidden_schedule
from torch_prstl.planning.stepwise.paper import PaperPlanner
from torch_prstl.planning.stepwise.paper_step import Rules
from torch_prstl.planning.stepwise.policy import Stepwise
from torch_prstl.planning.stepwise.relevance import TrialSchedule
from torch_prstl.planning.stepwise.situation import Planner
from torch_prstl.planning.task import Batch, Policy, Task
from torch_prstl.planning.tour.planner import TourPlanner
from torch_prstl.planning.workload import elements_per_step, search_size
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.memory import rows_at_once


def make_policy(settings: PlannerSettings, batch: Batch, team: Team, parts: Sequence[Formula]) -> Policy:
    """The policy with one row for each of the batch's missions. Its decisions also score the formulas in `parts`."""
    missions, _, particles, device, compiler = batch
    mission = missions[0]
    if settings.own is not None:
        return Own(settings.own.model, mission, parts)
    if settings.name == "tour":
        return TourPlanner(settings, batch)
    most = rows_at_once(elements_per_step(mission, settings, particles), compiler.enabled, device)
    each = zip(mission.members, team.worlds, strict=True)
    planners = [_planner(settings, member, world, particles, compiler) for member, world in each]
    return Stepwise(planners, Task.of(mission), parts, start_poses(missions).to(device), most, compiler)


def _planner(settings: PlannerSettings, mission: Mission, world: World, particles: int, compiler: Compiler) -> Planner:
    task, device = Task.of(mission), world.gust.device
    forbidden = forbidden_schedule(mission.formula, task.signals[task.targets :], task.horizon).to(device)
    if settings.name == "random":
        return RandomPlanner(task)
    if settings.name == "greedy":
        return GreedyPlanner(task, TrialSchedule(mission.formula, task, device), forbidden)
    if settings.name == "lawnmower":
        return LawnmowerPlanner(task, forbidden)
    if settings.name == "spiral":
        return SpiralPlanner(task, forbidden)
    width, depth = search_size(mission, settings)
    rules = Rules(task, depth, stops_early=settings.name == "paper")
    return PaperPlanner(rules, width, Clocks(task, world, particles), forbidden, compiler)
