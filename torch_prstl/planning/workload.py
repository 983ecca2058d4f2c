"""How large a job is: its limits, its memory, and whether compiling pays."""

import torch

from torch_prstl.inputs import limits
from torch_prstl.inputs.errors import require_count
from torch_prstl.logic.formula import walk
from torch_prstl.mission.schema import Agent, Circle, Mission
from torch_prstl.models.team import likenesses
from torch_prstl.planning.resolution import FEWEST_PARTICLES, resolution_of
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.tour.config import RehearsalConfig
from torch_prstl.runtime.memory import Footprint, free_bytes

# Most of the tour's searches end at about this depth. It serves only for estimates of cost.
TYPICAL_TOUR_DEPTH = 12
# A value table never has more targets than this.
MOST_TABULATED = 12
# The tour holds what team mates will see of each particle for up to so many steps.
COMPANY_STEPS = 128
MOST_EXHAUSTIVE_ROUTES = 3**9
MOST_BYTES_PER_EPISODE = 32 * 2**30
# Camera evaluations that an uncompiled CPU does in about the time of a first compilation.
PAIRS_WORTH_COMPILING = 4e9
# On a GPU an uncompiled depth is some 500 launches however few its rows are, and this many take about as long as
# loading the graphs. Under the tour, an episode calls for a search at about one step in so many.
DEPTHS_WORTH_COMPILING, TOUR_STEPS_PER_SEARCH = 200, 16
# Of the memory of the tour's search, a CPU needs no more than one part in so many, since it takes the rows in pieces.
OUTSIDE_PIECES = 8


def control_count(mission: Mission) -> int:
    return len(mission.agent.moves) if isinstance(mission.agent, Agent) else int(mission.agent.model.controls)


def control_counts(mission: Mission) -> tuple[int, ...]:
    return tuple(map(control_count, mission.members))


def search_size(mission: Mission, planner: PlannerSettings) -> tuple[int, int]:
    """How many beams the planner keeps, and how many steps it looks ahead; for the tour, typically."""
    if not planner.traits.searches:
        return 1, 1
    horizon = max(mission.horizon, 1)
    depth = min(horizon, planner.lookahead or (TYPICAL_TOUR_DEPTH if planner.traits.holds_route else horizon))
    if not planner.traits.is_exhaustive:
        return planner.beams, depth
    controls = max(control_counts(mission))
    if controls ** min(depth, 64) > MOST_EXHAUSTIVE_ROUTES:
        fits = max(steps for steps in range(64) if controls**steps <= MOST_EXHAUSTIVE_ROUTES)
        raise ValueError(
            f"planner: exhaustive search would score {controls}^{depth} routes, past its limit of "
            f"{MOST_EXHAUSTIVE_ROUTES:,}; set planner.lookahead to at most {fits}, or use planner=paper"
        )
    return controls ** (depth - 1), depth


def check_workload(mission: Mission, planner: PlannerSettings, particles: int) -> None:
    require_count("particles", particles, most=limits.MAX_PARTICLES)
    require_count("planner.beams", planner.beams, most=limits.MAX_BEAMS)
    needed = footprint_of(mission, planner, particles).on_gpu
    if needed > MOST_BYTES_PER_EPISODE:
        raise ValueError(
            f"one episode could need {needed / 2**30:,.0f} GB, past the limit of {MOST_BYTES_PER_EPISODE >> 30} GB; "
            "lower particles or planner.beams"
        )


def require_memory(mission: Mission, particles: int, episodes: int, device: torch.device) -> None:
    """Refuse a pilot whose beliefs and traces alone would not fit."""
    needed = episodes * _resident_bytes(mission, particles)
    free = free_bytes(device)
    if needed > free:
        raise ValueError(
            f"these beliefs need {needed / 2**30:,.1f} GB, and {free / 2**30:,.1f} GB is free on {device}; "
            "lower episodes or particles"
        )


def _resident_bytes(mission: Mission, particles: int) -> int:
    records = (mission.horizon + 1) * (16 + 4 * len(mission.signals.names)) * len(mission.members)
    history = 3 * (mission.horizon + 1) * bool(mission.signals.hidden)
    return (4 * 24 + history) * len(mission.targets) * particles + 4 * records


def _edges(mission: Mission) -> int:
    return sum(1 if isinstance(one, Circle) else sum(map(len, one.rings)) for one in mission.regions.values())


def elements_per_candidate(mission: Mission, particles: int) -> int:
    """The size of the tour's largest tensors for one candidate."""
    targets = mission.signals.uncertain
    tabulated = min(targets, MOST_TABULATED)
    lookups = (tabulated + 1) * len(mission.signals.names) * tabulated
    return targets * particles + 8 * _edges(mission) + 4 * lookups * (particles > 0) + 64


def elements_per_step(mission: Mission, planner: PlannerSettings, particles: int) -> int:
    """The size of the largest tensors in one step of one episode's search."""
    if planner.traits.holds_route:
        return planner.beams * max(control_counts(mission)) * elements_per_candidate(mission, particles)
    signals = len(mission.signals.names)
    traces = (signals + sum(1 for _ in walk(mission.formula)) // 4) * (mission.horizon + 1)
    candidates = search_size(mission, planner)[0] * max(control_counts(mission))
    trials = 13 * signals * traces if planner.traits.tries_sightings else 0
    return max(candidates * (mission.signals.uncertain * particles + traces + 4 * _edges(mission)), trials)


def footprint_of(mission: Mission, planner: PlannerSettings, particles: int, episodes: int = 0) -> Footprint:
    """An upper estimate for one episode: uncompiled, and on a GPU with every episode's search under way at once.

    It includes a share of the mission's value tables, if the number of `episodes` that share them is given.
    """
    is_wide = planner.traits.holds_route and particles > FEWEST_PARTICLES
    side = resolution_of(mission).side if is_wide else None
    points = side**2 // 16 if side else particles
    search, held = 4 * 6 * elements_per_step(mission, planner, points), _resident_bytes(mission, particles)
    if not planner.traits.holds_route:
        return Footprint(held + search, held + search)
    if len(mission.members) > 1 and not side:
        search += 4 * COMPANY_STEPS * mission.signals.uncertain * points
    if mission.targets and episodes:  # each kind of drone has a table, with up to two columns for a site
        held += 4 * 2 * planner.tour.abstraction.most_entries * len(set(likenesses(mission))) // episodes
    return Footprint(held + search, held + search // OUTSIDE_PIECES, searches_seldom=True)


def rehearsals_for(mission: Mission, config: RehearsalConfig, has_table: bool) -> int:
    """How many episodes can be afforded to check a score. Each step may search over all the steps that are left."""
    horizon, drones = max(mission.horizon, 1), len(mission.members)
    searched = min(horizon, config.table_steps) if has_table and drones == 1 else horizon
    work = drones * max(mission.signals.uncertain, 1) * horizon * searched
    return min(config.episodes[-1], config.work // work)


def repays_compiling(
    mission: Mission, planner: PlannerSettings, particles: int, episodes: int, kind: str = "cpu"
) -> bool:
    """`kind` is the type of the device."""
    if not planner.traits.searches or (planner.traits.holds_route and not mission.targets):
        return False
    steps = len(mission.members) * mission.horizon // 2 * min(search_size(mission, planner)[1], 24)
    if kind != "cpu":
        searching = min(1, episodes / TOUR_STEPS_PER_SEARCH) if planner.traits.holds_route else 1
        return searching * steps > DEPTHS_WORTH_COMPILING
    return episodes * steps * elements_per_step(mission, planner, particles) > PAIRS_WORTH_COMPILING
