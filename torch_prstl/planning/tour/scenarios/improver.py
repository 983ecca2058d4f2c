"""Stochastic local search on whole routes: each round proposes changes to the best route so far, and keeps the best.

The route in hand is always one of the options, and options are ordered by their safety first. So a route that keeps
the safety parts and the separation is only ever replaced by another that does. In a team an option changes one drone's
route, or makes the same kind of change to all of them.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.models.noise import Stream, uniform
from torch_prstl.models.team import Team
from torch_prstl.planning.tour.drone import Request
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.scenarios.parts import Parts
from torch_prstl.planning.tour.scenarios.places import drifts_of, places_for
from torch_prstl.planning.tour.scenarios.proposals import NOISE_SHAPE, proposed
from torch_prstl.planning.tour.scenarios.roadmap import Roadmap
from torch_prstl.planning.tour.scenarios.safety import Safety, safety_of
from torch_prstl.planning.tour.scenarios.sample import Scenarios, Shape, scenarios_of
from torch_prstl.planning.tour.scenarios.seeds import Sites, seeds_of
from torch_prstl.planning.tour.scenarios.steering import Guide, steered
from torch_prstl.planning.tour.scenarios.traces import Routes, together, traces_of
from torch_prstl.planning.tour.scenarios.worth import Worth, worth_of
from torch_prstl.planning.traffic import places_of, rolled_out
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import join, map_tensors, position, put_rows, take_rows, zip_tensors


class Job(NamedTuple):
    """The rows to be improved."""

    request: Request
    scenes: tuple[Scene, ...]  # of each drone, without proxies
    roadmaps: tuple[Roadmap | None, ...]  # of each drone
    team: Team
    depth: Int[Tensor, " row"]  # for which safety is checked
    routes: tuple[Routes, ...]  # each drone's incumbent, as its one option, with the path that it was meant to fly


class Best(NamedTuple):
    """With one option."""

    routes: tuple[Routes, ...]
    safety: Safety
    worth: Worth
    gain: Float[Tensor, "row 1"]  # in objective, over the route in hand


class Improver:
    def __init__(self, problem: Problem, options: int) -> None:
        self.problem = problem
        self.config = problem.config.local_search
        self.parts = Parts(problem.missions[0])
        self.options = options
        goals = problem.sites[problem.task.targets :]
        wants = [[term.literals >> 2 * goal & 1 for goal in goals] for term in self.parts.terms]
        self._wants = problem.scene.top_speed.new_tensor(wants).view(len(wants), len(goals))

    def first(self, job: Job, shape: Shape, rounds: int, restarts: int) -> Best:
        """Before take-off: several searches side by side, from the best of the seeds, on ever new scenarios."""
        rows = torch.arange(len(job.depth), device=job.depth.device)
        scenarios = self._scenarios(job, shape, 0)
        job, best = take_rows(
            (job, self._judged(job, self._seeds(job, scenarios), scenarios)), rows.repeat_interleave(restarts)
        )
        keys = torch.arange(restarts, device=rows.device).repeat(2, len(rows)).T
        for number in range(rounds):
            if deadline().cuts():
                break
            if number % self.config.fresh == 0:
                scenarios = self._scenarios(job, shape, 1 + number // self.config.fresh)
            best = self._round(job, best, scenarios, keys, number)
        sampling = self.problem.config.sampling
        times = max(1, min(sampling.held_out, sampling.held_out_pairs // max(scenarios.luck.numel(), 1)))
        # The winner is chosen, and scored, on scenarios that no search has seen.
        best = self._judged(
            job,
            best.routes,
            self._scenarios(job, shape._replace(scenarios=times * shape.scenarios), 255),
        )
        order = (best.worth.objective - 1e3 * best.safety.violation_level()).view(-1, restarts)
        return take_rows(best, restarts * rows + order.argmax(1))

    def later(
        self, job: Job, shape: Shape, rounds: int, hoped: Float[Tensor, " row"]
    ) -> tuple[Best, Int[Tensor, " row"]]:
        """In flight. A row goes on while it gains, or is well below the chance `hoped` for. Counts its rounds."""
        scenarios = self._scenarios(job, shape, 0)
        rows = torch.arange(len(hoped), device=hoped.device)
        flown = zip(job.scenes, job.request.agents, job.routes, strict=True)
        best = self._judged(
            job,
            [Routes(own.controls, rolled_out(scene.world, agent, own.controls)) for scene, agent, own in flown],
            scenarios,
        )
        result = map_tensors(torch.clone, best)
        counts = torch.zeros_like(rows)
        going = ~best.worth.is_over[:, 0] | (best.safety.violation_level()[:, 0] > 0)
        best = best._replace(routes=job.routes)
        for number in range(rounds):
            if len(some := going.nonzero()[:, 0]) == 0 or deadline().cuts():
                break
            if len(some) < len(rows):
                job, best, rows, hoped = take_rows((job, best, rows, hoped), some)
                scenarios = scenarios.of_rows(some)
            best = self._round(job, best, scenarios, rows.new_zeros(1, 2), number)
            put_rows(result, best, rows)
            counts[rows] += 1
            going = (best.gain[:, 0] > self.config.gain) | (best.worth.chance[:, 0] < self.config.drop * hoped)
        return result, counts

    def _scenarios(self, job: Job, shape: Shape, number: int) -> Scenarios:
        request = job.request
        return scenarios_of(
            job.team, request.belief, request.past[..., : request.time + 1], shape, request.time << 8 | number
        )

    def _round(self, job: Job, best: Best, scenarios: Scenarios, keys: Int[Tensor, "#row 2"], number: int) -> Best:
        noise = uniform(keys, job.request.time << 12 | number, Stream.PROPOSAL, (self.options, *NOISE_SHAPE))
        options = []
        drifts = drifts_of(scenarios)
        noise = noise.expand(len(job.depth), -1, -1, -1)
        for scene, roadmap, agent, own in zip(job.scenes, job.roadmaps, job.request.agents, best.routes, strict=True):
            path = own.path[:, 0] if scene.world.agent.dubins() is not None else pad(places_of(own.path[:, 0]), (0, 1))
            places = places_for(scene, scenarios, best.worth, self._wants)
            options.append(
                steered(scene, agent, proposed(scene, own.controls[:, 0], path, places, drifts, noise, roadmap), drifts)
            )
        return self._judged(job, options, scenarios)

    def _seeds(self, job: Job, scenarios: Scenarios) -> list[Routes]:
        """Each drone's incumbent, and its share of some tours and sweeps of all that is sought."""
        signals, task, scene = self.problem.sites, self.problem.task, job.scenes[0]
        sought = sorted({task.owners[at] for at in range(task.targets) if task.helps[at]})
        named = [[at for at in range(task.targets) if task.owners[at] == target] for target in sought]
        serves = [
            [any(term.literals >> 2 * at & 1 for at in own) for term in self.parts.terms]
            for own in [*named, *([at] for at in signals[task.targets :])]
        ]
        clouds = [join(tuple(part[:, target, 0, 0] for part in position(scenarios.targets))) for target in sought]
        clouds += join(scene.outlines).unbind(1)
        guides = [
            Guide(own.controls, own.path.new_zeros(*own.controls.shape, 3), 0 * own.controls) for own in job.routes
        ]
        if clouds:
            sites = Sites(
                clouds, np.array(serves), np.array([min(one.horizon, task.horizon) for one in self.parts.formulas])
            )
            seeds = seeds_of(
                job.scenes, job.roadmaps, job.request.agents, sites, job.routes[0].controls.shape[2], self.options
            )
            guides = [zip_tensors(lambda parts: torch.cat(parts, 1), pair) for pair in zip(guides, seeds, strict=True)]
        return [
            steered(*each, drifts_of(scenarios)) for each in zip(job.scenes, job.request.agents, guides, strict=True)
        ]

    def _judged(self, job: Job, options: Sequence[Routes], scenarios: Scenarios) -> Best:
        """The best of the team's options. Each drone's option 0 is its route in hand."""
        drones, scene = range(len(options)), job.scenes[0]
        numbers, rows = (torch.arange(size, device=job.depth.device) for size in options[0].controls.shape[1::-1])
        traces = [traces_of(*each, scenarios) for each in zip(job.scenes, drones, options, strict=True)]
        picks = [numbers] * len(drones)
        if len(drones) > 1 and len(numbers) > 1:
            picks = [torch.cat([numbers * (mover in (drone, -1)) for mover in (-1, *drones)]) for drone in drones]
            traces = [
                map_tensors(partial(torch.index_select, dim=1, index=own), one)
                for one, own in zip(traces, picks, strict=True)
            ]
        team = together(traces)
        safety = safety_of(self.parts, scene, job.request, team, job.team.separation, job.depth)
        worth = worth_of(self.parts, self.problem.search.bounds, scene, team, scenarios)
        violation_level = safety.violation_level()
        is_less_safe = violation_level > violation_level.amin(1, keepdim=True)
        best = worth.objective.masked_fill(is_less_safe, -torch.inf).argmax(1)
        routes = tuple(
            Routes._make(part[rows, own[best], None] for part in one) for one, own in zip(options, picks, strict=True)
        )
        return Best(
            routes,
            *map_tensors(
                lambda tensor: tensor[rows, best, None], (safety, worth, worth.objective - worth.objective[:, :1])
            ),
        )
