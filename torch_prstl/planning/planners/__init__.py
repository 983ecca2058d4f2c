"""One module or folder for each planner, and the way from its name to it."""

from collections.abc import Sequence

from torch_prstl.logic.formula import Formula
from torch_prstl.mission.schema import Mission
from torch_prstl.models.team import Team, start_poses
from torch_prstl.models.world import World
from torch_prstl.planning.planners.baselines import GreedyPlanner, LawnmowerPlanner, RandomPlanner, SpiralPlanner
from torch_prstl.planning.planners.own import Own
from torch_prstl.planning.planners.paper import PaperPlanner, PaperScore
from torch_prstl.planning.planners.relevance import TrialSchedule
from torch_prstl.planning.planners.stepwise import Stepwise
from torch_prstl.planning.planners.tour.planner import TourPlanner
from torch_prstl.planning.search.beam_search import BeamSearch
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.keep_out import ban_schedule
from torch_prstl.planning.search.step import Rules
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Navigator, Planner, Task
from torch_prstl.planning.workload import elements_per_step, search_size
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.memory import rows_at_once


def make_navigator(
    settings: PlannerSettings,
    missions: Sequence[Mission],
    team: Team,
    particles: int,
    parts: Sequence[Formula],
    compiler: Compiler,
) -> Navigator:
    mission, device = missions[0], team.world.gust.device
    if settings.own is not None:
        return Own(settings.own.model, mission, parts)
    if settings.name == "tour":
        return TourPlanner(settings, missions, particles, device, compiler)
    most = rows_at_once(elements_per_step(mission, settings, particles), compiler.enabled, device)
    each = zip(mission.members, team.worlds, strict=True)
    planners = [_planner(settings, member, world, particles, compiler) for member, world in each]
    return Stepwise(planners, Task.of(mission), parts, start_poses(missions).to(device), most, compiler)


def _planner(settings: PlannerSettings, mission: Mission, world: World, particles: int, compiler: Compiler) -> Planner:
    task, device = Task.of(mission), world.gust.device
    banned = ban_schedule(mission.formula, task.signals[task.targets :], task.horizon).to(device)
    if settings.name == "random":
        return RandomPlanner(task, mission.place)
    if settings.name == "greedy":
        return GreedyPlanner(task, TrialSchedule(mission.formula, task, device), banned)
    if settings.name == "lawnmower":
        return LawnmowerPlanner(task, banned)
    if settings.name == "spiral":
        return SpiralPlanner(task, banned)
    width, depth = search_size(mission, settings)
    rules = Rules(PaperScore(task), depth, stops_early=settings.name == "paper")
    return PaperPlanner(BeamSearch(task, rules, width, Clocks(task, world, particles), compiler, mission.place), banned)
