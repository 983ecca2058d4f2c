"""What a team holds besides each drone's route, and how that becomes the `Company` of one drone's search."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int, UInt8
from torch import Tensor

from torch_prstl.belief.filter import thinned
from torch_prstl.planning.tour.company import UNREACHABLE, Company, Mate
from torch_prstl.planning.tour.flyer import Case, Flyer, Held
from torch_prstl.planning.tour.legs import bands_of, leg_error, margins_of
from torch_prstl.planning.tour.promises import BANDS, GRANTED
from torch_prstl.planning.tour.scene import Scene
from torch_prstl.planning.traffic import Traffic, places_of, rolled_out
from torch_prstl.runtime.tensors import take_rows

# A camera that has sent no picture for this many steps is not counted on until it sends one.
BLIND_STEPS = 3
LANDMARKS = 32
FAR = len(BANDS)
LEGS_AT_ONCE = 16


class Crew(NamedTuple):
    """A saved pilot stores this too."""

    paths: Float[Tensor, "row drone time state"]
    bands: UInt8[Tensor, "row drone time region"]  # of the leg that ends then
    hunts: Int[Tensor, "row drone"]  # the time until which its route is meant for the targets
    counts: Bool[Tensor, "row drone time target"]  # see `Route`
    labels: Int[Tensor, "row label"]  # these four as in a `Division`
    mine: Bool[Tensor, "row drone machine"]
    squads: Bool[Tensor, "row drone drone"]
    works: Bool[Tensor, "row drone"]
    charges: Bool[Tensor, "row drone region"]  # the goals that it answers for
    blackout: Int[Tensor, "row drone target"]  # the steps since its latest picture
    flying: Bool[Tensor, "row drone"]
    clashes: Bool[Tensor, " row"]  # the routes break the separation

    @staticmethod
    def blank(flyers: Sequence[Flyer], labels: int) -> "Crew":
        briefing = flyers[0].briefing
        task, whole, each = briefing.task, briefing.variant, (len(briefing.variant), len(flyers))
        times, regions = task.horizon + 1, len(task.signals) - task.targets
        size = max(len(flyer.briefing.start) for flyer in flyers)

        def flags(*shape: int) -> Tensor:
            return whole.new_zeros(*each, *shape, dtype=torch.bool)

        return Crew(
            paths=briefing.scene.top_speed.new_zeros(*each, times, size),
            bands=whole.new_full((*each, times, regions), FAR, dtype=torch.uint8),
            hunts=whole.new_zeros(each),
            counts=flags(times, task.targets),
            labels=whole.new_zeros(len(whole), labels),
            mine=flags(len(briefing.machines)),
            squads=flags(len(flyers)) | torch.eye(len(flyers), dtype=torch.bool, device=whole.device),
            works=flags(),
            charges=flags(regions),
            blackout=whole.new_zeros(*each, task.targets),
            flying=~flags(),
            clashes=whole.new_zeros(len(whole), dtype=torch.bool),
        )

    def blind(self) -> Bool[Tensor, "row drone target"]:
        """If no drone can see a target, there is nothing better than to count on them all."""
        blind = self.blackout >= BLIND_STEPS
        return blind & (~blind & self.flying[..., None]).any(1, keepdim=True)

    def scene_of(self, flyer: Flyer, variant: Int[Tensor, " row"]) -> Scene:
        scene = take_rows(flyer.briefing.scene, variant)
        return scene._replace(world=scene.world._replace(heeded=self.heeded(scene, flyer.place)))

    def heeded(self, scene: Scene, drone: int) -> Bool[Tensor, "row signal"]:
        heeded = scene.world.heeded
        assert heeded is not None
        blind = torch.nn.functional.pad(self.blind()[:, drone], (0, len(scene.world.regions)))
        return heeded & ~blind & self.flying[:, drone, None]

    def chart(self, flyer: Flyer, case: Case, held: Held, rows: Tensor, guarded: Tensor | None = None) -> None:
        """Work out where the route that a drone holds will take it, in these rows.

        Past the steps for which it is `guarded`, it is taken to stay on the side of each region where it then is.
        """
        time, drone = case.time, flyer.place
        scene, agent = take_rows(flyer.briefing.scene, case.variant), case.agents[drone]
        path = rolled_out(scene.world, agent, held.controls[:, None, time:-1].clamp(min=0))[:, 0]
        self.paths[rows, drone, time:, : len(agent)] = path
        if not scene.world.regions:
            return
        steps, each = torch.arange(1, path.shape[1], device=path.device), []
        for some in steps.split(max(LEGS_AT_ONCE, 4096 // len(path))):
            legs = path[:, some - 1].unbind(-1), path[:, some].unbind(-1)
            each.append(bands_of(margins_of(scene.world, *legs, leg_error(scene.world, scene.scales, some))))
        last = steps.minimum((flyer.ban_depth(case) if guarded is None else guarded)[:, None]) - 1
        self.bands[rows, drone, time + 1 :] = torch.cat(each, 1).byte()[torch.arange(len(path))[:, None], last]

    def traffic(self, drone: int, time: int, separation: Tensor, steps: Int[Tensor, "row drone"]) -> Traffic:
        """The others, each for so many steps."""
        is_other = torch.arange(self.flying.shape[1], device=steps.device) != drone
        within = torch.arange(self.paths.shape[2] - 1 - time, device=steps.device) < steps[..., None]
        room = separation[:, None, None] * (within & (self.flying & self.flying[:, drone, None] & is_other)[..., None])
        return Traffic(places_of(self.paths[:, :, time:]), room)

    def company(
        self,
        flyers: Sequence[Flyer],
        drone: int,
        case: Case,
        arrivals: Float[Tensor, "row drone region"],
        unplanned: Bool[Tensor, "row drone"],
        own: Bool[Tensor, "row target"],
    ) -> Company:
        """Without its traffic and posts. A mate that is `unplanned` is granted each region from its `arrivals` on.

        `own` are the targets for which other squads' looks count.
        """
        time, device = case.time, unplanned.device
        others = self.flying & (torch.arange(len(flyers), device=device) != drone)
        steps = torch.arange(1, self.paths.shape[2] - time, device=device)
        bands = torch.where((others & ~unplanned)[..., None, None], self.bands[:, :, time + 1 :], FAR).amin(1).long()
        soonest = torch.where((others & unplanned)[..., None], arrivals, torch.inf).amin(1)
        bands = bands.masked_fill((steps[:, None] >= soonest[:, None]) & (bands >= 3), GRANTED)

        squad = self.squads[:, drone]
        hunts = (self.hunts - time).clamp(min=0) * (others & (squad | own.any(1, keepdim=True)))
        longest, sites = int(hunts.max()), flyers[0].briefing.task.targets + len(flyers[0].briefing.rules.goals)
        relief, mates = self.paths.new_full((len(others), longest + 1, sites), UNREACHABLE), []
        landmarks = thinned(case.belief, LANDMARKS) if longest else case.belief
        rows, ahead = torch.arange(len(others), device=device)[:, None], torch.arange(1, longest + 2, device=device)
        for mate in (flyers[at] for at in hunts.any(0).nonzero()[:, 0].tolist()):
            scene, last = self.scene_of(mate, case.variant), hunts[:, mate.place, None]
            times = time + ahead.minimum(last)
            path = self.paths[rows, mate.place, times].unbind(-1)[: len(mate.briefing.start)]
            is_mate, is_flown = squad[:, mate.place, None, None], (ahead <= last)[..., None]
            if (helps := is_mate & is_flown[:, :1]).any():
                relief = torch.where(helps, relief.minimum(mate.ways(scene, path, landmarks)), relief)
            counts = self.counts[rows, mate.place, times] & is_flown & is_mate
            mates.append(Mate(scene.world, path, is_flown & (is_mate | own[:, None]), counts))
        return Company(bands, None, relief, self.counts[:, 0, 0], tuple(mates))
