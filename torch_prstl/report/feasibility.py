"""The route that `check=true` draws, and what can truly be said of it.

No planner's score is used, since an estimate of 0 proves nothing. Routes are judged by the semantics on sampled worlds.
"None found" is said only when the search also fails on the mission's certain part, in which every sighting goes well.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.logic import formula as syntax
from torch_prstl.logic.formula import Constant, Formula
from torch_prstl.logic.structure import aim
from torch_prstl.mission.loading import build_mission
from torch_prstl.mission.schema import Mission
from torch_prstl.mission.vehicle import agent_draws
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.simulation.logbook import Logbook
from torch_prstl.simulation.recording import Recording
from torch_prstl.simulation.route import RouteReport, judge_flight
from torch_prstl.simulation.simulator import Episode, blind_flights, simulate
from torch_prstl.sweeps.config.study import Cell

_MOST_SAMPLES, _MOST_SAMPLED_STEPS = 20_000, 5_000_000
# A mission that calls for reacting to sightings has no good blind route, so a low chance says little by itself.
_LOW_CHANCE, _TRIALS = 0.1, 8
_CPU = torch.device("cpu")


class Finding(NamedTuple):
    poses: Float[Tensor, "point drone state"]  # the route, or else the best attempt
    is_found: bool
    description: str


def find_route(cell: Cell, allow_code: bool) -> Finding:
    """The route flown while nothing is seen; or if that never succeeds, a trial flight's, or the certain part's."""
    mission, planner = cell.mission, cell.planner if cell.planner.traits.predicts_success else PlannerSettings()
    options: dict[str, Any] = {"particles": cell.particles, "device": _CPU, "compile": False}
    (poses,), (controls,) = blind_flights([mission], planner, seed=cell.seed, **options)
    chance, witness, trials = _judged(cell, controls), None, ""
    if chance.probability < _LOW_CHANCE and _samples(mission) > 1:
        flights = simulate([Episode(mission, cell.seed, number) for number in range(_TRIALS)], planner, **options)
        trials = f"\nwith replanning, {int(flights.success.sum())} of {_TRIALS} trial flights succeeded"
        witness = _first_success(flights)
    if chance.probability == 0 and witness is None:
        certain = certain_part(mission, allow_code)
        if judge_flight(certain, controls, samples=1, seed=0, device=_CPU).probability == 0:
            witness = _first_success(simulate([Episode(certain, 0, 0)], replace(planner, lookahead=None), **options))
            if witness is None:
                return Finding(poses, False, _none_found(mission))
    if chance.probability == 0 and witness is not None:
        assert witness.poses is not None
        poses, chance = witness.poses, _judged(cell, witness.controls)
    return Finding(poses, True, f"found, of {len(poses) - 1} steps{_chance_text(mission, chance)}{trials}")


def certain_part(mission: Mission, allow_code: bool) -> Mission:
    """The mission without gusts, and with each mention of a target replaced by the truth value that helps."""
    formula = _at_best(aim(mission.formula), True, mission)
    changes = {"formula": formula, "horizon": mission.horizon, "wind": {"steady": mission.wind.steady}}
    changes["parameters"] = None  # their values are in the formula
    return build_mission(mission.to_dict() | changes, None, allow_code=allow_code)


def _at_best(node: Formula, wanted: bool, mission: Mission) -> Formula:
    """`wanted` is the value of `node` that helps the mission."""
    if isinstance(node, syntax.Name | syntax.Predicate):
        return Constant(wanted) if syntax.subject_of(node) in mission.targets else node
    if isinstance(node, syntax.Threshold):  # on a trace of 0 and 1, it is a constant, its operand or the negation
        if node.admits(0.0) == node.admits(1.0):
            return Constant(node.admits(0.0))
        return _at_best(node.inner if node.admits(1.0) else ~node.inner, wanted, mission)
    if isinstance(node, syntax.Not):
        return ~_at_best(node.inner, not wanted, mission)
    if isinstance(node, syntax.Implies):
        return syntax.Implies(_at_best(node.left, not wanted, mission), _at_best(node.right, wanted, mission))
    if isinstance(node, syntax.And | syntax.Or):
        return type(node)(*(_at_best(part, wanted, mission) for part in node.parts))
    operands = {key: part for key, part in vars(node).items() if isinstance(part, Formula)}
    return replace(node, **{key: _at_best(part, wanted, mission) for key, part in operands.items()})  # type: ignore[type-var]


def _first_success(flights: Recording) -> Logbook | None:
    return Logbook.of(flights, int(flights.success.nonzero()[0])) if flights.success.any() else None


def _samples(mission: Mission) -> int:
    is_random = mission.targets or mission.wind.gust > 0 or any(agent_draws(one.agent) for one in mission.members)
    return min(_MOST_SAMPLES, _MOST_SAMPLED_STEPS // (mission.horizon + 1)) if is_random else 1


def _judged(cell: Cell, controls: Int[Tensor, "step drone"]) -> RouteReport:
    return judge_flight(cell.mission, controls, samples=_samples(cell.mission), seed=cell.seed, device=_CPU)


def _none_found(mission: Mission) -> str:
    given = ", even if every sighting goes well" * bool(mission.targets)
    return f"none found that meets the regions and deadlines{given}; see docs/planning.md, When a mission fails"


def _chance_text(mission: Mission, chance: RouteReport) -> str:
    if (samples := _samples(mission)) == 1:
        return ""
    if chance.probability < 0.001:
        wins = f"{round(chance.probability * samples)} of {samples:,} samples"
        return f", that meets the regions and deadlines; flown blind, it succeeds in {wins}"
    return f"; flown blind, its true probability is {chance.probability:.3f} ± {chance.standard_error:.3f}"
