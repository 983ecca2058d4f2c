"""Which belief rollout suits a mission."""

from collections.abc import Sequence
from typing import NamedTuple

from torch_prstl.mission.schema import Mission
from torch_prstl.planning.tour.automata.build import Automaton
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.interfaces import BeliefRollout
from torch_prstl.planning.tour.rollout.grid import GridRollout
from torch_prstl.planning.tour.rollout.particles import ParticleRollout


class Rollouts(NamedTuple):
    first: BeliefRollout | None  # for the search before take-off; None if the search is to ignore the targets
    later: BeliefRollout | None  # for those in flight
    plain: BeliefRollout  # one that knows nothing of the automata, for calibration
    grid_side: int | None  # None for particles
    replayable: bool = True  # `later` needs nothing of the host, so a search can be recorded as CUDA graphs


def choose_rollouts(mission: Mission, automata: Sequence[Automaton], side: int | None, config: TourConfig) -> Rollouts:
    """For one drone's mission, whose prior needs a grid of this `side` or none."""
    plain = ParticleRollout() if side is None else GridRollout(side, mission.horizon)
    if not any(automaton.names_target for automaton in automata):
        return Rollouts(None, None, plain, side)
    if side is not None:
        return Rollouts(plain, plain, plain, side, replayable=False)
    return Rollouts(ParticleRollout(config.rollout.stratified), plain, plain, side)
