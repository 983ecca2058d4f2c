"""The default planner: before each search it works out what matters, and in which order to visit it."""

import itertools
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.mission.schema import Mission
from torch_prstl.models.batch import position, spread
from torch_prstl.models.world import start_states
from torch_prstl.planning.beam_search import BeamSearch
from torch_prstl.planning.detours import UNREACHABLE, Detours, Fields
from torch_prstl.planning.forward_search import rank_of
from torch_prstl.planning.goals import Goals, landmarks_of, survey
from torch_prstl.planning.knobs import K
from torch_prstl.planning.relevance import TrialSchedule, relevance
from torch_prstl.planning.tail import arrivals, tail_misses, timetable
from torch_prstl.planning.task import Plan, Situation
from torch_prstl.planning.tour import Context, Memory, approach
from torch_prstl.planning.traces import forecast_scores
from torch_prstl.planning.travel import Scales

MOST_ORDERS = 64


class TourPlanner:
    def __init__(self, search: BeamSearch, banned: Bool[Tensor, "region time"], missions: Sequence[Mission]) -> None:
        self.search, self.banned, self.task = search, banned, search.task
        self.trials = TrialSchedule(missions[0].formula, self.task, banned.device)
        self.moves = _moves(sum(self.task.helps), len(self.task.signals)).to(banned.device)
        self.detours = None
        if any(self.task.harms[self.task.targets :]):
            starts = torch.stack(position(start_states(missions).unbind(1)), 1)
            self.detours = Detours(missions, starts, banned.device)

    def first_notes(self) -> list[int]:
        """The notes are each signal's place in the tour. Those that cannot help stay at its end."""
        order = sorted(range(len(self.task.signals)), key=lambda signal: not self.task.helps[signal])
        return [order.index(signal) for signal in range(len(order))]

    def plan(self, situation: Situation, time: int) -> Plan:
        task, world, width = self.task, situation.world, self.search.width
        trials = self.trials.at(time)
        relevant = relevance(task, situation.past, trials)
        banned = self.banned | relevant.fatal[:, task.targets :]
        landmarks, outlines = landmarks_of(situation)
        remaining = task.horizon - trials.now
        goals = survey(world, situation.scales, landmarks, outlines, relevant, remaining)
        detours = self._detours(situation, goals, banned, time)
        hops = _hops(situation.scales, goals, detours, task.targets)
        table = timetable(goals, relevant.wanted, relevant.useful, hops, world.false_alarm, task.targets, remaining)

        need = relevant.useful.any(-1).float()[..., None]
        unseen = torch.ones_like(landmarks[0])[:, :, None]
        agent = tuple(part[:, None, None] for part in situation.state)
        travel, exit_steps = approach(world, situation.scales, goals, detours, agent, landmarks, unseen[:, :, None])
        past, places = situation.past_misses()[:, :, None], situation.notes
        # The order improves by one move a step; the first plan has no order to start from.
        for _ in range(sum(task.helps) if time == 0 and sum(task.helps) > 4 else 1):
            orders = self.moves.T[places]
            flight, searching = arrivals(table, orders, need.expand_as(orders), travel.expand_as(orders), trials.now)
            tail = tail_misses(table, flight, searching, exit_steps.expand_as(orders), trials.now)
            future = self.trials.steps > time
            rank = rank_of(forecast_scores(task, torch.where(future, tail, past)))
            rank[:, 0] *= 1 - K["stick"]
            places = orders.gather(2, rank.argmax(1)[:, None, None].expand_as(need))[..., 0]

        carried = (past, situation.belief.weights[:, :, None], need, unseen)
        misses, weights, need, unseen = (part.expand(-1, -1, width, *part.shape[3:]) for part in carried)
        context = Context(goals, table, detours, relevant.decisive, places)
        outcome = self.search.run(situation, time, banned, context, Memory(misses, weights, need, landmarks, unseen))
        return Plan(outcome.control, outcome.conjuncts, outcome.candidates, outcome.routes, places)

    def _detours(self, situation: Situation, goals: Goals, banned: Tensor, time: int) -> Fields | None:
        if self.detours is None:
            return None
        obstacles = banned[..., time + 1 : time + 1 + self.search.rules.lookahead].any(-1)
        fields = self.detours.to(situation.number, obstacles, goals.anchor)
        # A ban that ends can be waited out, and a target that is cut off may still be seen from afar.
        lifted = torch.where(banned, self.trials.steps, 0).amax(-1) + 1
        wait = torch.where(obstacles & (lifted <= self.task.horizon), lifted - time, 2 * self.task.horizon).amin(1)
        metres = torch.minimum(fields.metres, spread(wait * situation.scales.speed, fields.metres))
        targets = self.task.targets
        metres[:, :targets] *= fields.metres[:, :targets] < UNREACHABLE / 2
        return fields._replace(metres=metres)


def _hops(scales: Scales, goals: Goals, detours: Fields | None, targets: int) -> Float[Tensor, "row signal signal"]:
    """Steps from each goal to each other, with one turn on the way."""
    x, y = goals.anchor
    metres = ((x[:, :, None] - x[:, None]).square() + (y[:, :, None] - y[:, None]).square()).sqrt()
    if detours is not None:
        metres = metres + detours.at(goals.anchor).transpose(1, 2)
    return (metres - K["hop"] * spread(scales.sight, metres) * 0.5).clamp(min=0) / spread(
        scales.speed, metres
    ) + spread(K["a"] / scales.turn, metres)


def _moves(goals: int, signals: int) -> Int[Tensor, "move signal"]:
    """Ways to rearrange the first `goals` places, starting with none: all of them, or one goal moved elsewhere."""
    if goals <= 4:
        moves = [list(order) for order in itertools.permutations(range(goals))]
    else:
        moves = [list(range(goals))]
        pairs = sorted(
            itertools.permutations(range(goals), 2), key=lambda pair: (min(pair) > 0, abs(pair[0] - pair[1]))
        )
        for origin, destination in pairs[: MOST_ORDERS - 1]:
            order = list(range(goals))
            order.insert(destination, order.pop(origin))
            moves.append(order)
    return torch.tensor([[*move, *range(goals, signals)] for move in moves], dtype=torch.long)
