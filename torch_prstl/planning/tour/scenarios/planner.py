"""Replans on scenarios: it sizes the local search to the job, and makes its result the incumbent.

Local search cannot be relied on to find a way through narrow gaps. So the first route starts from that of the beam
search, which then ignores the targets and only meets the hard constraint. That search is called again whenever local
search is left with a route that is unsafe, or that has lost its last chance. A large constraint makes the beam search
slow, so there the local search goes first.
"""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torch_prstl.models.team import Team
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.scenarios.improver import Best, Improver, Job
from torch_prstl.planning.tour.scenarios.roadmap import Roadmap, roadmap_of
from torch_prstl.planning.tour.scenarios.sample import Shape
from torch_prstl.planning.tour.scenarios.traces import Routes
from torch_prstl.planning.tour.team.plan import Plans
from torch_prstl.planning.tour.trust import is_large
from torch_prstl.planning.traffic import rolled_out
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import map_tensors, pieces, put_rows, take_rows, zip_tensors

# As many rows are improved at once as keep their traces to so many words: on a GPU, and on a CPU.
WORDS_AT_ONCE = (1 << 25, 1 << 21)


class ScenarioPlanner:
    def __init__(self, drones: Sequence[DronePlanner], team: Team, settings: PlannerSettings) -> None:
        """`team` has a row for each variant. It keeps nothing of any episode, so forks share it."""
        self.drones, self.problem, self.team = drones, drones[0].problem, team
        self.sampling = self.problem.config.sampling
        self.config = self.problem.config.local_search
        mission = self.problem.missions[0]
        self._furthest = max(self.sampling.lookahead, self.sampling.lookahead_per_site * len(self.problem.sites))
        self._lookahead = max(settings.lookahead or self._furthest, self.sampling.least_lookahead)
        self._targets = max(len(mission.targets), 1)
        self._is_large = is_large(mission, self.problem.config.trust)
        self._is_guarded = bool(self.problem.constraints.parts) or team.separation is not None
        self._roadmaps = tuple(_roadmap(drone.problem) for drone in drones)
        pairs = self.sampling.fewest * self._targets * min(self._lookahead, self.problem.task.horizon + 1)
        proposals = min(
            self.config.proposals * settings.beams,
            max(self.config.pairs_per_round // pairs, self.config.fewest_proposals),
        )
        self.improver = Improver(self.problem, 2 + proposals)

    def replan(
        self, request: Request, plans: Plans, search: Callable[[Request], Tensor]
    ) -> tuple[Int[Tensor, " row"], Bool[Tensor, " row"]]:
        """New routes for the request's rows of the whole batch's `plans`, which `search` changes by beam search.

        Gives the number of candidates scored, and where the score is only a rough estimate.
        """
        is_seeded = request.time == 0 and self._is_guarded and not self._is_large
        searched = search(request) if is_seeded else 0
        had_hope = (
            plans.incumbents[0].chances[request.rows, request.time] > self.problem.config.worth.least_chance
        ) | (request.time == 0)
        best, candidates = self._improve(request, plans)
        if self._is_guarded and not is_seeded:
            is_new = ~torch.stack([one.infeasible[request.rows] for one in plans.incumbents]).any(0)
            is_stuck = (best.safety.conditional[:, 0] > 0) | (had_hope & (best.worth.chance[:, 0] == 0))
            if len(rows := (best.safety.breaks[:, 0] | (is_new & is_stuck)).nonzero()[:, 0]):
                candidates[rows] += search(some := take_rows(request, rows))
                if not deadline().has_cut:
                    candidates[rows] += self._improve(some, plans)[1]
        is_short = self.shape(request.time).steps < self.problem.task.horizon - request.time
        is_random = any(world.agent.draws for world in self.team.worlds)
        gust = self.team.world.gust[request.variant]
        is_rough = (
            (best.worth.blind[:, 0] < self.problem.config.worth.settled)
            & ((gust > 0) | bool(self.problem.task.targets))
            | is_short
            | is_random
        )
        return candidates + searched, is_rough & (plans.incumbents[0].chances[request.rows, request.time] > 0)

    def shape(self, time: int) -> Shape:
        """The scenarios for a search at `time`. A long mission with many targets gets fewer."""
        config = self.sampling
        is_paired = any(one.is_hidden for one in self.improver.parts.groups)
        steps = min(self._lookahead, self.problem.task.horizon - time)
        grain = 64 << is_paired
        count = config.under_bounds if self.problem.search.bounds.pairs else config.usual
        count = max(config.fewest, min(count, config.pairs_per_route // (steps * self._targets)))
        if not (self.problem.task.targets or any(world.agent.draws for world in self.team.worlds)):
            count = config.fewest
        return Shape(max(count // grain, 1) * grain, steps, is_paired)

    def _improve(self, request: Request, plans: Plans) -> tuple[Best, Int[Tensor, " row"]]:
        config = self.config
        time = request.time
        shape = self.shape(request.time)
        options = self.improver.options
        steps = max(shape.steps, min(self._furthest, self.problem.task.horizon - time) * self._is_guarded)
        pairs = (
            len(self.drones)
            * options
            * shape.steps
            * (shape.scenarios * self._targets + config.region_pairs * len(self.team.world.regions))
        )
        budget = config.later_pairs if time else config.first_pairs
        steering = len(self.drones) * steps * config.steering_pairs
        restarts = 1 if time else max(1, min(config.restarts, budget // (2 * config.first_rounds * pairs)))
        rounds = config.later_rounds if time else config.first_rounds * config.restarts // restarts
        rounds = max(1, min(rounds, budget // (restarts * pairs + steering)))
        words = (
            restarts
            * options
            * len(self.drones) ** 2
            * len(self.problem.task.signals)
            * (time + steps)
            * shape.scenarios
            // 64
        )
        own, each = take_rows(plans, request.rows), []
        deadline().begin()
        for rows in pieces(
            torch.arange(len(request.rows), device=request.rows.device),
            max(1, WORDS_AT_ONCE[request.rows.is_cpu] // words),
        ):
            job = self._job(*take_rows((request, own), rows), steps)
            if time:
                hoped = own.incumbents[0].chances[rows, max(time - config.memory, 0) : time + 1].amax(1)
                each.append(self.improver.later(job, shape, rounds, hoped))
            else:
                each.append(
                    (self.improver.first(job, shape, rounds, restarts), torch.full_like(rows, rounds * restarts))
                )
        best, counts = zip_tensors(torch.cat, each)
        self._adopt(request, own, best, min(config.longest_wait, -(-pairs // config.pairs_per_step)))
        put_rows(plans, own, request.rows)
        return best, 1 + counts * options * (len(self.drones) + (len(self.drones) > 1))

    def _job(self, request: Request, plans: Plans, steps: int) -> Job:
        team = take_rows(self.team, request.variant)
        time = request.time
        scenes = []
        routes = []
        spent = sum(one.spent[:, time] for one in plans.incumbents) * self.problem.search.bounds.lasting
        for drone, world, incumbent in zip(self.drones, team.worlds, plans.incumbents, strict=True):
            scene = take_rows(drone.problem.scene, request.variant)
            scene = scene._replace(world=world, disturbance=request.disturbance, budgets=scene.budgets - spent)
            scenes.append(scene if plans.team is None else plans.team.seen_by(drone.index, scene))
            controls = incumbent.controls[:, None, time : time + steps].clamp(min=0)
            routes.append(Routes(controls, rolled_out(world, incumbent.pose.unbind(1), controls)))
        roadmaps = take_rows(self._roadmaps, request.variant)
        return Job(request, tuple(scenes), roadmaps, team, self.drones[0].safety_depth(request), tuple(routes))

    def _adopt(self, request: Request, plans: Plans, best: Best, interval: int) -> None:
        """A route that is unsafe only gives its score: the beam search knows better how to break the least."""
        safety, worth = map_tensors(lambda tensor: tensor[:, 0], (best.safety, best.worth))
        config, time, horizon, is_safe = self.config, request.time, self.problem.task.horizon, ~safety.breaks
        is_infeasible = torch.stack([one.infeasible for one in plans.incumbents]).any(0)
        # That no scenario succeeds does not show that the mission is lost.
        floor = self.problem.config.worth.least_chance * ~(
            worth.is_lost | safety.breaks | (is_infeasible & (safety.conditional == 0))
        )
        wait = torch.where((worth.blind >= config.sure) | worth.is_lost, config.longest_wait, interval)
        is_settled = worth.is_over & (request.disturbance == 0) & (time + best.routes[0].controls.shape[2] == horizon)
        due = torch.where(
            is_settled & (not self.improver.parts.conditional),
            horizon,
            time + wait.clamp(max=max(worth.risks.shape[1] // 2, 1)),
        )
        risks = worth.risks[:, torch.arange(horizon - time, device=due.device).clamp(max=worth.risks.shape[1] - 1)]
        for drone, incumbent, routes in zip(self.drones, plans.incumbents, best.routes, strict=True):
            is_first = drone.index == 0
            controls = torch.full_like(incumbent.controls[:, time:], -1)
            controls[:, : routes.controls.shape[2]] = routes.controls[:, 0]
            controls[~request.flying[:, drone.index]] = -1
            incumbent.controls[is_safe, time:], incumbent.pose[is_safe] = controls[is_safe], routes.path[is_safe, 0, 0]
            incumbent.due[is_safe], incumbent.coast[is_safe], incumbent.truncated[is_safe] = due[is_safe], 0, False
            # The first drone holds the team's score and its risk.
            incumbent.chances[:, time:] = worth.chance.maximum(floor)[:, None] if is_first else 1
            incumbent.spent[:, time + 1 :] = incumbent.spent[:, time, None] + risks * is_first
            incumbent.blame.copy_((blame := 1 - worth.parts + 1e-12) / blame.sum(1, keepdim=True))
            incumbent.reliability.fill_(1)
            incumbent.watched[:, time:, : worth.matters.shape[1]] = worth.matters[:, None]
            if plans.team is not None:
                plans.team.chart(drone, request, incumbent, torch.arange(len(due), device=due.device))
                plans.team.conflicts.logical_and_(safety.breaks)


def _roadmap(problem: Problem) -> Roadmap | None:
    config, scene = problem.config.roadmap, problem.scene
    margin = 0 if scene.world.margin is None else scene.world.margin
    return roadmap_of(problem.walls(), config.room * scene.scales.speed + margin, config)
