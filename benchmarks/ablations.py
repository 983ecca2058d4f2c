"""Which of the default planner's heuristics earn their place? Each is taken out in turn.

    python benchmarks/ablations.py [SUITE ...] [--episodes 96] [--seed 0]

A row gives what changes without the heuristic: the success rate on the same episodes, with its standard error; the
gap between the first score and the success rate; and the time. One that costs nothing to remove is marked.
"""

import argparse
import logging
import random
import time
from collections.abc import Callable
from itertools import islice
from typing import Any, NamedTuple

import random_missions
import random_teams
import torch
from puzzle_kinds import KINDS, puzzles

import torch_prstl as prstl
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.simulation.simulator import Episode, simulate

PARTICLES = 512
# Missions that the value table flies, with a use for each of its heuristics.
TABULATED = (
    "F[0,{long}] a & F[0,{long}] b",
    "F[0,{long}] (a & F[0,12] b)",
    "F[0,{long}] a & G[0,{long}] (a -> F[0,20] b) & G[0,{long}] (b -> F[0,20] home)",
    "F[0,{long}] a & G[0,{long}] !wall & F[{short},{long}] home",
    "G[{short},{long}] F[0,8] a",
    "G[{short},{long}] (F[0,22] a & F[0,22] b)",
    "F[0,{long}] a & P<0.2 [F[0,{long}] b]",
)


class Suite(NamedTuple):
    missions: Callable[[random.Random], list[Any]]
    without: dict[str, Any]  # for each key of the config, the value that takes its heuristic out


def drawn(formulas: tuple[str, ...], rng: random.Random) -> list[dict]:
    return [random_missions.random_mission(rng, formula) for formula in formulas]


def teams(rng: random.Random) -> list[Mission]:
    samples = [random_teams.Sample(rng, *formula) for formula in random_teams.FORMULAS]
    return [sample.team(len(sample.agents), sample.separation) for sample in samples]


SUITES = {
    "targets": Suite(
        lambda rng: ["search", "surveillance", "retrieve", *drawn(3 * TABULATED, rng)],
        {
            "search.widening": 1,
            "search.widening_for_goals": 1,
            "search.cell": 1e-3,
            "search.neighbourhood": 1e-3,
            "search.turns_first": False,
            "search.lingering": 0.0,
            "constraints.exact_expiry": False,
            "abstraction.luck": 0.0,
            "abstraction.detours": False,
            "calibration.absence": 0.0,
            "rollout.stratified": False,
            "replanning.fewest_unseen": 0,
        },
    ),
    "regions": Suite(
        lambda rng: [one for kind in KINDS for one, _ in islice(puzzles(kind, rng.randrange(1000), None), 1)],
        {"search.cell": 1e-3, "search.neighbourhood": 1e-3, "search.refinements": 0, "abstraction.detours": False},
    ),
    "predicates": Suite(
        lambda rng: drawn(tuple(one for one in random_missions.WITH_PREDICATES if "distance(a)" in one), rng),
        {
            "worth.haste": 0.0,
            "worth.reaction_steps": 1e6,
            "local_search.restarts": 1,
            "local_search.drop": 0.0,
            "proposals.bends": 0.0,
            "proposals.direct": 0.0,
        },
    ),
    "grid": Suite(lambda rng: ["lost_person"], {"grid.edge_price": 0.0, "grid.most_tries": 1, "grid.level": 0.0}),
    "teams": Suite(
        teams,
        {
            "team.deference": 0.0,
            "team.teamwork": 0.0,
            "team.odds": 0.0,
            "team.wariness": 0.0,
            "team.retreats": (),
            "allocation.help": 0.0,
            "allocation.load": 0.0,
            "allocation.way": 0.0,
            "allocation.gain": (0.0, 1e-6, 1e-6),
        },
    ),
}


def flown(missions: list[Mission], episodes: int, config: TourConfig) -> tuple[torch.Tensor, float, float]:
    """Each episode's success; the mean gap between a mission's first score and its success rate; and the seconds."""
    began, successes, gaps = time.process_time(), [], []
    for mission in missions:
        some = [Episode(mission, 0, number) for number in range(episodes if mission.targets else 1)]
        settings, device = PlannerSettings(tour=config), torch.device("cpu")
        flights = simulate(some, settings, particles=PARTICLES, device=device, compile=False)
        successes.append(flights.success.float())
        gaps.append(abs(float(flights.satisfaction[:, 0].mean() - successes[-1].mean())))
    return torch.cat(successes), sum(gaps) / len(gaps), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    parser.add_argument("--episodes", type=int, default=96)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    for name in options.suites or SUITES:
        sources = SUITES[name].missions(random.Random(options.seed))
        missions = [one if isinstance(one, Mission) else prstl.load_mission(one) for one in sources]
        whole, gap, seconds = flown(missions, options.episodes, TourConfig())
        print(f"{name}: success {whole.mean():.3f}, score off by {gap:.3f}, {seconds:.0f} s", flush=True)
        for key, value in SUITES[name].without.items():
            success, new_gap, new_seconds = flown(missions, options.episodes, TourConfig().changed({key: value}))
            change, error = float((success - whole).mean()), float((success - whole).std()) / len(whole) ** 0.5
            is_idle = change >= -error and new_gap < gap + 0.01 and new_seconds < 1.2 * seconds
            figures = (
                f"success {change:+.3f} ± {error:.3f}  score {new_gap - gap:+.3f}  time ×{new_seconds / seconds:.2f}"
            )
            print(f"  {key:26}{figures}", "earns nothing here" * is_idle, flush=True)


if __name__ == "__main__":
    main()
