"""What a team holds besides each drone's incumbent: the allocation, and where each route goes."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from torch_prstl.belief.filter import thinned
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.constraints.hard import ASSUMED, FAR, OUTSIDE
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.incumbent import ARCHIVE_KEYS, Incumbent
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.search.legs import bands_of, clearances_of, tolerance
from torch_prstl.planning.tour.team.mates import UNREACHABLE, Mate, Mates
from torch_prstl.planning.traffic import Traffic, places_of, rolled_out
from torch_prstl.runtime.tensors import take_rows

LEGS_AT_ONCE = 16
# As `ARCHIVE_KEYS`, after `route_crew_`.
TEAM_ARCHIVE_KEYS = {
    "paths": "paths",
    "bands": "bands",
    "search_ends": "hunts",
    "decisive": "counts",
    "labels": "labels",
    "mine": "mine",
    "coalitions": "squads",
    "searches": "works",
    "goals": "charges",
    "blackout": "blackout",
    "flying": "flying",
    "conflicts": "clashes",
}


class TeamPlan(NamedTuple):
    paths: Float[Tensor, "row drone time state"]
    bands: UInt8[Tensor, "row drone time region"]  # of the leg that ends then
    search_ends: Int[Tensor, "row drone"]  # the time until which its route is meant for the targets
    decisive: Bool[Tensor, "row drone time target"]  # see `Route`
    labels: Int[Tensor, "row label"]  # these four as in an `Allocation`
    mine: Bool[Tensor, "row drone automaton"]
    coalitions: Bool[Tensor, "row drone drone"]
    searches: Bool[Tensor, "row drone"]
    goals: Bool[Tensor, "row drone region"]  # those assigned to it
    blackout: Int[Tensor, "row drone target"]  # the steps since its latest picture
    flying: Bool[Tensor, "row drone"]
    conflicts: Bool[Tensor, " row"]  # the routes break the separation

    @staticmethod
    def blank(problems: Sequence[Problem], rows: int, labels: int) -> "TeamPlan":
        """No routes and no allocation yet."""
        task = problems[0].task
        scene = problems[0].scene
        each = (rows, len(problems))
        times = task.horizon + 1
        regions = len(task.signals) - task.targets
        whole = scene.variant

        def flags(*shape: int) -> Tensor:
            return whole.new_zeros(*each, *shape, dtype=torch.bool)

        return TeamPlan(
            paths=scene.top_speed.new_zeros(*each, times, max(len(problem.start) for problem in problems)),
            bands=whole.new_full((*each, times, regions), FAR, dtype=torch.uint8),
            search_ends=whole.new_zeros(each),
            decisive=flags(times, task.targets),
            labels=whole.new_zeros(rows, labels),
            mine=flags(len(problems[0].parts_of)),
            coalitions=flags(len(problems)) | torch.eye(len(problems), dtype=torch.bool, device=whole.device),
            searches=flags(),
            goals=flags(regions),
            blackout=whole.new_zeros(*each, task.targets),
            flying=~flags(),
            conflicts=whole.new_zeros(rows, dtype=torch.bool),
        )

    def blind(self, config: TourConfig) -> Bool[Tensor, "row drone target"]:
        """The cameras that are not counted on. If no drone can see a target, all are, for want of anything better."""
        blind = self.blackout >= config.team.blind_steps
        return blind & (~blind & self.flying[..., None]).any(1, keepdim=True)

    def seen_by(self, drone: int, scene: Scene) -> Scene:
        """A drone's scene for these rows, in which it makes no signal true that it now cannot."""
        assert scene.world.heeded is not None
        blind = torch.nn.functional.pad(self.blind(scene.config)[:, drone], (0, len(scene.world.regions)))
        heeded = scene.world.heeded & ~blind & self.flying[:, drone, None]
        return scene._replace(world=scene.world._replace(heeded=heeded))

    def chart(
        self, drone: DronePlanner, request: Request, incumbent: Incumbent, rows: Tensor, checked: Tensor | None = None
    ) -> None:
        """Note, in these `rows`, where a drone's `incumbent` will take it.

        Past the steps that are `checked`, it is taken to stay on the side of each region where it then is.
        """
        time = request.time
        scene = take_rows(drone.problem.scene, request.variant)
        agent = request.agents[drone.index]
        path = rolled_out(scene.world, agent, incumbent.controls[:, None, time:-1].clamp(min=0))[:, 0]
        self.paths[rows, drone.index, time:, : len(agent)] = path
        if not scene.world.regions:
            return
        scene = scene._replace(disturbance=request.disturbance)
        steps, each = torch.arange(1, path.shape[1], device=path.device), []
        for some in steps.split(max(LEGS_AT_ONCE, 4096 // len(path))):
            legs = path[:, some - 1].unbind(-1), path[:, some].unbind(-1)
            each.append(bands_of(clearances_of(scene.world, *legs) / tolerance(scene, some)[..., None]))
        last = steps.minimum((drone.safety_depth(request) if checked is None else checked)[:, None]) - 1
        self.bands[rows, drone.index, time + 1 :] = torch.cat(each, 1).byte()[torch.arange(len(path))[:, None], last]

    def traffic(self, drone: int, time: int, separation: Tensor, steps: Int[Tensor, "row drone"]) -> Traffic:
        """The routes that a drone has to keep clear of from `time` on, each for so many `steps`."""
        is_other = torch.arange(self.flying.shape[1], device=steps.device) != drone
        within = torch.arange(self.paths.shape[2] - 1 - time, device=steps.device) < steps[..., None]
        room = separation[:, None, None] * (within & (self.flying & self.flying[:, drone, None] & is_other)[..., None])
        return Traffic(places_of(self.paths[:, :, time:]), room)

    def mates(
        self,
        drones: Sequence[DronePlanner],
        drone: int,
        request: Request,
        arrivals: Float[Tensor, "row drone region"],
        own: Bool[Tensor, "row target"],
        unplanned: Bool[Tensor, "row drone"],
    ) -> Mates:
        """What a drone's search is told of the others, but for their traffic and its posts.

        A mate that is `unplanned` is assumed to meet each region from its `arrivals` on. `own` are the targets for
        which the looks of other coalitions count.
        """
        time, device, problem = request.time, unplanned.device, drones[0].problem
        others = self.flying & (torch.arange(len(drones), device=device) != drone)
        steps = torch.arange(1, self.paths.shape[2] - time, device=device)
        bands = torch.where((others & ~unplanned)[..., None, None], self.bands[:, :, time + 1 :], FAR).amin(1).long()
        soonest = torch.where((others & unplanned)[..., None], arrivals, torch.inf).amin(1)
        bands = bands.masked_fill((steps[:, None] >= soonest[:, None]) & (bands >= OUTSIDE), ASSUMED)

        coalition = self.coalitions[:, drone]
        lengths = (self.search_ends - time).clamp(min=0) * (others & (coalition | own.any(1, keepdim=True)))
        longest, searchers = int(lengths.max()), []
        travel = self.paths.new_full((len(others), longest + 1, len(problem.sites)), UNREACHABLE)
        landmarks = thinned(request.belief, problem.config.team.landmarks) if longest else request.belief
        rows = torch.arange(len(others), device=device)[:, None]
        ahead = torch.arange(1, longest + 2, device=device)
        for mate in (drones[at] for at in lengths.any(0).nonzero()[:, 0].tolist()):
            scene = self.seen_by(mate.index, take_rows(mate.problem.scene, request.variant))
            last = lengths[:, mate.index, None]
            times = time + ahead.minimum(last)
            path = self.paths[rows, mate.index, times].unbind(-1)[: len(mate.problem.start)]
            is_partner = coalition[:, mate.index, None, None]
            is_flown = (ahead <= last)[..., None]
            if (helps := is_partner & is_flown[:, :1]).any():
                travel = torch.where(helps, travel.minimum(mate.travel(scene, path, landmarks)), travel)
            decisive = self.decisive[rows, mate.index, times] & is_flown & is_partner
            searchers.append(Mate(scene.world, path, is_flown & (is_partner | own[:, None]), decisive))
        return Mates(bands, None, travel, torch.zeros_like(own), tuple(searchers))


class Plans(NamedTuple):
    """All that the default planner remembers of each episode."""

    incumbents: tuple[Incumbent, ...]
    team: TeamPlan | None  # None for one drone

    def by_archive_key(self) -> dict[str, Tensor]:
        """Its tensors, by their keys in a pilot archive."""
        team = {} if self.team is None else self.team._asdict()
        notes = {f"route_crew_{TEAM_ARCHIVE_KEYS[name]}": part for name, part in team.items()}
        for drone, incumbent in enumerate(self.incumbents):
            suffix = f"_{drone}" if drone else ""
            notes |= {f"route_{ARCHIVE_KEYS[name]}{suffix}": part for name, part in incumbent._asdict().items()}
        return notes

    def routes(self, row: int, time: int) -> list[Int[Tensor, "1 step"]]:
        """Each drone's controls from `time` on, for a picture. Escapes are left out, since they are not to be flown."""
        team, routes = self.team, []
        for drone, incumbent in enumerate(self.incumbents):
            end = None if team is None or not team.searches[row, drone] else int(team.search_ends[row, drone])
            routes.append(incumbent.controls[row, None, time : end and max(end, time + 1)])
        return routes
